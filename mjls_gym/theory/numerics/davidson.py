"""The dominant eigenvalue of a large second-moment operator. `radius` checks what is found here.

Davidson's method seeks the eigenvector in a subspace, which it extends by each residual. That alone
is Arnoldi's method, and stalls where light damping crowds the eigenvalues. The residuals are then
preconditioned by doubling, which makes a step resemble one of inverse iteration.
"""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.doubling import Doubling
from mjls_gym.theory.numerics.moments import (
    MomentOperator,
    diagonal_matrices,
    diagonals,
    from_upper_triangles,
    upper_triangles,
)

# The relative residual that is sought: `random_system` needs ten digits that agree on any machine.
# One that has stopped falling is accepted below the second, which can still prove the eigenvalue.
_TOLERANCE, _STALLED_TOLERANCE = 1e-13, 1e-10
# Steps of the power iteration that gives the start.
_POWER_STEPS = 16
# If it takes more steps than these, bisection is the faster way.
_MOST_STEPS = 100
# The subspace grows to this many vectors, and then restarts from so many of the best.
_MOST_VECTORS, _KEPT_VECTORS = 16, 4
# The preconditioner is made anew if this many steps do not halve the residual on average.
_PATIENCE = 3
# It may amplify the residual to this many times the vector. The eigenvalue that it inverts is only
# as accurate as the residual, so a longer series would gain nothing.
_MOST_CORRECTION = 100


def dominant_eigenpair(operator: MomentOperator) -> tuple[float, Array] | None:
    """The spectral radius and its eigenvector, or None if the iteration does not converge."""
    units, states = np.ones(operator.M.shape[:2]), operator.M.shape[1]
    X = diagonal_matrices(units)
    for _ in range(_POWER_STEPS):
        X = operator(X)
        if (trace := diagonals(X).sum()) <= 0:
            return 0.0, X
        X /= trace
    subspace, series, errors = _Subspace(operator), None, []
    for _ in range(_MOST_STEPS):
        if not subspace.extend(X):
            break
        value, vector, image = subspace.rightmost_pair()
        residual = image / value - vector
        errors.append(error := float(np.linalg.norm(residual)))
        earlier = errors[-1 - _PATIENCE] if len(errors) > _PATIENCE else np.inf
        if error < _TOLERANCE or earlier / 2 < error < _STALLED_TOLERANCE:
            X = from_upper_triangles(vector, states)
            return value, X * np.sign(diagonals(X).sum())
        if error > earlier / 2**_PATIENCE:
            shifted, errors = operator.divided_by(abs(value)), [error]
            series = Doubling(shifted, units, _MOST_CORRECTION / error, rough=True)
        X = from_upper_triangles(residual, states)
        X = series(X) if series else X
    return None


class _Subspace:
    """Orthonormal upper triangles, their images, and the operator projected onto them."""

    def __init__(self, operator: MomentOperator) -> None:
        self._operator, self._size = operator, 0
        self._basis, self._images = np.empty((2, _MOST_VECTORS, operator.unknowns))
        self._projected = np.empty((_MOST_VECTORS, _MOST_VECTORS))

    def extend(self, X: Array) -> bool:
        """Add the direction of X. Returns False if it has none that is new and finite."""
        new, old = upper_triangles(X).ravel(), self._basis[: self._size]
        for _ in range(2):  # One pass of Gram-Schmidt leaves too much round-off.
            new -= (old @ new) @ old
        if not 0 < (length := np.linalg.norm(new)) < np.inf:
            return False
        new /= length
        image = upper_triangles(self._operator(from_upper_triangles(new, X.shape[1]))).ravel()
        last, self._size = self._size, self._size + 1
        self._basis[last], self._images[last] = new, image
        self._projected[: last + 1, last] = self._basis[: last + 1] @ image
        self._projected[last, :last] = self._images[:last] @ new
        return True

    def rightmost_pair(self) -> tuple[float, Array, Array]:
        """A Ritz value, its vector, and that vector's image. A full subspace then restarts.

        The rightmost value is taken, since periodic modes give many the largest modulus.
        """
        basis, images = self._basis[: self._size], self._images[: self._size]
        values, vectors = np.linalg.eig(self._projected[: self._size, : self._size])
        order = np.argsort(-values.real)
        best = vectors[:, order[0]].real
        pair = float(values[order[0]].real), best @ basis, best @ images
        if self._size == _MOST_VECTORS:
            self._size = size = _KEPT_VECTORS
            # For a conjugate pair of vectors, this sum gives two real ones in the same plane.
            kept = np.linalg.qr((vectors.real + vectors.imag)[:, order[:size]])[0]
            basis[:size], images[:size] = kept.T @ basis, kept.T @ images
            self._projected[:size, :size] = kept.T @ self._projected @ kept
        return pair

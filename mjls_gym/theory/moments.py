"""The second-moment operator of a closed loop, and its spectral radius."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mjls_gym.arrays import Array

# Numbers of unknowns up to which dense eigenvalues are the first choice, and the last resort.
_DENSE_FIRST, _DENSE_AT_MOST = 150, 2500


def expected(transition: Array, values: Array) -> Array:
    """𝓔ᵢ(P) = Σⱼ pᵢⱼ Pⱼ, for any array with the mode first."""
    mixed: Array = transition @ values.reshape(len(values), -1)
    return mixed.reshape(values.shape)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Array) -> Array:
    mean: Array = (matrices + transposed(matrices)) / 2
    return mean


def diagonals(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def diagonal_matrices(entries: Array) -> Array:
    matrices: Array = entries[..., None] * np.eye(entries.shape[-1])
    return matrices


def upper_triangles(matrices: Array) -> Array:
    """(modes, size, size) as (modes, entries on and above the diagonal)."""
    modes, size, _ = matrices.shape
    return matrices.reshape(modes, -1).take(_layout(size)[0], axis=1)


def from_upper_triangles(entries: Array, size: int) -> Array:
    """The symmetric matrices with these `upper_triangles`, which may be flattened."""
    upper, position = _layout(size)
    return entries.reshape(-1, len(upper)).take(position, axis=1)


@cache
def _layout(size: int) -> tuple[Array, Array]:
    a, b = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.intp)
    position[a, b] = position[b, a] = np.arange(len(a))
    return a * size + b, position


def strong_components(graph: Array) -> list[Array]:
    """The sets of nodes that all reach one another along non-zero entries of `graph`."""
    count, labels = connected_components(graph != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


@dataclass(frozen=True, eq=False)
class MomentOperator:
    """P ↦ Mᵢᵀ 𝓔ᵢ(P) Mᵢ on one symmetric matrix for each mode; M is (modes, states, states).

    It maps semidefinite matrices to semidefinite ones, so its spectral radius is an eigenvalue.
    `transition` may be any non-negative matrix: a discount is a factor in it.
    """

    M: Array
    transition: Array

    def __call__(self, P: Array) -> Array:
        image: Array = transposed(self.M) @ expected(self.transition, P) @ self.M
        return image

    @property
    def unknowns(self) -> int:
        modes, states, _ = self.M.shape
        return int(modes * states * (states + 1) // 2)

    def dense(self) -> Array:
        """The matrix of the operator on upper triangles, (unknowns, unknowns)."""
        a, b = np.triu_indices(self.M.shape[1])
        left, right = transposed(self.M)[:, a], transposed(self.M)[:, b]
        blocks = left[:, :, a] * right[:, :, b] + (a != b) * left[:, :, b] * right[:, :, a]
        matrix: Array = self.transition[:, None, :, None] * blocks[:, :, None, :]
        return matrix.reshape(self.unknowns, self.unknowns)

    def units(self, weights: Array) -> Array:
        """The relative size of each state in each mode, once `weights` have spread through M.

        Both are (modes, states), on the scale of a diagonal of P. Norms taken in these units do
        not depend on the user's. A state that no weight reaches gets 0.
        """
        squares, size = self.M**2, weights
        for _ in range(sum(weights.shape)):
            grown = size + np.einsum("iab,ia->ib", squares, self.transition @ size)
            known = size > 0
            if not known.any():
                break
            growth = grown[known] / size[known]
            settled = not grown[~known].any() and growth.max() <= 100 * np.median(growth)
            size = grown / grown.max()
            if settled:
                break
        return size

    def radius(self) -> float:
        """The spectral radius.

        Modes or states that only feed others make the operator block triangular, and often
        defective, which ruins computed eigenvalues. The diagonal blocks are taken one by one.
        """
        if not np.isfinite(self.M).all():
            return np.inf
        radii = []
        for modes in strong_components(self.transition):
            M, transition = self.M[modes], self.transition[np.ix_(modes, modes)]
            for states in strong_components(abs(M).max(axis=0)):
                radii.append(_block_radius(M[:, states][:, :, states], transition))
        return max(radii)


def _block_radius(M: Array, transition: Array) -> float:
    if not (M.any() and transition.any()):
        return 0.0
    _, (scale, _) = matrix_balance(abs(M).max(axis=0), permute=False, separate=True)
    M = M / scale[:, None] * scale
    size = float(abs(M).max())
    operator = MomentOperator(M / size, transition)
    if (M[0] == M).all():
        radius = _largest_eigenvalue(transition) * _largest_eigenvalue(operator.M[0]) ** 2
    elif operator.unknowns <= _DENSE_FIRST:
        radius = _largest_eigenvalue(operator.dense())
    else:
        radius = _iterative_radius(operator)
    return radius * size * size


def _largest_eigenvalue(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _iterative_radius(operator: MomentOperator) -> float:
    shape = operator.M.shape
    start, growth = _power_iteration(operator, diagonal_matrices(np.ones(shape[:2])), 16)
    if growth == 0:
        return 0.0
    # On long vectors ARPACK's own work rivals the operator's, so it is given a power of it.
    power, tolerance = (4, 1e-7) if operator.unknowns > 100_000 else (1, 1e-10)

    def apply(x: Array) -> Array:
        P = from_upper_triangles(x, shape[1])
        for _ in range(power):
            P = operator(P)
        return upper_triangles(P).ravel() / growth**power

    size, first = operator.unknowns, upper_triangles(start).ravel()
    linear = LinearOperator((size, size), matvec=apply, dtype=np.float64)
    try:
        # The rightmost eigenvalue: with periodic modes many share the largest modulus.
        values, _ = eigs(linear, 1, which="LR", v0=first, tol=tolerance, maxiter=100)
    except ArpackError:
        if operator.unknowns <= _DENSE_AT_MOST:
            return _largest_eigenvalue(operator.dense())
        start, _ = _power_iteration(operator, start, 2000)
        return _power_iteration(operator, start, 2000)[1]
    return float(abs(values[0]) ** (1 / power)) * growth


def _power_iteration(operator: MomentOperator, P: Array, steps: int) -> tuple[Array, float]:
    """The last iterate, of trace 1, and the mean growth of the trace in a step."""
    P, logarithm = P / diagonals(P).sum(), 0.0
    for _ in range(steps):
        P = operator(P)
        trace = diagonals(P).sum()
        if trace <= 0:
            return P, 0.0
        P /= trace
        logarithm += np.log(trace)
    return P, float(np.exp(logarithm / steps))

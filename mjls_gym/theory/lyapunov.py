"""The coupled Lyapunov equations P = W + T(P), for a second-moment operator T of any size."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mjls_gym.arrays import Array
from mjls_gym.theory.moments import (
    MomentOperator,
    diagonal_matrices,
    diagonals,
    from_upper_triangles,
    symmetric,
    transposed,
    upper_triangles,
)

# Numbers of unknowns up to which a dense solve is the first choice, and the last resort.
_DENSE_FIRST, _DENSE_AT_MOST = 600, 5000
# The most numbers that GMRES keeps between restarts: 240 MB.
_KRYLOV_NUMBERS = 30_000_000
_TOLERANCE = 1e-13
# A radius closer to 1 than this cannot be told from 1.
MARGIN = 1e-13


def solve_lyapunov(operator: MomentOperator, W: Array, guess: Array | None = None) -> Array | None:
    """P = W + T(P) for semidefinite W, or None unless T has a spectral radius below 1.

    For a definite W the solution settles stability by itself: P ⪰ W exactly when T is stable.
    A singular W may hide an unstable state, so then a definite one is solved for first.
    """
    with np.errstate(all="ignore"):
        units = operator.units(diagonals(W))
        if not units.all():
            units = operator.units(np.where(units > 0, units, units.max() or 1.0))
        if not (np.isfinite(W).all() and np.isfinite(units).all()):
            return None
        equation = _Equation(operator, np.maximum(units, 1e-290))
        size = (diagonals(W) / equation.units).max()
        unit = diagonal_matrices(equation.units)
        if definite(W - 1e-6 * size * unit):
            return equation.solve_if_stable(W, guess)
        if equation.solve_if_stable(unit, None) is None:
            return None
        return equation.solve(W, guess) if W.any() else np.zeros_like(W)


def definite(matrices: Array) -> bool:
    """Whether every matrix is positive definite. Cholesky's test does not depend on units."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


class _Equation:
    """The solvers, from the cheapest to the most patient. All measure P in `units`."""

    def __init__(self, operator: MomentOperator, units: Array) -> None:
        self.operator, self.units = operator, units
        root = np.sqrt(units)
        self.scale = upper_triangles(root[:, :, None] * root[:, None, :]).ravel()

    def solve_if_stable(self, W: Array, guess: Array | None) -> Array | None:
        if (P := self._quickly(W, guess)) is not None:
            return P if definite(P - W / 2) else None
        return self._in_better_basis(W) if self.operator.radius() < 1 - MARGIN else None

    def solve(self, W: Array, guess: Array | None) -> Array:
        P = self._quickly(W, guess)
        return self._in_better_basis(W) if P is None else P

    def _quickly(self, W: Array, guess: Array | None) -> Array | None:
        """None if it is not solved, or so ill-conditioned that the solution proves nothing."""
        P, solved, M = W, False, self.operator.M
        if abs(M * transposed(M)).max() > 1e4:  # Whatever the units, much must cancel in M.
            return None
        if self.operator.unknowns > _DENSE_FIRST:
            P, solved = self._krylov(W, W if guess is None else guess, lambda P: P, cycles=2)
        else:
            with suppress(np.linalg.LinAlgError):
                P, solved = self._dense(W), True
        return P if solved and self._norm(P) < 1e7 * self._norm(W) else None

    def _in_better_basis(self, W: Array) -> Array:
        """Solve a stable equation in a basis in which the first terms of its series sum to I.

        High gains make a loop far from normal, which the equations would feel twice over.
        """
        total = first = diagonal_matrices(self.units)
        for _ in range(min(W.shape[1], 20)):
            total = first + self.operator(total)
        mean = symmetric(total.mean(axis=0))
        mean += 1e-12 * np.diag(mean.diagonal())
        root = np.linalg.cholesky(mean if definite(mean) else first[0])
        inverse = np.linalg.inv(root)
        operator = MomentOperator(root.T @ self.operator.M @ inverse.T, self.operator.transition)
        P = _Equation(operator, np.ones_like(self.units))._patiently(inverse @ W @ inverse.T)
        return symmetric(root @ P @ root.T)

    def _patiently(self, W: Array) -> Array:
        small = self.operator.unknowns <= _DENSE_AT_MOST
        if self.operator.unknowns > _DENSE_FIRST:
            P, solved = self._krylov(W, W, self._within_modes(), cycles=10 if small else 2000)
            if solved:
                return P
        if small:
            with suppress(np.linalg.LinAlgError):
                return self._dense(W)
        raise ValueError(
            "The closed loop is so close to instability that its Lyapunov equations could not be "
            "solved in double precision. Lower gamma a little."
        )

    def _norm(self, P: Array) -> float:
        return float(np.linalg.norm(self._pack(P)))

    def _pack(self, P: Array) -> Array:
        packed: Array = upper_triangles(P).ravel() / self.scale
        return packed

    def _unpack(self, x: Array) -> Array:
        return from_upper_triangles(x * self.scale, self.units.shape[1])

    def _dense(self, W: Array) -> Array:
        scale, matrix = self.scale, self.operator.dense()
        matrix *= scale
        matrix /= -scale[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        return self._unpack(np.linalg.solve(matrix, self._pack(W)))

    def _krylov(
        self, W: Array, P: Array, precondition: Callable[[Array], Array], cycles: int
    ) -> tuple[Array, bool]:
        """Restarted GMRES on upper triangles, from P. Also says whether it converged."""

        def apply(x: Array) -> Array:
            X = precondition(self._unpack(x))
            return self._pack(X - self.operator(X))

        size = self.operator.unknowns
        linear = LinearOperator((size, size), matvec=apply, dtype=np.float64)
        restart = int(np.clip(_KRYLOV_NUMBERS // size, 10, 50))
        for cycle in range(cycles + 1):
            residual = self._pack(W - P + self.operator(P))
            # Round-off in the residual grows with P; past 1e-3 W it would void the stability test.
            goal = min(_TOLERANCE * self._norm(P), 1e-3 * self._norm(W))
            error = np.linalg.norm(residual)
            if error <= goal or not np.isfinite(error) or cycle == cycles:
                break
            step, _ = gmres(linear, residual, rtol=0, atol=goal / 2, restart=restart, maxiter=1)
            P = symmetric(P + precondition(self._unpack(step)))
        return P, bool(error <= goal)

    def _within_modes(self) -> Callable[[Array], Array]:
        """The solver of the equations without jumps, by repeated squaring.

        Slow, lightly damped motion within a long-lived mode is what stalls GMRES.
        """
        stay = np.sqrt(self.operator.transition.diagonal())
        powers = [stay[:, None, None] * self.operator.M]
        root = np.sqrt(self.units)
        most = np.clip(_KRYLOV_NUMBERS // (2 * powers[0].size), 4, 50)
        while len(powers) < most and abs(powers[-1] * root[:, :, None] / root[:, None]).max() > 0.1:
            powers.append(powers[-1] @ powers[-1])

        def precondition(X: Array) -> Array:
            for power in powers:
                X = X + transposed(power) @ X @ power
            return X

        return precondition

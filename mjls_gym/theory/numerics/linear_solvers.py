"""Solvers of the linear equations P − T(P) = W. They promise nothing: `lyapunov` checks them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, gmres

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.doubling import Doubling
from mjls_gym.theory.numerics.moments import (
    EPSILON,
    MomentOperator,
    diagonals,
    from_upper_triangles,
    symmetric,
    upper_triangles,
)

# Up to this many unknowns an LU factorisation is as fast as GMRES, and never stalls.
_DENSE_FIRST = 600
# Up to this many it is the last resort: the matrix takes 200 MB.
_DENSE_AT_MOST = 5000
# The most numbers that GMRES keeps between restarts: 240 MB.
_KRYLOV_NUMBERS = 30_000_000
# The steps in a cycle of GMRES, and the factor by which a cycle must cut the residual to earn
# another. Plain GMRES goes first: a loop that settles quickly needs no preconditioner.
_PLAIN_CYCLE, _PRECONDITIONED_CYCLE = (12, 100.0), (150, 2.0)
# Up to this many unknowns one such long cycle takes as long as LU, so it is given short ones.
_DENSE_SOON, _SHORT_CYCLE = 2000, (40, 100.0)
# The residual, relative to W, at which GMRES stops unless round-off stops it sooner.
TOLERANCE = 1e-12


def residual_goal(
    operator: MomentOperator, W: Array, P: Array, units: Array, tolerance: float = TOLERANCE
) -> float:
    """The norm of the residual, in `units`, at which P counts as a solution of P − T(P) = W."""
    sizes = np.maximum(tolerance * abs(diagonals(W)), operator.round_off(P, units))
    return float(np.linalg.norm(sizes / units))


class LinearSolver:
    """Solves P − T(P) = W for one operator T and any W. It measures P in `units`."""

    def __init__(self, operator: MomentOperator, units: Array) -> None:
        self.operator, self.units = operator, units
        root = np.sqrt(units)
        self._scale = upper_triangles(root[:, :, None] * root[:, None, :]).ravel()
        self._use_dense = operator.unknowns <= _DENSE_FIRST
        self._use_preconditioner = False

    def solve(
        self, W: Array, guess: Array | None = None, tolerance: float = TOLERANCE
    ) -> tuple[Array, bool]:
        """P, and whether the method converged. Each method that stalls gives way to the next."""
        P, converged = self.solve_by_current_method(W, guess, tolerance)
        if not converged and not self._use_preconditioner:
            self._use_preconditioner = True
            P, converged = self.solve_by_current_method(W, P, tolerance)
        if not converged and self.operator.unknowns <= _DENSE_AT_MOST:
            self._use_dense = True
            P, converged = self.solve_by_current_method(W, P, tolerance)
        return P, converged

    def solve_by_current_method(
        self, W: Array, guess: Array | None, tolerance: float = TOLERANCE
    ) -> tuple[Array, bool]:
        if self._use_dense:
            return self._unpack(dgetrs(*self._factors, self._pack(W))[0]), True
        P = W if guess is None else guess
        if self._use_preconditioner:
            cycle = _SHORT_CYCLE if self.operator.unknowns <= _DENSE_SOON else _PRECONDITIONED_CYCLE
            return self._gmres(W, P, tolerance, self.precondition, *cycle)
        return self._gmres(W, P, tolerance, lambda X: X, *_PLAIN_CYCLE)

    def _pack(self, P: Array) -> Array:
        packed: Array = upper_triangles(P).ravel() / self._scale
        return packed

    def _unpack(self, x: Array) -> Array:
        return from_upper_triangles(x * self._scale, self.units.shape[1])

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        matrix = self.operator.dense()
        matrix *= self._scale
        matrix /= -self._scale[:, None]
        matrix.flat[:: len(matrix) + 1] += 1
        factors, pivots, singular = dgetrf(matrix)
        if singular:
            # The huge solution that results still shows in which directions P is large.
            zeros = np.flatnonzero(factors.diagonal() == 0)
            factors[zeros, zeros] = EPSILON
        return factors, pivots

    def _gmres(
        self,
        W: Array,
        P: Array,
        tolerance: float,
        precondition: Callable[[Array], Array],
        steps: int,
        least_progress: float,
    ) -> tuple[Array, bool]:
        """Restarted GMRES on upper triangles, from P, for as long as it makes progress."""

        def apply(x: Array) -> Array:
            X = precondition(self._unpack(x))
            return self._pack(X - self.operator(X))

        size = self.operator.unknowns
        linear = LinearOperator((size, size), matvec=apply, dtype=np.float64)
        steps = min(steps, max(_KRYLOV_NUMBERS // size, 10))
        before = np.inf
        while True:
            residual = self._pack(W - P + self.operator(P))
            error = float(np.linalg.norm(residual))
            goal = residual_goal(self.operator, W, P, self.units, tolerance)
            if error <= goal or not error < before / least_progress:
                return P, bool(error <= goal)
            step, _ = gmres(linear, residual, rtol=0, atol=goal / 2, restart=steps, maxiter=1)
            P, before = symmetric(P + precondition(self._unpack(step))), error

    @cached_property
    def precondition(self) -> Doubling:
        """An approximate solver, right in the slow, lightly damped motion that stalls GMRES."""
        return Doubling(self.operator, self.units)

"""Solvers of the linear equations P − T(P) = W. They promise nothing: `lyapunov` checks them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, gmres

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.moments import (
    EPSILON,
    MomentOperator,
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
# another. A preconditioned step costs about twenty plain ones, so plain GMRES goes first.
_PLAIN_CYCLE, _PRECONDITIONED_CYCLE = (50, 100.0), (150, 2.0)
# The residual, relative to W, at which GMRES stops unless round-off stops it sooner.
TOLERANCE = 1e-12
# After this many squarings, a growth rate is known to the last digit.
_SQUARINGS = 60
# A preconditioner's series ends at a term this small, or after 2⁴⁵ terms: about 1 / (100 ε).
_NEGLIGIBLE_TERM, _MOST_DOUBLINGS = 0.01, 45
# The time spent in each mode is summed under this discount, so that it is finite for any chain.
_LONG_RUN_DISCOUNT = 1 - 1e-9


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
            return self._gmres(W, P, tolerance, self.precondition, *_PRECONDITIONED_CYCLE)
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
        wanted, before = tolerance * np.linalg.norm(self._pack(W)), np.inf
        while True:
            residual = self._pack(W - P + self.operator(P))
            error = float(np.linalg.norm(residual))
            goal = max(wanted, np.linalg.norm(self.operator.round_off(P, self.units) / self.units))
            if error <= goal or not error < before / least_progress:
                return P, bool(error <= goal)
            step, _ = gmres(linear, residual, rtol=0, atol=goal / 2, restart=steps, maxiter=1)
            P, before = symmetric(P + precondition(self._unpack(step))), error

    def precondition(self, W: Array) -> Array:
        """An approximate solution, right in the slow, lightly damped motion that stalls GMRES.

        Such motion outlasts many jumps only if the modes are alike, or if the next mode is
        predictable. A simpler operator stands for each case, and the second mends the first.
        """
        alike, predictable = self._doublings
        P = _sum_series(alike, W)
        return P + _sum_series(predictable, W - P + self.operator(P))

    @cached_property
    def _doublings(self) -> list[list[MomentOperator]]:
        """For each simpler operator S, the powers S, S², S⁴, … that are not negligible."""
        root, doublings = np.sqrt(self.units.mean(axis=0)), []
        for simpler in simpler_operators(self.operator):
            # The series of an unstable operator diverges, so its radius r is reflected to 1 / r.
            simpler = simpler.divided_by(max(radius_by_squaring(simpler), 1.0) ** 2)
            powers = []
            for power, logarithm in islice(_squarings(simpler), _MOST_DOUBLINGS):
                power = MomentOperator(power.M, power.transition * np.exp(logarithm))
                norm = ((power.M * root[:, None] / root) ** 2).sum(axis=(1, 2)).max()
                if not _NEGLIGIBLE_TERM < norm * power.transition.max() < np.inf:
                    break
                powers.append(power)
            doublings.append(powers)
        return doublings


def _sum_series(doublings: list[MomentOperator], W: Array) -> Array:
    """Smith's method: W + S(W) + S²(W) + … is (1 + S)(1 + S²)(1 + S⁴)… applied to W."""
    for power in doublings:
        W = W + power(W)
    return W


def simpler_operators(operator: MomentOperator) -> tuple[MomentOperator, MomentOperator]:
    """Two approximations whose powers are again second-moment operators.

    The first has the mean M in every mode, weighted by the time spent in each. The second keeps
    only each mode's likeliest jump.
    """
    M, transition, one = operator.M, operator.transition, np.eye(len(operator.M))
    chain = transition / (transition.sum(axis=1).max() or 1.0)
    time = np.linalg.solve(one - _LONG_RUN_DISCOUNT * chain.T, np.ones(len(M)))
    # M and −M have the same second moments, so they must not cancel in the mean.
    signs = np.where((M * M[time.argmax()]).sum(axis=(1, 2)) < 0, -1, 1)
    mean = np.tensordot(signs * time / time.sum(), M, 1)[None]
    likeliest = one[transition.argmax(axis=1)]
    return MomentOperator(mean, transition), MomentOperator(M, transition * likeliest)


def radius_by_squaring(simpler: MomentOperator) -> float:
    """The spectral radius of one of the `simpler_operators`, as the growth rate of its powers."""
    *_, (_, logarithm) = islice(_squarings(simpler), _SQUARINGS + 1)
    return float(np.exp(logarithm / 2.0**_SQUARINGS))


def _squarings(simpler: MomentOperator) -> Iterator[tuple[MomentOperator, float]]:
    """S, S², S⁴, …, each scaled against overflow, with the logarithm of the factor taken out."""
    M, transition, logarithm = simpler.M, simpler.transition, 0.0
    while True:
        size, weight = abs(M).max(), transition.max()
        if size > 0 and weight > 0:
            M, transition = M / size, transition / weight
            logarithm += 2 * np.log(size) + np.log(weight)
        else:
            logarithm = -np.inf
        yield MomentOperator(M, transition), logarithm
        following = M if len(M) == 1 else M[transition.argmax(axis=1)]
        M, transition, logarithm = following @ M, transition @ transition, 2 * logarithm

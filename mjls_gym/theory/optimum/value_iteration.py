"""Value iteration on the coupled Riccati equations. It proves nothing: its gains are checked."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import discounted_operator, regularised_curvature, stage_weight
from mjls_gym.theory.numerics.anderson import Anderson
from mjls_gym.theory.numerics.doubling import Doubling
from mjls_gym.theory.numerics.linear_solvers import residual_goal
from mjls_gym.theory.numerics.moments import (
    MomentOperator,
    diagonals,
    expected,
    symmetric,
    transposed,
)

# Values beyond this, or below its inverse, would overflow when they are multiplied.
HUGE = 1e200
# A step may raise P about this many times. Gains that do not yet stabilise have no finite value,
# and those that barely do would overshoot the optimum by far.
_MOST_GROWTH = 8
# Once a diagonal entry of P has moved by this share, the closed loop is taken to have changed.
_MOVED = 0.2
# The iteration gives up if this many steps do not halve the residual.
_PATIENCE = 12
# It allows more steps while P climbs slowly, at a `growth` in this range. Under weak or costly
# inputs P climbs by decades before its gains stabilise, and the relative residual stays level.
_CLIMBING_PATIENCE, _CLIMBING = 100, (1 + 1e-6, 1.1)


class Iterate(NamedTuple):
    """Value matrices P, the gains that are greedy for them, and one step of value iteration.

    Attributes:
        operator, W: The discounted closed loop and the stage weight under `gains`.
        following: W + T(P), the value of a horizon that is one step longer.
    """

    P: Array
    gains: Array
    operator: MomentOperator
    W: Array
    following: Array

    @property
    def growth(self) -> float:
        """The factor by which the step raises the value."""
        before = diagonals(self.P).sum()
        return float(diagonals(self.following).sum() / before) if before > 0 else 1.0


def value_iteration(system: JumpSystem) -> Iterator[Iterate]:
    """The iterates of ever longer horizons, until they overflow."""
    P = system.Q
    while iterate := _step(system, P):
        yield iterate
        P = iterate.following


def accelerated(system: JumpSystem, start: Iterate) -> Iterate:
    """The iterate with the least residual from `start` on: usually the optimum, to round-off.

    Newton's method would add Σ Tᵏ(residual) to P, and value iteration adds the first term. Here
    doubling sums the series roughly, and Anderson acceleration makes up for what it misses.
    """
    iterate: Iterate | None = start
    best, least_errors = start, [np.inf] * _CLIMBING_PATIENCE
    series, units = None, diagonals(start.P)
    with np.errstate(all="ignore"):
        while iterate:
            P = iterate.P
            sizes = np.maximum(abs(diagonals(P)), 1 / HUGE)
            if series is None or series.cut_short or (abs(sizes - units) > _MOVED * units).any():
                # The series is rebuilt for the new loop, and errors are measured against this P.
                series, units, root = None, sizes, np.sqrt(sizes)
                scale = root[:, :, None] * root[:, None]
                goal = residual_goal(iterate.operator, iterate.W, P, units)
            residual = (iterate.following - P) / scale
            error = float(np.linalg.norm(residual))
            if error < least_errors[-1]:
                best = iterate
            least_errors.append(min(least_errors[-1], error))
            climbing = _CLIMBING[0] < iterate.growth < _CLIMBING[1]
            patience = _CLIMBING_PATIENCE if climbing else _PATIENCE
            if error <= goal or not least_errors[-1] < least_errors[-1 - patience] / 2:
                break
            if series is None:
                most_gain = _MOST_GROWTH / abs(residual).max()
                series = Doubling(iterate.operator, units, most_gain, rough=True)
                combine = Anderson(P.size)
            combined, residual = combine(P / scale, residual)
            P = symmetric(combined * scale + series(residual * scale))
            if not (diagonals(P) >= 0).all():
                # The equations also have solutions that are no cost, and P is heading for one.
                P, series = symmetric(iterate.following), None
            iterate = _step(system, P)
    return best


def _step(system: JumpSystem, P: Array) -> Iterate | None:
    """One step from P, or None if the gains are not determined or the value overflows."""
    with np.errstate(all="ignore"):
        ahead = expected(system.gamma * system.transition, P)
        through_B = transposed(system.B) @ ahead
        H = regularised_curvature(system, symmetric(system.R + through_B @ system.B))
        try:
            gains = np.linalg.solve(H, transposed(system.N) + through_B @ system.A)
        except np.linalg.LinAlgError:
            return None
        operator, W = discounted_operator(system, gains), stage_weight(system, gains)
        following = W + transposed(operator.M) @ ahead @ operator.M
    return Iterate(P, gains, operator, W, following) if abs(following).max() < HUGE else None

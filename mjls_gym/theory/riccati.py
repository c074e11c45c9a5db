"""The optimal controller: the stabilising solution of the coupled Riccati equations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem, check_system
from mjls_gym.theory.closed_loop import ClosedLoop, close_loop, discounted_operator, stage_weight
from mjls_gym.theory.lyapunov import MARGIN, definite
from mjls_gym.theory.moments import MomentOperator, diagonals, transposed
from mjls_gym.theory.stabilise import stabilise

_LARGEST_RESIDUAL = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a `JumpSystem`. Its arrays are read-only.

    Attributes:
        gains: (modes, inputs, states); the optimal input is −gains[mode] @ x.
        P: (modes, states, states); without noise the cost from x is xᵀ P[mode] x.
        H: (modes, inputs, inputs); an input off the optimum by e adds eᵀ H[mode] e to the cost.
        cost: The optimal cost.
        residual: The largest error in the Riccati equations, over the largest entry of P.
    """

    gains: Array = field(repr=False)
    P: Array = field(repr=False)
    H: Array = field(repr=False)
    cost: float
    residual: float
    _operator: MomentOperator = field(repr=False)

    @cached_property
    def spectral_radius(self) -> float:
        """Of the optimal closed loop, undiscounted."""
        return self._operator.radius()

    @cached_property
    def _mean_square_stable(self) -> bool:
        # P itself usually proves it, at a fraction of the radius's cost.
        proved = definite(self.P) and definite((1 - 1e-9) * self.P - self._operator(self.P))
        return proved or self.spectral_radius < 1 - MARGIN


_SOLUTIONS: WeakKeyDictionary[JumpSystem, Solution] = WeakKeyDictionary()


def solve(system: JumpSystem) -> Solution:
    """The best of all stabilising controllers. The result is kept for as long as the system lives.

    Warns if the optimum has a finite cost only thanks to the discount.

    Raises:
        UnstabilisableError: If no controller stabilises the system.
    """
    solution = solve_quietly(system)
    if system.gamma < 1 and not solution._mean_square_stable:
        warnings.warn(
            f"The optimal controller has a finite cost only thanks to the discount: its spectral "
            f"radius is {solution.spectral_radius:.6g}, so the state does not die out. For a "
            f"stable loop, raise gamma (now {system.gamma:g}) towards 1.",
            stacklevel=2,
        )
    return solution


def solve_quietly(system: JumpSystem) -> Solution:
    """`solve` without its warning, for callers that only measure against the optimum."""
    check_system(system)
    if (solution := _SOLUTIONS.get(system)) is None:
        solution = _SOLUTIONS[system] = _checked(_policy_iteration(stabilise(system)))
    return solution


def _policy_iteration(loop: ClosedLoop) -> ClosedLoop:
    """Newton's method on the Riccati equations: every iterate stabilises, and P only falls."""
    floor = 1e-30 * abs(diagonals(loop.P))
    for _ in range(200):
        greedy = loop.greedy()
        step = loop.gains - greedy
        # P falls by at least this. Each state is judged on its own scale, whatever its unit.
        promised = diagonals(transposed(step) @ loop.H @ step)
        unsettled = promised > 1e-22 * abs(diagonals(loop.P)) + floor
        if not unsettled.any():
            break
        better = close_loop(loop.system, greedy, loop.P)
        if better is None:  # The infimum lies on the edge of the stabilising set.
            break
        fall, loop = diagonals(loop.P - better.P), better
        if (fall < promised / 2)[unsettled].all():  # Only round-off is left.
            break
    return loop


def _checked(loop: ClosedLoop) -> Solution:
    system, greedy, P = loop.system, loop.greedy(), loop.P
    error = stage_weight(system, greedy) + discounted_operator(system, greedy)(P) - P
    residual = float(abs(error).max() / (abs(P).max() or 1.0))
    if not residual <= _LARGEST_RESIDUAL:
        raise ValueError(
            f"The Riccati equations could be solved only to a relative residual of {residual:.2g}: "
            "the system is too close to one that cannot be stabilised for double precision. "
            "Check B, or lower gamma."
        )
    for array in (loop.gains, P, loop.H):
        array.flags.writeable = False
    operator = MomentOperator(system.A - system.B @ loop.gains, system.transition)
    return Solution(loop.gains, P, loop.H, loop.cost(), residual, operator)

"""The optimal controller: the stabilising solution of the coupled Riccati equations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem, check_system
from mjls_gym.theory.closed_loop import (
    ClosedLoop,
    close_loop,
    trusted_value,
    warn_if_inaccurate,
)
from mjls_gym.theory.lyapunov import certify
from mjls_gym.theory.moments import (
    MomentOperator,
    definite,
    diagonal_matrices,
    diagonals,
    transposed,
)
from mjls_gym.theory.radius import Radius, bound_radius
from mjls_gym.theory.stabilise import stabilise

# Gains that leave a larger relative residual in the Riccati equations are not called a solution.
_LARGEST_RESIDUAL = 1e-6
# Policy iteration ends once a step promises to lower P by less than this share. The promise is
# quadratic in the step, so the gains are then right to about eleven digits.
_SETTLED = 1e-22
# An entry of P that has fallen to this share of its first value is on its way to zero.
_VANISHED = 1e-8
# Far from the optimum a step only halves the gains, so this allows for sixty decades.
_MOST_STEPS = 200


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
    _relative_error: float = field(repr=False)
    _operator: MomentOperator = field(repr=False)

    @property
    def spectral_radius(self) -> float:
        """That of the optimal closed loop, undiscounted. It warns as `spectral_radius` does."""
        return trusted_value(self._radius)

    @cached_property
    def _radius(self) -> Radius:
        return bound_radius(self._operator)

    @cached_property
    def _mean_square_stable(self) -> bool:
        operator, P = self._operator, self.P
        # P itself is usually a Lyapunov function of the undiscounted loop, which saves a solve.
        if definite(P):
            round_off = diagonal_matrices(operator.round_off(P, diagonals(P)))
            if definite(P - operator(P) - round_off):
                return True
        return bool(certify(operator).stable)


_SOLUTIONS: WeakKeyDictionary[JumpSystem, Solution] = WeakKeyDictionary()


def solve(system: JumpSystem) -> Solution:
    """The best of all stabilising controllers, from the coupled Riccati equations.

    The result is kept for as long as the system lives. An input that has neither an effect nor a
    cost, such as a failed actuator without weight, gets the gain zero.

    Args:
        system: The problem.

    Returns:
        The optimum, with `gains`, `P`, `H`, `cost`, `spectral_radius` and `residual`.

    Warns:
        UserWarning: If the optimum has a finite cost only thanks to the discount. Also if the
            relative error of the cost or of P may exceed 1e-6, with its size.

    Raises:
        UnstabilisableError: If no controller stabilises the system.
        ValueError: If `system` is not a `JumpSystem`, if a singular R leaves the optimal gains
            undetermined, or if double precision can neither solve the system nor rule that out.

    Example:
        >>> from mjls_gym import JumpSystem, solve
        >>> best = solve(JumpSystem(A=2, B=1, Q=1, R=1, transition=1, gamma=1))
        >>> round(best.gains.item(), 6), round(best.P.item(), 6)
        (1.618034, 4.236068)
    """
    solution = solve_quietly(system)
    warn_if_inaccurate("The optimum", solution._relative_error)
    if system.gamma < 1 and not solution._mean_square_stable:
        warnings.warn(
            f"The optimal controller has a finite cost only thanks to the discount: its spectral "
            f"radius is {solution.spectral_radius:.6g}, so the state does not die out. "
            f"{_advice_on_gamma(system)}",
            stacklevel=2,
        )
    return solution


def _advice_on_gamma(system: JumpSystem) -> str:
    """A higher gamma helps only if some gains make the state die out."""
    try:
        stabilise(system.replace(gamma=1.0))
    except ValueError:
        return "No gains were found under which it does, as is to be expected of a constant state."
    return f"For a stable loop, raise gamma (now {system.gamma:g}) towards 1."


def solve_quietly(system: JumpSystem) -> Solution:
    """`solve` without its warnings, for callers that only measure against the optimum."""
    check_system(system)
    if (solution := _SOLUTIONS.get(system)) is None:
        solution = _SOLUTIONS[system] = _solution(*_policy_iteration(stabilise(system)))
    return solution


def _policy_iteration(loop: ClosedLoop) -> tuple[ClosedLoop, bool]:
    """Newton's method on the Riccati equations: every iterate stabilises, and P only falls.

    Returns the last loop, and whether it settled rather than being stopped by round-off.
    """
    floor, previous = _VANISHED * abs(diagonals(loop.P)) + np.finfo(float).tiny, np.inf
    for _ in range(_MOST_STEPS):
        # P falls by at least the advantage. Each state is judged on its own scale.
        step, scale = loop.newton_step(), abs(diagonals(loop.P)) + floor
        promised = diagonals(transposed(step) @ loop.H @ step) / scale
        largest = promised.max()
        if loop.basis.changed and loop.value.P.any():
            # The diagonal of an ill-conditioned P hides the directions in which it is small.
            largest = max(largest, loop.local_advantage().max() / abs(loop.value.P).max())
        if largest <= _SETTLED:
            return loop, True
        better = close_loop(loop.system, loop.gains - step, loop.P)
        if better is None:  # The infimum lies on the edge of the stabilising set.
            break
        fall, loop = diagonals(loop.P - better.P) / scale, better
        if fall.sum() < promised.sum() / 2 and largest > previous / 2:  # Only round-off is left.
            break
        previous = largest
    return loop, False


def _solution(loop: ClosedLoop, settled: bool) -> Solution:
    system, value, advantage = loop.system, loop.value, loop.local_advantage()
    riccati_error = value.to_user_basis(value.residual - advantage)
    residual = float(abs(riccati_error).max() / (abs(loop.P).max() or 1.0))
    if not residual <= _LARGEST_RESIDUAL:
        raise ValueError(
            f"The Riccati equations could be solved only to a relative residual of {residual:.2g}: "
            "the system is too close to one that cannot be stabilised for double precision. "
            "Check B, or lower gamma."
        )
    cost, error = loop.cost(), max(loop.relative_cost_error(), value.relative_error())
    if not settled and 0 < cost < np.inf:
        # Newton's next step would save Σ Tᵏ(advantage), and all later ones at most as much again.
        error += 2 * abs(loop.local_expectation(value.solver.solve(advantage)[0])) / cost
    for array in (loop.gains, loop.P, loop.H):
        array.flags.writeable = False
    operator = MomentOperator.of_feedback(system.A, system.B, loop.gains, system.transition)
    return Solution(loop.gains, loop.P, loop.H, cost, residual, error, operator)

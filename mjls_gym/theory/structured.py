"""The best constrained gains that a local search on the exact cost finds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, count
from mjls_gym.structure import Structure
from mjls_gym.system import JumpSystem, as_mask
from mjls_gym.theory.closed_loop import (
    ClosedLoop,
    as_gains,
    close_loop,
    discounted_operator,
    finite_loop,
    warn_if_inaccurate,
)
from mjls_gym.theory.moments import diagonals
from mjls_gym.theory.riccati import solve_quietly
from mjls_gym.theory.stabilise import with_neutral_cost

# A descent has at most so many rounds, of so many L-BFGS steps. Between rounds the coordinates are
# scaled anew, since the curvature changes by decades on the way from a barely stable start.
_ROUNDS, _STEPS_IN_A_ROUND = 40, 25
# A round that lowers the cost by less than this share has reached the round-off in the cost.
_NO_PROGRESS = 1e-12
# Unstable gains, and those that multiply the cost by more than this, all count as this factor.
_PLATEAU = 10
# Unstable gains are improved at a discount this far below the largest that they can bear. The gap
# narrows tenfold when the radius stops falling. The start is given up at the last gap or step.
_FIRST_GAP, _LAST_GAP, _MOST_DISCOUNTS = 0.1, 1e-7, 200


@dataclass(frozen=True, eq=False)
class StructuredSolution:
    """A local optimum among constrained gains: better ones may exist.

    Attributes:
        gains: (modes, inputs, states).
        cost: Their exact cost.
    """

    gains: Array = field(repr=False)
    cost: float

    def __repr__(self) -> str:
        return f"StructuredSolution(cost={self.cost:.10g}, a local optimum)"


def solve_structured(
    system: JumpSystem,
    *,
    mask: ArrayLike | None = None,
    shared: bool = False,
    initial_gains: ArrayLike | None = None,
    starts: int = 4,
    seed: int = 0,
) -> StructuredSolution:
    """A local optimum among the gains that obey a mask, or are the same in every mode, or both.

    The problem is not convex, so this is the best of several descents. The answer depends on the
    law of the start and on the noise, as the unconstrained one does not.

    Args:
        system: The problem.
        mask: (modes, inputs, states) or one matrix, true where a gain is free. By default the
            system's `gain_mask`, if it has one.
        shared: One gain for all modes, for a controller that cannot see the mode. An entry is
            then free only if the mask frees it in every mode.
        initial_gains: A first start, before the others. No start needs to stabilise.
        starts: How many others: the projected optimum, zero, then random ones.
        seed: For the random starts.

    Returns:
        The best `gains` found, and their `cost`.

    Warns:
        UserWarning: If the relative error of that cost may exceed 1e-6, with its size.

    Raises:
        UnstabilisableError: If not even unconstrained gains stabilise the system.
        ValueError: If an argument is malformed, if `solve` fails or gives an infinite cost, or if
            no stabilising gains of this structure are found.

    Example:
        >>> from mjls_gym import JumpSystem, solve, solve_structured
        >>> system = JumpSystem([[[0.5]], [[1.2]]], 1, 1, 1, [[0.9, 0.1], [0.2, 0.8]])
        >>> blind = solve_structured(system, shared=True)
        >>> blind.gains.round(2).ravel().tolist(), blind.cost > solve(system).cost
        ([0.59, 0.59], True)
    """
    optimum = solve_quietly(system).gains
    finite_loop(system, optimum)
    if mask is None:
        mask = np.ones_like(optimum) if system.gain_mask is None else system.gain_mask
    free = as_mask("mask", mask, (system.n_modes, system.n_inputs, system.n_states))
    structure = Structure(free, shared)
    starts = count("starts", starts, least=int(initial_gains is None))
    rng = np.random.default_rng(count("seed", seed, least=0))
    spread = abs(optimum).max(axis=0)
    points = [optimum, np.zeros_like(optimum)][:starts]
    points += [spread * rng.standard_normal(free.shape) for _ in range(starts - 2)]
    if initial_gains is not None:
        points.insert(0, as_gains(system, initial_gains, "initial_gains"))
    stable = (_stabilise(system, structure, structure.project(point)) for point in points)
    loops = (_descend(loop, structure, rounds=_ROUNDS) for loop in stable if loop)
    best = min(loops, key=ClosedLoop.cost, default=None)
    if best is None:
        raise ValueError(
            "No stabilising gains of this structure were found, though unconstrained ones exist. "
            "Free more entries, or try more starts or other initial_gains."
        )
    warn_if_inaccurate("The cost", best.relative_cost_error())
    return StructuredSolution(best.gains, best.cost())


def _stabilise(system: JumpSystem, structure: Structure, gains: Array) -> ClosedLoop | None:
    """Descend at a discount that `gains` can bear, and raise it as their radius falls."""
    if loop := close_loop(system, gains):
        return loop
    neutral = with_neutral_cost(system)
    # Every state and mode must count, or the descent leaves some unstable.
    excited = np.diag(1 / neutral.Q[0].diagonal())
    neutral = neutral.replace(noise=0.0, initial_mode=None, initial_covariance=excited)
    radius, gap = discounted_operator(system, gains).radius(), _FIRST_GAP
    for _ in range(_MOST_DISCOUNTS):
        loop = close_loop(neutral.replace(gamma=system.gamma * (1 - gap) / max(radius, 1)), gains)
        if loop is None or gap < _LAST_GAP:
            break
        gains = _descend(loop, structure, rounds=1).gains
        if loop := close_loop(system, gains):
            return loop
        radius, before = discounted_operator(system, gains).radius(), radius
        if radius > before * (1 - gap / 2):
            gap /= 10
    return None


def _descend(loop: ClosedLoop, structure: Structure, rounds: int) -> ClosedLoop:
    """L-BFGS on the logarithm of the cost, in coordinates that are scaled anew in each round."""
    for _ in range(rounds):
        before = loop.cost()
        if before == 0 or not structure.mask.any():
            break
        loop = _one_round(loop, structure)
        if loop.cost() >= before * (1 - _NO_PROGRESS):
            break
    return loop


def _one_round(start: ClosedLoop, structure: Structure) -> ClosedLoop:
    from scipy.optimize import minimize  # It is slow to import, and is needed nowhere else.

    best, first = start, start.cost()
    curvature = structure.collect(diagonals(start.H)[:, :, None] * diagonals(start.chi())[:, None])
    unit = np.sqrt(np.divide(first, curvature, out=np.zeros_like(curvature), where=curvature > 0))

    def objective(step: Array) -> tuple[float, Array]:
        nonlocal best
        loop = close_loop(start.system, start.gains + structure.gains(unit * step), best.P)
        if loop is None or not 0 < (value := loop.cost()) < _PLATEAU * first:
            # A plateau above the start sends the line search back, as infinity would not.
            return float(np.log(_PLATEAU)), np.zeros_like(step)
        if value < best.cost():
            best = loop
        slope = structure.collect(loop.gradient()[0])
        return float(np.log(value / first)), unit * slope / value

    minimize(
        objective, np.zeros_like(unit), jac=True, method="L-BFGS-B",
        options={"maxiter": _STEPS_IN_A_ROUND, "ftol": 1e-14, "gtol": 1e-9},
    )  # fmt: skip
    return best

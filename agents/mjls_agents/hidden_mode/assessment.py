"""What a controller with a filter costs, by simulating it on the fitted system and on resamples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mjls_agents.estimates import CostEstimate
from mjls_agents.hidden_mode.policy import PolicyController
from mjls_gym.arrays import Array
from mjls_gym.simulation.stepping import Stepper
from mjls_gym.system import NO_SENSORS, JumpSystem
from mjls_gym.theory.closed_loop import close_loop

# The episodes on the fitted system. Each resample has fewer, all with the same random numbers.
_EPISODES, _RESAMPLE_EPISODES = 1000, 64
# A simulation ends after this many steps, or once the last eight add less than this share.
_MOST_STEPS, _NEGLIGIBLE = 400, 1e-4
# The usual limit depends on the units. Growth shows in the costs, so this only prevents overflow.
_STATE_LIMIT = 1e30
# The cost grows if the discounted steps of the last quarter cost this many times the second's.
_GROWING = 3.0
# A mean whose standard error is a larger share of it rests on a few episodes, and bounds nothing.
_UNRELIABLE = 0.15


class SampledCost(NamedTuple):
    """A mean discounted cost, its standard error, and whether the state grew without bound."""

    mean: float
    error: float
    unstable: bool = False


def zero_gain_costs(systems: Sequence[JumpSystem]) -> list[SampledCost]:
    """These are exact."""
    zero = np.zeros(systems[0].B.swapaxes(1, 2).shape)
    loops = (close_loop(system.replace(**NO_SENSORS), zero) for system in systems)
    return [
        SampledCost(np.inf if each is None else each.cost(), 0.0, each is None) for each in loops
    ]


def simulated_costs(
    controller: PolicyController, systems: Sequence[JumpSystem], seed: int
) -> list[SampledCost]:
    """The cost on the fitted system, which is the first, and on each of its resamples."""
    sizes = [_EPISODES] + [_RESAMPLE_EPISODES] * (len(systems) - 1)
    steppers = [
        Stepper(system, size, _STATE_LIMIT) for system, size in zip(systems, sizes, strict=True)
    ]
    rngs = [np.random.default_rng(seed) for _ in systems]
    for stepper, rng in zip(steppers, rngs, strict=True):
        stepper.start(rng)
    controller.start(sum(sizes))
    ends, gamma = np.cumsum(sizes)[:-1], systems[0].gamma
    costs, diverged, total = [], np.zeros(len(systems), bool), 0.0
    for t in range(_MOST_STEPS):
        x = np.concatenate([stepper.x for stepper in steppers])
        reports = np.concatenate([stepper.reports for stepper in steppers])
        actions = np.split(controller.act({"x": x, "mode": reports}), ends)
        for i, stepper in enumerate(steppers):
            diverged[i] |= stepper.advance(actions[i], rngs[i]) > 0
        costs.append(-(gamma**t) * np.concatenate([stepper.rewards for stepper in steppers]))
        total += costs[-1].sum()
        if diverged[0] or (t >= 8 and sum(map(np.sum, costs[-8:])) < _NEGLIGIBLE * total):
            break
    groups = zip(np.split(np.array(costs), ends, axis=1), systems, diverged, strict=True)
    return [_summed(*group) for group in groups]


def _summed(costs: Array, system: JumpSystem, diverged: bool) -> SampledCost:
    """From the discounted costs, (steps, episodes). What follows them is extrapolated."""
    _, second, third, last = (part.sum() for part in np.array_split(costs, 4))
    totals, gamma, noisy = costs.sum(axis=0), system.gamma, np.any(system.noise)
    if diverged or last > max(_GROWING * second, _NEGLIGIBLE * totals.sum()):
        return SampledCost(np.inf, 0.0, unstable=True)
    # Under noise the stage cost settles, and the discount alone is left. Without noise it decays.
    quarter = len(costs) // 4
    ratio = gamma**quarter if noisy else last / third if third > 0 else 0.0
    if ratio < 1:
        totals = totals + costs[-quarter:].sum(axis=0) * ratio / (1 - ratio)
    elif noisy or last > _NEGLIGIBLE * totals.sum():
        return SampledCost(np.inf, 0.0, unstable=not noisy)
    return SampledCost(float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(len(totals))))


def with_interval(costs: Sequence[SampledCost]) -> CostEstimate:
    """The first cost, with Student's interval from its own error and the spread of the others."""
    (cost, error, _), others = costs[0], np.array([each.mean for each in costs[1:]])
    finite = others[np.isfinite(others)]
    if np.isinf(cost):
        return CostEstimate(np.inf, (float(finite.min(initial=np.inf)), np.inf))
    if len(finite) < len(others) or error > _UNRELIABLE * cost:
        return CostEstimate(cost, (max(float(finite.min(initial=cost - 2 * error)), 0.0), np.inf))
    # The resamples share their random numbers, so their spread is that of the fit.
    spread = np.log(others).std(ddof=1) if others.min() > 0 else 0.0
    margin = stdtrit(len(others) - 1, 0.975) * np.hypot(spread, error / (cost or 1.0))
    return CostEstimate(cost, (float(cost * np.exp(-margin)), float(cost * np.exp(margin))))

"""What a controller with a filter costs on the fitted system, and on resamples of it.

On the fit that is the exact lower bound plus the sampled regret, as `solve` finds it. Plain returns
would miss the rare episodes and the slow states that can make up much of a cost. They serve only to
show by what factor the cost differs on each resample.
"""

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
from mjls_gym.theory.sensors.bracket import bracket
from mjls_gym.theory.sensors.probing import sampled_gap

# The episodes on each system, all with the same random numbers.
_EPISODES = 64
# A simulation ends after this many steps, or once the last eight add less than this share.
_MOST_STEPS, _NEGLIGIBLE = 400, 1e-4
# The usual limit depends on the units. Growth shows in the costs, so this only prevents overflow.
_STATE_LIMIT = 1e30
# The cost grows if the discounted steps of the last quarter cost this many times the second's.
_GROWING = 3.0
# A mean whose standard error is a larger share of it rests on a few episodes, and bounds nothing.
_UNRELIABLE = 0.15


class Costs(NamedTuple):
    """What a policy costs.

    Attributes:
        means: (systems,), on the fitted system, which is the first, and on each resample.
        bounds: (systems,), exact lower bounds on those.
        error: The standard error of the first mean.
        unstable: Whether the state grows on the fit. At γ = 1, noise too makes a cost infinite.
    """

    means: Array
    bounds: Array
    error: float
    unstable: bool

    def estimate(self) -> CostEstimate:
        """With Student's interval from the error and the resamples, widened to hold them all."""
        cost, least, most = map(float, (self.means[0], self.means.min(), self.means.max()))
        if np.isinf(most) or self.error > _UNRELIABLE * cost:
            return CostEstimate(cost, (float(self.bounds.min()), np.inf))
        # The resamples share their random numbers, so their spread is that of the fit.
        samples = (each[1:] for each in (self.means, self.bounds) if each.min() > 0)
        spread = max((np.log(each).std(ddof=1) for each in samples), default=0.0)
        margin = stdtrit(len(self.means) - 2, 0.975) * np.hypot(spread, self.error / (cost or 1.0))
        factor = float(np.exp(margin))
        return CostEstimate(cost, (min(cost / factor, least), max(cost * factor, most)))


def zero_gain_costs(systems: Sequence[JumpSystem]) -> Costs:
    """These are exact."""
    zero = np.zeros(systems[0].B.swapaxes(1, 2).shape)
    loops = [close_loop(system.replace(**NO_SENSORS), zero) for system in systems]
    costs = np.array([np.inf if loop is None else loop.cost() for loop in loops])
    return Costs(costs, costs, 0.0, unstable=loops[0] is None)


def controller_costs(
    controller: PolicyController, systems: Sequence[JumpSystem], seed: int
) -> Costs:
    """The controller is new. The first system is the fit, which must have a lower bound."""
    bound = bracket(systems[0])
    bounds = np.array([bound.cost, *map(_lower_bound, systems[1:])])
    gap = sampled_gap(systems[0], bound, controller.act)
    cost = bound.cost + gap.mean
    returns, grows = zip(*_simulated_returns(controller, systems, seed), strict=True)
    if np.isinf(cost):
        # Where the bound itself is infinite, no regret is sampled that could show growth.
        return Costs(np.full(len(systems), cost), bounds, 0.0, np.isinf(gap.mean) or grows[0])
    factors = np.array(returns[1:]) / (returns[0] if 0 < returns[0] < np.inf else np.nan)
    others = np.where(np.isnan(factors), returns[0], cost * factors)
    return Costs(np.maximum([cost, *others], bounds), bounds, gap.error, unstable=False)


def _lower_bound(system: JumpSystem) -> float:
    try:
        return bracket(system).cost
    except ValueError:  # No controller was found that stabilises it.
        return np.inf


def _simulated_returns(
    controller: PolicyController, systems: Sequence[JumpSystem], seed: int
) -> list[tuple[float, bool]]:
    """For each system, the mean discounted cost, and whether the state grew without bound."""
    steppers = [Stepper(system, _EPISODES, _STATE_LIMIT) for system in systems]
    rngs = [np.random.default_rng(seed) for _ in systems]
    for stepper, rng in zip(steppers, rngs, strict=True):
        stepper.start(rng)
    controller.start(_EPISODES * len(systems))
    costs, diverged, total = [], np.zeros(len(systems), bool), 0.0
    for t in range(_MOST_STEPS):
        x = np.concatenate([stepper.x for stepper in steppers])
        reports = np.concatenate([stepper.reports for stepper in steppers])
        actions = np.split(controller.act({"x": x, "mode": reports}), len(systems))
        for i, stepper in enumerate(steppers):
            diverged[i] |= stepper.advance(actions[i], rngs[i]) > 0
        rewards = np.array([stepper.rewards.mean() for stepper in steppers])
        costs.append(-(systems[0].gamma ** t) * rewards)
        total += costs[-1].sum()
        if diverged[0] or (t >= 8 and sum(map(np.sum, costs[-8:])) < _NEGLIGIBLE * total):
            break
    return list(map(_summed, np.transpose(costs), systems, diverged))


def _summed(costs: Array, system: JumpSystem, diverged: bool) -> tuple[float, bool]:
    """From the discounted cost of each step. What follows them is extrapolated."""
    _, second, third, last = (part.sum() for part in np.array_split(costs, 4))
    total, noisy = costs.sum(), np.any(system.noise)
    if diverged or last > max(_GROWING * second, _NEGLIGIBLE * total):
        return np.inf, True
    # Under noise the stage cost settles, and the discount alone is left. Without noise it decays.
    quarter = len(costs) // 4
    ratio = system.gamma**quarter if noisy else last / third if third > 0 else 0.0
    if ratio < 1:
        total += costs[-quarter:].sum() * ratio / (1 - ratio)
    elif noisy or last > _NEGLIGIBLE * total:
        return np.inf, not noisy
    return float(total), False

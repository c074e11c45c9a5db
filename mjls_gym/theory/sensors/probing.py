"""The sampled cost of a controller with a mode filter, and the choice of its probe."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mjls_gym.arrays import FLOAT32_MAX, Array
from mjls_gym.simulation.stepping import Stepper
from mjls_gym.system import JumpSystem
from mjls_gym.theory.optimum.controllers import BeliefController
from mjls_gym.theory.optimum.regret import Step
from mjls_gym.theory.optimum.solution import Solution
from mjls_gym.theory.sensors.rare_events import RareEvents

# The probes to choose from. Without noise the least one tells the modes apart, at next to no cost.
_PROBES = (0.0, 1e-3, 0.1, 0.25, 0.5, 0.75, 1.0)
# From this probe on, one that saves nothing ends the search.
_ENOUGH = 0.25
# The episodes, and the most steps, on which a probe is chosen and on which it is then priced. The
# two have different seeds, so that a lucky choice does not lower the price.
_TRIAL, _FINAL = (120, 500, 0), (500, 3000, 1)
# Above this many numbers in the model there are fewer episodes, but never fewer than these.
_SMALL_MODEL, _FEWEST_EPISODES = 1000, 32
# Episodes end once what remains of the bound has fallen to this share, or the discount has.
_NEGLIGIBLE = 1e-3
# A regret of this many times the bound counts as infinite.
_DIVERGED = 1e6
# A probe must save this share of the cost to replace a smaller one.
_WORTHWHILE = 1e-4

# The `act` method of a controller that is at the start of its episodes.
_Act = Callable[[Mapping[str, Array]], Array]


class SampledGap(NamedTuple):
    """A cost less the lower bound, and its standard error. Both are infinite if the state grows."""

    mean: float
    error: float


def best_probe(
    system: JumpSystem, bound: Solution, controller: Callable[[float], BeliefController]
) -> float:
    """The probe of the least cost, all being tried on the same modes and noise."""
    best, least = 0.0, np.inf
    margin = _WORTHWHILE * bound.cost if np.isfinite(bound.cost) else 0.0
    for probe in _PROBES:
        gap = _sample(system, bound, controller(probe).act, *_TRIAL).mean
        if gap < least - margin:
            best, least = probe, gap
        elif np.isfinite(least) and probe >= _ENOUGH:
            break
        if least <= margin:
            break
    return best


def sampled_gap(system: JumpSystem, bound: Solution, act: _Act) -> SampledGap:
    if np.isinf(bound.cost):
        return SampledGap(0.0, 0.0)
    return _sample(system, bound, act, *_FINAL)


def _sample(
    system: JumpSystem,
    bound: Solution,
    act: _Act,
    episodes: int,
    most_steps: int,
    seed: int,
) -> SampledGap:
    """The discounted regret against `bound`. Beyond the last step it is extrapolated."""
    size = system.A.size + system.B.size
    episodes = max(episodes * _SMALL_MODEL // max(size, _SMALL_MODEL), _FEWEST_EPISODES)
    rng, stepper = np.random.default_rng(seed), Stepper(system, episodes, FLOAT32_MAX)
    regret, gamma, noisy = bound._regret(episodes), system.gamma, np.any(system.noise)
    events, value_diagonals = RareEvents(system, episodes), bound.P.diagonal(axis1=2, axis2=3)

    def sizes() -> Array:
        """Each weighted state's square, in units of the cost that is still to come from it."""
        scales = value_diagonals[stepper.previous_modes, stepper.reports]
        return np.asarray(events.weights * (scales * stepper.x**2).sum(axis=1))

    stepper.start(rng)
    events.redraw(stepper, rng)
    regrets, paid, usual = [], 0.0, sizes().mean() or 1.0
    for t in range(most_steps):
        actions = act({"x": stepper.x, "mode": stepper.reports})
        step = Step(stepper.previous_modes, stepper.reports, stepper.x, actions)
        regrets.append(events.weights * regret(step))
        paid += gamma**t * regrets[-1].mean()
        stepper.advance(actions, rng)
        events.redraw(stepper, rng)
        # A run of rare events may take a state to the limit, at a weight too small to matter.
        if sizes()[stepper.diverged].sum() > usual or paid > _DIVERGED * bound.cost > 0:
            return SampledGap(np.inf, np.inf)
        # The share of the cost that is still to come, going by the discount and the state's size.
        now = sizes().mean()
        left = gamma**t * max(now / usual, float(noisy))
        if left < (_NEGLIGIBLE if noisy else _NEGLIGIBLE**2):
            break
        if noisy:  # The noise may hold the state far above its start, so the mean so far counts.
            usual += (1 - gamma) * gamma**t * (now - usual)
    steps, table = len(regrets), np.array(regrets)
    totals, doubt = gamma ** np.arange(steps) @ table, left * (bound.cost + paid)
    if noisy and gamma < 1:
        # The last half stands for the future. How far its quarters disagree adds to the error.
        future = gamma**steps / (1 - gamma)
        totals = totals + future * table[steps // 2 :].mean(axis=0)
        doubt = future * abs(table[3 * steps // 4 :].mean() - table[steps // 2 :].mean())
    error = np.hypot(events.standard_error(totals), doubt)
    return SampledGap(float(totals.mean()), float(error))

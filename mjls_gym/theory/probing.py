"""The sampled cost of a controller with a mode filter, and the choice of its probe."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mjls_gym.simulation.stepping import Stepper
from mjls_gym.system import JumpSystem
from mjls_gym.theory.controllers import BeliefController
from mjls_gym.theory.regret import Step
from mjls_gym.theory.solution import Solution

# The probes to choose from. Without noise the least one tells the modes apart, at next to no cost.
_PROBES = (0.0, 1e-3, 0.1, 0.25, 0.5, 0.75, 1.0)
# The episodes, and the most steps, on which a probe is chosen and on which it is then priced. The
# two have different seeds, so that a lucky choice does not lower the price.
_TRIAL, _FINAL = (120, 500, 0), (1000, 5000, 1)
# Above this many numbers in the model there are fewer episodes, but never fewer than these.
_SMALL_MODEL, _FEWEST_EPISODES = 1000, 32
# Episodes end once what remains of the bound has fallen to this share, or the discount has.
_NEGLIGIBLE = 1e-3
# A probe must save this share of the cost to replace a smaller one.
_WORTHWHILE = 1e-4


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
        gap = _sample(system, bound, controller(probe), *_TRIAL).mean
        if gap < least - margin:
            best, least = probe, gap
        if least <= margin or (
            np.isfinite(least) and probe > 2 * best + _PROBES[2] and gap > least
        ):
            break
    return best


def sampled_gap(system: JumpSystem, bound: Solution, controller: BeliefController) -> SampledGap:
    if np.isinf(bound.cost):
        return SampledGap(0.0, 0.0)
    return _sample(system, bound, controller, *_FINAL)


def _sample(
    system: JumpSystem,
    bound: Solution,
    controller: BeliefController,
    episodes: int,
    most_steps: int,
    seed: int,
) -> SampledGap:
    """The discounted regret against `bound`. Beyond the last step it is extrapolated."""
    size = system.A.size + system.B.size
    episodes = max(episodes * _SMALL_MODEL // max(size, _SMALL_MODEL), _FEWEST_EPISODES)
    rng, stepper = np.random.default_rng(seed), Stepper(system, episodes)
    regret, gamma, noisy = bound._regret(episodes), system.gamma, np.any(system.noise)
    stepper.start(rng)
    regrets, weights = [], bound.P.max(axis=(0, 1)).diagonal()
    first = stepper.x**2 @ weights
    for t in range(most_steps):
        actions = controller.act({"x": stepper.x, "mode": stepper.reports})
        regrets.append(regret(Step(stepper.previous_modes, stepper.reports, stepper.x, actions)))
        stepper.advance(actions, rng)
        if (stepper.diverged & (gamma**t * stepper.x**2 @ weights > first.mean())).any():
            return SampledGap(np.inf, np.inf)
        left = gamma**t if noisy else gamma**t * (stepper.x**2 @ weights).sum() / (first.sum() or 1)
        if left < (_NEGLIGIBLE if noisy else _NEGLIGIBLE**2):
            break
    steps, table = len(regrets), np.array(regrets)
    totals, doubt = gamma ** np.arange(steps) @ table, 0.0
    if gamma < 1 and steps > 1:
        # The last half stands for the future. How far its quarters disagree adds to the error.
        future = gamma**steps / (1 - gamma) if noisy else 0.0
        totals = totals + future * table[steps // 2 :].mean(axis=0)
        doubt = future * abs(table[3 * steps // 4 :].mean() - table[steps // 2 :].mean())
    if not noisy:
        doubt = left * (bound.cost + totals.mean())
    return SampledGap(
        float(totals.mean()), float(np.hypot(totals.std(ddof=1) / episodes**0.5, doubt))
    )

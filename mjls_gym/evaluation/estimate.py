"""The cost of a nonlinear controller from sampled episodes, with an interval and its caveats.

For any policy with a finite exact cost, the controller's cost is that cost plus the expected
discounted sum of its advantages over that policy. Two such policies are at hand: the optimum,
whose advantage is the regret, and a surrogate fitted to the controller. Both estimates have the
same mean, so any blend of them has too, and the blend of least variance is taken. Where the
optimum is not known, the better informed controller of the lower bound takes its place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from mjls_gym.arrays import Array
from mjls_gym.evaluation.linearity import TOLERANCE
from mjls_gym.evaluation.sampling import Sample, Sampler
from mjls_gym.evaluation.stress import has_heavy_tail, stress_test, unstable_stays
from mjls_gym.evaluation.surrogate import (
    advantages,
    close_affine_loop,
    describes,
    fit_surrogates,
    regrets,
)
from mjls_gym.theory.optimum.solution import Solution

# Less than this share of the optimal cost is rounding, and no reason for a warning.
_NEGLIGIBLE = 1e-6
# The relative rounding error of an exact cost.
_ROUNDING = 1e-11
# "A few episodes" are this share of them, or one.
_FEW = 0.01
# The trend beyond the horizon is taken from its last two tenths.
_WINDOWS = 10
# Terms keep growing if they rise by this factor from one such window to the next, by more than
# this many standard errors. Below that factor, the allowance for the tail's error covers them.
_GROWTH, _STANDARD_ERRORS = 1.05, 3
# A warning is given when more than this share of the gap is extrapolated.
_MOST_EXTRAPOLATED = 0.1

_UNSTABLE_FIT = (
    "The linear gains that fit this policy's actions do not stabilise the system. Unless it acts "
    "otherwise on large states or uses memory, its cost is infinite, owing to episodes too rare "
    "to sample. The gap given is only that of the episodes seen."
)
_UNSTABLE_STAY = (
    "While the chain stays in mode {}, the state grows under this policy faster than such stays "
    "become rare. Its cost is then infinite, owing to episodes too rare to sample. The gap given "
    "is only that of the episodes seen."
)
_HEAVY_TAIL = (
    "A few episodes carry most of this policy's regret or cost, so rarer ones may carry more, and "
    "the gap may lie outside its interval. Pass more episodes."
)
_FRAGILE = (
    "The policy diverges or fails from states larger than those sampled, or in a rare mode, so "
    "rare episodes may make its cost infinite. If its actions saturate, widen their limits."
)
_GROWING = (
    "The policy's regret is still growing after {} steps, so the loop may be unstable, as through "
    "a slowly diverging memory, and its cost may be far higher. Pass a longer horizon."
)
_EXTRAPOLATED = (
    "The policy's regret has not died out after {} steps, so much of its gap is extrapolated. "
    "Pass a longer horizon; at gamma = 1 a lasting error costs infinity."
)


@dataclass(frozen=True)
class Estimate:
    """A cost, the ends of its 95 % interval, and any reasons to distrust them.

    The policy has diverged if even `low` is infinite. An error in the optimal cost is not in the
    interval: it moves the cost and both ends by `share_of_optimum` times as much.
    """

    cost: float
    low: float
    high: float
    warnings: tuple[str, ...] = ()
    exact: bool = False
    share_of_optimum: float = 0.0


def least_cost(optimum: Solution) -> float:
    """No policy costs less than this. An optimal cost that is sampled may be a little too high."""
    return 0.0 if optimum.cost_error else optimum.cost


def rounding_error(cost: float, optimal_cost: float) -> float:
    """The error of a cost that rests on fitted gains, from the rounding of actions and of sums."""
    return TOLERANCE * abs(cost - optimal_cost) + _ROUNDING * cost


def estimate_cost(sampler: Sampler, sample: Sample, optimum: Solution) -> Estimate:
    """The cost of the controller that gave `sample`, in which no episode diverged."""
    system = sampler.system
    horizon, episodes = sample.modes.shape
    discount = system.gamma ** np.arange(horizon)[:, None]
    halves = [sample.select(slice(episodes // 2)), sample.select(slice(episodes // 2, None))]
    stress = stress_test(sampler, sample, optimum)
    needs_memory = system.sensor_kind not in ("exact", "delayed")
    fitted = fit_surrogates(system, halves, stress, None if needs_memory else optimum.gains)
    loops = [loop for gains in fitted if (loop := close_affine_loop(system, gains))]
    stable = len(loops) == len(halves)
    # Where memory is the point, the fit's loop tells of the controller's only if they act alike.
    fit_tells = not needs_memory or describes(fitted[0], halves[0])
    unstable_fit = fit_tells and not stable

    # Each estimate is an exact cost plus sampled terms, (steps, episodes).
    known, terms, weight = optimum.cost, discount * regrets(system, sample, optimum), 0.0
    regret = terms.sum(axis=0)
    if stable:
        advantage = discount * np.hstack(list(map(advantages, halves, loops)))
        weight = _best_weight(regret, advantage.sum(axis=0))
        sizes = [half.modes.shape[1] for half in halves]
        known += weight * (np.average([loop.cost() for loop in loops], weights=sizes) - known)
        terms = terms + weight * (advantage - terms)

    # An action's rounding enters the cost squared, so smaller terms than this are none.
    terms = np.where(abs(terms) > _ROUNDING**2 * optimum.cost, terms, 0.0)
    tail, tail_error = _beyond_horizon(terms, system.gamma)
    if math.isinf(tail_error):
        least = optimum.cost + float(regret.mean())
        return Estimate(math.inf, least, math.inf, (_EXTRAPOLATED.format(horizon),), False, 1.0)
    totals = terms.sum(axis=0) + tail
    cost = max(float(known + totals.mean()), least_cost(optimum))
    deviations = _centred_by_half(totals) if episodes > 2 * len(halves) else totals - totals.mean()
    standard_error = float(np.linalg.norm(deviations)) / math.sqrt(episodes * (episodes - 1))
    error = stdtrit(episodes - 1, 0.975) * standard_error + tail_error
    error += rounding_error(cost, optimum.cost)

    if stress.sample is not None:
        unseen = discount * regrets(system, stress.sample, optimum, stress.modes_before)
        unseen *= 1 - weight
        if weight:  # Neither surrogate was fitted to these episodes, so either will do.
            unseen += weight * (discount * advantages(stress.sample, loops[0]))
        error += abs(unseen.sum(axis=0) - totals.mean()) @ stress.probabilities
    fragile = stress.sample is None
    # A fit without memory cannot vouch for such a controller's stability, so it is tried directly.
    stays = unstable_stays(sampler, sample, optimum) if needs_memory and not unstable_fit else []

    negligible = _NEGLIGIBLE * optimum.cost
    carried_by_few = np.sort(regret)[-math.ceil(_FEW * episodes) :].sum() > regret.sum() / 2
    heavy_tailed = stress.heavy_tailed or (
        fit_tells and stable and has_heavy_tail(sampler, fitted[0][:, :, :-1], optimum)
    )
    if needs_memory and regret.mean() + error <= negligible:
        heavy_tailed = False  # This is the optimal controller, on the largest states too.
    # Under a heavy tail only a stable fit that acts alike gives reason to expect a finite mean.
    unbounded = unstable_fit or fragile or bool(stays) or (heavy_tailed and not fit_tells)
    extrapolated = abs(tail.mean()) > max(_MOST_EXTRAPOLATED * (cost - optimum.cost), negligible)
    growing = tail_error > _ROUNDING * cost and _keeps_growing(terms, system.gamma)
    reasons = {
        _UNSTABLE_FIT: unstable_fit,
        _UNSTABLE_STAY.format(" or ".join(map(str, stays))): bool(stays),
        _FRAGILE: fragile and not unstable_fit,
        _HEAVY_TAIL: heavy_tailed or (carried_by_few and regret.mean() > negligible),
        _GROWING.format(horizon): growing,
        _EXTRAPOLATED.format(horizon): (extrapolated or horizon < _WINDOWS) and not growing,
    }
    return Estimate(
        cost,
        low=max(float(cost - error), least_cost(optimum)),
        high=math.inf if unbounded or growing else float(cost + error),
        warnings=tuple(reason for reason, holds in reasons.items() if holds),
        share_of_optimum=1 - weight,
    )


def _centred_by_half(values: Array) -> Array:
    """`values` less the mean of their half, since each half has a surrogate of its own."""
    parts = np.split(values, [len(values) // 2])
    return np.concatenate([part - part.mean() for part in parts])


def _best_weight(regret: Array, advantage: Array) -> float:
    """The w in [0, 1] for which (1 − w) regret + w advantage varies least over the episodes."""
    regret, difference = _centred_by_half(regret), _centred_by_half(regret - advantage)
    spread = difference @ difference
    return float(np.clip(regret @ difference / spread, 0, 1)) if spread > 0 else 0.0


def _beyond_horizon(terms: Array, gamma: float) -> tuple[Array, float]:
    """Each episode's sum of the discounted `terms` past the horizon, and the error of their mean.

    Further windows are taken to shrink as the last one did, and at least by the discount, since
    `_keeps_growing` reports the other case. The error is what they would add if they only shrank by
    the discount and never cancelled. It is infinite if they do not shrink at all.
    """
    last, before, window = _last_windows(terms)
    if not last.any():
        return last.sum(axis=0), 0.0
    discount = gamma**window
    ratio = min(abs(last).sum() / abs(before).sum() if before.any() else 1.0, discount)
    if ratio > 1 - _ROUNDING:
        return np.zeros(terms.shape[1]), math.inf
    slowest = discount if discount < 1 - _ROUNDING else ratio
    error = abs(last).sum(axis=0).mean() * slowest / (1 - slowest)
    return last.sum(axis=0) * ratio / (1 - ratio), float(error)


def _keeps_growing(terms: Array, gamma: float) -> bool:
    """Whether the undiscounted terms are clearly larger in the last window than before it."""
    last, before, window = _last_windows(terms)
    if len(before) < window:
        return False
    rise = abs(last).sum(axis=0) - _GROWTH * gamma**window * abs(before).sum(axis=0)
    return bool(rise.mean() > _STANDARD_ERRORS * rise.std() / math.sqrt(len(rise)))


def _last_windows(terms: Array) -> tuple[Array, Array, int]:
    window = max(len(terms) // _WINDOWS, 1)
    return terms[-window:], terms[-2 * window : -window], window

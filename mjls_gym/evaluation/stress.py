"""Episodes that stand for those too rare to be in a sample.

A sample's spread says nothing of what a controller does on larger states than it holds, where it
may saturate, say. Nor does it tell of modes that it has not entered. So episodes are started from
there, and each is given the probability of the unseen episodes that it stands for.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.controllers.linear import times_mode
from mjls_gym.evaluation.sampling import Sample, Sampler, steps_under_gains
from mjls_gym.system import JumpSystem
from mjls_gym.theory.riccati import Solution

# This many of the largest states are restarted from, and as many states with the largest actions.
_PEAKS = 16
# The rule of three: at 95 %, what n episodes do not show has a probability below 3 / n.
_RULE_OF_THREE = 3
# A peak is enlarged by a factor in this range. With a least factor of 1, the intervals of a policy
# that seldom saturates covered its gap only 79 % of the time.
_LEAST_FACTOR, _LARGEST_FACTOR = 1.25, 1000.0
# The tail's exponent is estimated from this share of the episodes.
_TAIL_SHARE = 0.05
# A finite cost needs an exponent above 2, and a sample cannot tell any closer one from this.
_LEAST_EXPONENT = 2.2
# Below an exponent of 4 a cost has no variance. Estimates scatter by about 0.5, and this threshold
# spares the loops just above 4, whose intervals hold. Fewer episodes give no usable estimate.
_HEAVY_EXPONENT, _EPISODES_FOR_A_TAIL = 3.5, 100
# The runs of modes that make a tail heavy show within this many steps on most systems.
_TAIL_STEPS = 200
# A mode is rare if the sample is expected to enter it fewer times than this.
_ENOUGH_ENTRIES = 10
_STARTS_PER_MODE = 32
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class StressTest:
    """Episodes from unusual starts.

    Attributes:
        sample: The episodes, or None if the controller diverged or failed on them.
        probabilities: (episodes,), the probability that each stands for, on the high side.
        rare_modes: The modes that the original sample seldom or never entered.
        heavy_tailed: Whether the sizes of the original episodes seem to have no finite variance.
    """

    sample: Sample | None
    probabilities: Array
    rare_modes: Array
    heavy_tailed: bool


def stress_test(sampler: Sampler, sample: Sample, optimum: Solution) -> StressTest:
    """Restart the controller that gave `sample` from beyond its peaks, and in its rare modes."""
    episodes, rng = sample.modes.shape[1], sampler.rng
    state_sizes = _sizes(optimum.P, sample.modes, sample.states)
    action_sizes = _sizes(optimum.H, sample.modes, sample.actions)
    peaks = tuple(np.hstack([_highest_peaks(state_sizes), _highest_peaks(action_sizes)]))
    count = len(peaks[0])

    # An unseen peak exceeds f times the largest seen with a probability proportional to f^(−α).
    # Its cost grows as f², so the factors f are drawn from the law that is tilted by f².
    exponent = _tail_exponent(state_sizes.max(axis=0))
    quantiles = rng.permutation(np.arange(count) + 0.5) / count
    factors = np.minimum(quantiles ** (-1 / (exponent - 2)), _LARGEST_FACTOR)
    likelihood_ratios = 1 / ((1 - 2 / exponent) * factors**2)
    peak_probabilities = _RULE_OF_THREE / episodes * likelihood_ratios / count

    # A rare mode is entered from the states of the sample, picked by their share of its cost.
    entries = _discounted_entries(sampler.system, sampler.horizon)
    rare_modes = np.flatnonzero(entries * episodes < _ENOUGH_ENTRIES)
    modes = rare_modes.repeat(_STARTS_PER_MODE)
    weights = sampler.system.gamma ** np.arange(sampler.horizon)[:, None] * state_sizes**2 + _TINY
    picks = rng.choice(weights.size, len(modes), p=weights.ravel() / weights.sum())
    usual = np.unravel_index(picks, weights.shape)

    stressed = sampler.restart(
        np.vstack([_LEAST_FACTOR * factors[:, None] * sample.states[peaks], sample.states[usual]]),
        np.concatenate([sample.modes[peaks], modes]),
        limit_factor=factors.max(),
    )
    return StressTest(
        None if stressed is None or stressed.diverged else stressed,
        np.concatenate([peak_probabilities, entries[modes] / _STARTS_PER_MODE]),
        rare_modes,
        heavy_tailed=exponent < _HEAVY_EXPONENT and episodes >= _EPISODES_FOR_A_TAIL,
    )


def has_heavy_tail(sampler: Sampler, gains: Array, optimum: Solution) -> bool:
    """Whether the loop under `gains` is heavy-tailed, judged on more episodes than a sample has.

    The samples whose intervals miss are just those in which the tail happens to look light.
    """
    steps = steps_under_gains(sampler.system, gains, min(sampler.horizon, _TAIL_STEPS), sampler.rng)
    peaks = reduce(np.maximum, (_sizes(optimum.P, modes, x) for x, modes, _ in steps))
    return _tail_exponent(peaks) < _HEAVY_EXPONENT


def _discounted_entries(system: JumpSystem, horizon: int) -> Array:
    """Σ γᵗ Pr(the chain enters the mode at step t), for each mode."""
    jumps = system.transition - np.diag(system.transition.diagonal())
    law = entries = system.initial_mode
    for _ in range(horizon):
        entries, law = entries + system.gamma * law @ jumps, system.gamma * law @ system.transition
    return entries


def _sizes(weights: Array, modes: Array, vectors: Array) -> Array:
    """√(vᵀ weights[mode] v) at each step, a size that does not depend on the units of v."""
    squares = np.einsum("...i,...i->...", vectors, times_mode(weights, modes, vectors))
    sizes: Array = np.sqrt(abs(squares))
    return sizes


def _highest_peaks(sizes: Array) -> Array:
    """The steps and the episodes, as two rows, at which the largest episodes have their peaks."""
    episodes = np.argsort(sizes.max(axis=0))[-_PEAKS:]
    return np.array([sizes.argmax(axis=0)[episodes], episodes])


def _tail_exponent(peaks: Array) -> float:
    """Hill's estimate of α in Pr(peak > s) ∝ s^(−α). It is infinite if the peaks are all equal."""
    threshold, *largest = np.sort(peaks)[-max(round(_TAIL_SHARE * len(peaks)), 1) - 1 :]
    if not largest[-1] > threshold > 0:
        return np.inf
    return max(1 / float(np.log(np.divide(largest, threshold)).mean()), _LEAST_EXPONENT)

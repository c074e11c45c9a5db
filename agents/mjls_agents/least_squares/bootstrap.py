"""What the samples show of some gains, found by a parametric bootstrap of the fit."""

from __future__ import annotations

from typing import Protocol, Self

import numpy as np
from scipy.special import stdtrit

from mjls_agents.estimates import CostEstimate
from mjls_agents.identification.resampling import with_longest_stays
from mjls_gym.arrays import Array

# Stability is tested with sampling errors this many times their size. With 24 resamples that asks
# for a margin of about 3.5 standard errors, which unstable gains show about once in 300 runs.
_STABILITY_SPREAD = 1.8
# New gains replace a stable start unless they could cost this much more. The promise is 5 %, and
# the rest allows for the error of the bound itself.
_TOLERATED_RISE = 0.02
# The discount is lowered by the first of these factors that makes a cost finite.
_LOWER_DISCOUNTS = (0.9, 0.5, 0.01)


class Fit(Protocol):
    """All that a learner has fitted: a Bellman equation, or a system."""

    @property
    def gamma(self) -> float:
        """The discount."""

    @property
    def counts(self) -> Array:
        """How often each mode followed each."""

    def with_counts(self, counts: Array) -> Self:
        """The same fit with other transition counts."""

    def discounted(self, gamma: float) -> Self:
        """The same fit under another discount."""

    def cost(self, gains: Array) -> float | None:
        """The cost of `gains` without exploration, or None if they are unstable."""

    def improved(self, gains: Array) -> Array:
        """The gains after one step of policy iteration. Unstable ones are returned unchanged."""

    def resampled(self, rng: np.random.Generator, spread: float) -> Self:
        """A fit that other samples might have given, were the errors `spread` times as large."""


class Bootstrap:
    """Judges gains on `size` resamples of `fit`, and on as many with widened errors."""

    def __init__(self, fit: Fit, size: int, rng: np.random.Generator) -> None:
        self._fit = fit
        self._resamples = [fit.resampled(rng, 1.0) for _ in range(size)]
        self._widened = [fit.resampled(rng, _STABILITY_SPREAD) for _ in range(size)]
        self._known_costs: dict[bytes, Array] = {}

    def _costs(self, gains: Array) -> list[Array]:
        """On the fit, on the resamples and on the widened ones. NaN stands for unstable."""
        if (key := gains.tobytes()) not in self._known_costs:
            fits = [self._fit, *self._resamples, *self._widened]
            self._known_costs[key] = np.array([fit.cost(gains) for fit in fits], float)
        return np.split(self._known_costs[key], [1, 1 + len(self._resamples)])

    def estimate(self, gains: Array) -> CostEstimate:
        """The cost of `gains`, with Student's interval from the resamples.

        Near instability the costs are skewed, so the interval is widened to hold them all.
        """
        (cost,), others, _ = (np.where(np.isnan(c), np.inf, c) for c in self._costs(gains))
        low, high = min(cost, others.min()), max(cost, others.max())
        if np.isfinite(high):
            margin = stdtrit(len(others) - 1, 0.975) * others.std(ddof=1)
            low, high = min(low, cost - margin), max(high, cost + margin)
        elif np.isinf(low):
            low = self._lower_bound(gains)
        cost, low, high = (max(float(value), 0.0) for value in (cost, low, high))
        return CostEstimate(cost, (low, high))

    def _lower_bound(self, gains: Array) -> float:
        """A bound on the cost of gains that seem unstable: their cost under a lower discount.

        Any error in a chain of integrators makes it seem unstable, in the resamples too. So the
        data cannot show that a cost is infinite, only that it is large.
        """
        for factor in _LOWER_DISCOUNTS:
            gamma = factor * self._fit.gamma
            if self._fit.discounted(gamma).cost(gains) is not None:
                costs = (fit.discounted(gamma).cost(gains) for fit in (self._fit, *self._resamples))
                return min(cost for cost in costs if cost is not None)
        return 0.0

    def shows_stable(self, gains: Array) -> bool:
        """Whether `gains` are stable by a clear margin, even if a mode lasts longer than seen."""
        if np.isnan(np.concatenate(self._costs(gains))).any():
            return False
        chains = with_longest_stays(self._fit.counts, len(self._widened))
        return all(self._fit.with_counts(counts).cost(gains) is not None for counts in chains)

    def could_be_worse(self, gains: Array, start: Array) -> bool:
        """Whether `gains`, the best for the fit, could cost clearly more than `start`.

        The best gains of a fit always look better on it than the start, even an optimal start. Near
        the optimum the cost is a squared distance. So if the gains seem to save D, and sampling
        error has moved them a squared distance r, the true cost rises by at most 2√(Dr) − D. For r
        we take the most that the best gains of a resample lose on the fit.
        """
        new, old = np.concatenate(self._costs(gains)), np.concatenate(self._costs(start))
        finite = np.isfinite(old)
        if not finite[0]:
            # The start seems unstable. Where a resample says otherwise, the gains must match it.
            better = new[finite] <= (1 + _TOLERATED_RISE) * old[finite]
            return bool(2 * better.sum() < len(better))
        if (new[finite] < old[finite] / 2).all():
            return False
        others = [self._fit.cost(fit.improved(gains)) for fit in self._resamples]
        error, saving = abs(np.array(others, float) - new[0]).max(), abs(old[0] - new[0])
        return not 2 * np.sqrt(saving * error) - saving <= _TOLERATED_RISE * old[0]

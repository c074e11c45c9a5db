"""The whole cost of some gains, from episodes that end before all of it is paid.

Episodes cannot show what follows them. The stage cost may level off, as it does under noise, or
keep its trend, as it does on a slow plant. So the interval of a cost spans both. Nor do they show
the long stays in a bad mode that can make up most of a cost. Shorter stays betray those, by giving
the costs a heavy tail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mjls_agents.policy_gradient.actor_critic.batch import ratio
from mjls_agents.policy_gradient.actor_critic.trial import Trial
from mjls_agents.policy_gradient.actor_critic.verdict import Costs
from mjls_gym.arrays import Array

# A stage cost below this share of what is paid has died out, and its trend is that of round-off.
_DIED_OUT = 1e-10
# The trends that are extrapolated, as quantiles of the resamplings. Quartiles are enough, since a
# trend that lasts for good is an extreme case already.
_TREND_QUANTILES = (0.25, 0.75)
# Growth is plain if it outruns the discount in all but this share of the resamplings.
_CHANCE_GROWTH = 0.05
# The tail index is that of this share of the costs. Gaussian states give at most 0.3.
_TAIL_SHARE = 0.02
# The index of fewer returns rests on under five of them, and often finds a heavy tail by chance.
_LEAST_RETURNS = 200
# From this index on a cost has no variance, so a sample's spread does not bound its mean.
_HEAVY_TAIL = 0.5


class Extrapolation(NamedTuple):
    """Each array holds an estimate, and then its resamplings.

    Attributes:
        paid: The discounted cost within the episodes. It is infinite where it plainly grows.
        level: The mean stage cost in their last quarter, discounted as the first step after them.
        trend: The factor by which the stage cost changes in a step, over their last half.
        stage_tail: Hill's tail index of the stage costs of that half. At 1 their mean is infinite.
        return_tail: The same index of the episodes' returns, or 0 if they are too few.
    """

    paid: Array
    level: Array
    trend: Array
    stage_tail: Array
    return_tail: Array

    @classmethod
    def of(cls, trial: Trial, gamma: float, weights: Array) -> Extrapolation:
        """For each row of `weights` on the episodes."""
        stages = weights @ trial.episodes.costs.T
        steps = stages.shape[1]
        quarter, paid = max(steps // 4, 1), stages @ gamma ** np.arange(steps)
        last = stages[:, -quarter:].mean(axis=1)
        third = stages[:, -2 * quarter :][:, :quarter].mean(axis=1)
        trend = np.where(last > _DIED_OUT * paid, ratio(last, third), 0.0) ** (1 / quarter)
        grows = np.isinf(trial.costs(gamma, weights, suspected=False))
        returns, stage_tail = trial.returns(), _tail_index(trial.episodes.costs[steps // 2 :])
        return_tail = _tail_index(returns) if len(returns) >= _LEAST_RETURNS else 0.0
        tails = (np.full_like(paid, index) for index in (stage_tail, return_tail))
        return cls(np.where(grows, np.inf, paid), gamma**steps * last, trend, *tails)

    def scaled(self, factor: Array) -> Extrapolation:
        """That of gains which cost `factor` times as much. A factor of NaN voids it all."""
        same = np.where(np.isnan(factor), np.nan, 1.0)
        return Extrapolation(*(np.array(self) * [factor, factor, same, same, same]))

    def costs(self, gamma: float) -> Costs:
        """Plain growth, or a heavy tail, counts as near instability and leaves no upper bound."""
        falls = bool((self.trend < 1).all())
        estimate = self._total(gamma, self.trend[0] if falls else 1.0)[0]
        least_trend, most_trend = np.quantile(self.trend, _TREND_QUANTILES)
        if gamma == 1 and falls:
            # Without a discount any level is infinite, so a fall is taken to go on.
            trends = least_trend, self.trend.max()
        else:
            trends = min(least_trend, 1.0), max(most_trend, 1.0)
        low, high = (np.sort(self._total(gamma, trend)[1:]) for trend in trends)
        # Only the ends of the resamplings count, and each end comes from its own trend.
        costs = np.array([estimate, *low[: len(low) // 2], *high[len(low) // 2 :]])
        least = float(self.paid.min()) if np.isfinite(self.paid.min()) else 0.0
        grows = gamma * np.quantile(self.trend, _CHANCE_GROWTH) > 1
        # Stage costs are far more numerous, but those of a transient always span decades.
        tail = self.return_tail if falls else self.stage_tail
        unbounded = bool(grows or tail[0] > _HEAVY_TAIL)
        return Costs(costs, np.isinf(self.paid), unbounded, complete=not unbounded, least=least)

    def _total(self, gamma: float, trend: float) -> Array:
        """A fall goes on geometrically. A rise is linear, like a random walk's variance."""
        rate, slope = gamma * min(trend, 1.0), max(trend - 1, 0.0)
        if rate >= 1:
            return np.full_like(self.paid, np.inf)
        return self.paid + self.level * (1 + slope * rate / (1 - rate)) / (1 - rate)


def _tail_index(costs: Array) -> float:
    """The mean logarithm of the largest costs, relative to the next one."""
    largest = np.sort(costs, axis=None)[-2 - int(_TAIL_SHARE * costs.size) :].astype(float)
    return float(np.log(largest[1:] / largest[0]).mean()) if largest[0] > 0 else 0.0

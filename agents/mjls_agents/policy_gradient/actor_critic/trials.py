"""Episodes without exploration: what some gains really cost, and for how long costs last."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mjls_agents.policy_gradient.actor_critic.critic import Critic
from mjls_agents.sampling import Episodes
from mjls_gym.arrays import Array


@dataclass(frozen=True)
class Trial:
    """Episodes that ran on the gains alone, valued by `critic` and at its discount."""

    episodes: Episodes
    critic: Critic

    @property
    def discounts(self) -> Array:
        return np.asarray(self.critic.discount ** np.arange(len(self.episodes.costs) + 1))

    @property
    def profile(self) -> Array:
        """(T,), the mean discounted cost at each time."""
        return np.asarray(self.discounts[:-1] * self.episodes.costs.mean(axis=1, dtype=float))

    def duration(self, share: float) -> int:
        """The steps in which `share` of the cost is paid."""
        paid = np.cumsum(abs(self.profile))
        return int(np.searchsorted(paid, share * paid[-1])) + 1

    def step_cost(self) -> float:
        """The mean cost of a step, over the time in which most of it is paid.

        Near instability the value dwarfs every step's cost, and then a share of it sets the scale.
        """
        steps = self.duration(0.9)
        mean = abs(self.profile[:steps]).sum() / self.discounts[:steps].sum()
        return float(max(mean, 0.03 * np.median(self.returns())))

    def growth(self, gamma: float) -> float:
        """The cost, at `gamma`, of the last third of the time over that of the third before."""
        costs = self.episodes.costs.mean(axis=1, dtype=float)
        costs, third = abs(costs) * gamma ** np.arange(len(costs)), len(costs) // 3
        if third == 0 or costs[-third:].sum() <= 0.1 * costs.sum():
            return 0.0
        return float(costs[-third:].sum() / max(costs[-2 * third : -third].sum(), 1e-300))

    def escape(self, otherwise: int) -> int:
        """The steps after which most episodes cost a thousand times what they did at first."""
        costs = np.median(np.where(self.episodes.recorded, self.episodes.costs, np.inf), axis=1)
        escaped = np.flatnonzero(costs > 1e3 * costs[:2].max())
        return int(escaped[0]) if len(escaped) else otherwise

    def returns(self) -> Array:
        """(N,), each episode's cost, with the critic's value of the state in which it ended."""
        episodes, discounts = self.episodes, self.discounts
        end = episodes.lengths, np.arange(len(episodes.lengths))
        rest = np.maximum(self.critic.values(episodes.states[end], episodes.modes[end]), 0)
        return np.asarray(discounts[:-1] @ episodes.costs + discounts[end[0]] * rest)

    def chi(self, chosen: Array) -> Array:
        """(modes, states, states), the mean of Σ γᵗ x xᵀ 1(mode) over the `chosen` episodes."""
        episodes = self.episodes
        x = episodes.states[:-1, chosen] * np.sqrt(self.discounts[:-1, None, None])
        modes = np.where(episodes.recorded, episodes.modes[:-1], -1)[:, chosen]
        blocks = (x[modes == mode] for mode in range(len(self.critic.groups)))
        return np.array([block.T @ block / x.shape[1] for block in blocks])

    def worse_than(self, other: Trial, *, lenient: bool) -> bool:
        """Whether the cost rose; if `lenient`, by much or past chance. Both ran on one seed."""
        if self.episodes.diverged.sum() != other.episodes.diverged.sum():
            return bool(self.episodes.diverged.sum() > other.episodes.diverged.sum())
        before = other.returns()
        rise = self.returns() - before
        error = rise.std() / np.sqrt(max(len(rise) - 1, 1))
        cost = abs(before.mean())
        return not rise.mean() <= np.clip(2 * error * lenient, 1e-4 * cost, 0.25 * cost)

"""Episodes without exploration, which show what some gains cost where no critic can tell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mjls_agents.policy_gradient.actor_critic.batch import ratio
from mjls_agents.policy_gradient.actor_critic.critic import Critic
from mjls_agents.policy_gradient.actor_critic.replay_critic import LARGEST_DISCOUNT
from mjls_agents.sampling import Episodes
from mjls_gym.arrays import Array

# What remains of a cost counts as negligible once it is less than this share.
_NEGLIGIBLE = 0.1
# A cost that grows by this factor in a quarter of a trial does not do so by chance.
_PLAIN_GROWTH = 3.0
# A rise in cost below the first share is round-off. One above the second is never let pass.
_LEAST_RISE, _MOST_RISE = 1e-4, 0.25


@dataclass(frozen=True)
class Trial:
    """The episodes, valued by `critic` and at its discount."""

    episodes: Episodes
    critic: Critic

    @property
    def discounts(self) -> Array:
        return np.asarray(self.critic.discount ** np.arange(len(self.episodes.costs) + 1))

    def duration(self, *, levels_off: bool = False) -> int:
        """The steps in which all but a negligible share of the cost is paid; at most the trial's.

        If the stage cost `levels_off`, what it adds after the episodes counts too. The cost within
        them alone would hide a noise floor that is low but lasts long.
        """
        stages = abs(self.episodes.costs).mean(axis=1, dtype=float)
        steps, gamma = len(stages), self.critic.discount
        paid = np.cumsum(self.discounts[:-1] * stages)
        total = paid[-1]
        if levels_off:
            future = gamma**steps / (1 - gamma) if gamma < 1 else steps
            total += future * stages[-max(steps // 4, 1) :].mean()
        return min(int(np.searchsorted(paid, (1 - _NEGLIGIBLE) * total)) + 1, steps)

    def step_cost(self) -> float:
        """The usual cost of a step, over that duration."""
        discounts = self.discounts[: self.duration()]
        paid = discounts @ abs(self.episodes.costs[: len(discounts)])
        return float(paid.mean() / discounts.sum())

    def returns(self) -> Array:
        """(N,), each episode's cost, with the critic's value of the state in which it ended."""
        episodes, discounts = self.episodes, self.discounts
        end = episodes.lengths, np.arange(len(episodes.lengths))
        rest = np.maximum(self.critic.values(episodes.states[end], episodes.modes[end]), 0)
        return np.asarray(discounts[:-1] @ episodes.costs + discounts[end[0]] * rest)

    def costs(self, gamma: float, weights: Array, suspected: bool) -> Array:
        """The cost at `gamma` for each row of `weights` on the episodes, with no use of the critic.

        The last two quarters of the episodes tell how the cost goes on: it dies away at their rate,
        or noise holds it steady, or it grows and is infinite. Noise can look like slight growth, so
        that counts only for gains that a critic has `suspected` of being unstable.
        """
        steps = len(self.episodes.costs)
        paid = weights @ (self.episodes.costs.T * gamma ** np.arange(steps))
        quarter, total = max(steps // 4, 1), paid.sum(axis=1)
        last = paid[:, -quarter:].sum(axis=1)
        rate = ratio(last, paid[:, -2 * quarter : -quarter].sum(axis=1))
        lasting, steady = last > _NEGLIGIBLE * total, min(gamma, LARGEST_DISCOUNT) ** quarter
        grows = lasting & (rate >= (1 if suspected else _PLAIN_GROWTH))
        rate = np.where(lasting, steady, rate.clip(max=min(steady, 1 - _NEGLIGIBLE)))
        return np.where(
            grows | self.episodes.diverged.any(), np.inf, total + last * rate / (1 - rate)
        )

    def chi(self) -> Array:
        """(modes, states, states), the mean of Σ γᵗ x xᵀ 1(mode)."""
        x = self.episodes.states[:-1] * np.sqrt(self.discounts[:-1, None, None])
        modes = np.where(self.episodes.recorded, self.episodes.modes[:-1], -1)
        blocks = (x[modes == mode] for mode in range(len(self.critic.groups)))
        return np.array([block.T @ block / x.shape[1] for block in blocks])

    def worse_than(self, other: Trial, standard_errors: float) -> bool:
        """Whether the cost rose by more than so many errors. Both trials ran on one seed."""
        if self.episodes.diverged.sum() != other.episodes.diverged.sum():
            return bool(self.episodes.diverged.sum() > other.episodes.diverged.sum())
        before = other.returns()
        rise, cost = self.returns() - before, abs(before.mean())
        chance = standard_errors * rise.std() / np.sqrt(max(len(rise) - 1, 1))
        return not rise.mean() <= np.clip(chance, _LEAST_RISE * cost, _MOST_RISE * cost)

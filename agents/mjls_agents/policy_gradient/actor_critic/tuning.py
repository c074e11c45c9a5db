"""How the sizes of an iteration and the exploration follow from the data.

Every choice is a ratio of measured quantities, so none depends on units.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from mjls_agents.policy_gradient.actor_critic.batch import Batch, enough_visits, ratio
from mjls_agents.policy_gradient.actor_critic.critic import MARGIN, steps_for_full
from mjls_agents.policy_gradient.actor_critic.natural_gradient import Advantage, fit_advantage
from mjls_agents.policy_gradient.actor_critic.trials import Trial
from mjls_agents.policy_gradient.advantages import FROM_RETURNS
from mjls_agents.policy_gradient.settings import Settings
from mjls_agents.sampling import Sampler, Spaces
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array, count

_GROWTH = 0.1  # An iteration's share of the steps so far.
# A trial's steps over the batch's; there are two. Structured gains also take χ from one.
_TRIAL_SHARE, _STRUCTURED_TRIAL_SHARE = 0.125, 0.5
_LEAST_EPISODES = 10
_MOST_AT_FIRST = 5000  # So that a first iteration fits in 10,000 steps, if any can.
_PIECE_NUMBERS = 20_000_000  # A batch is fitted in pieces of this size, which bounds memory.
_NEGLIGIBLE = 2e-4  # A mode with a smaller share of the steps is not waited for.
# What exploring may add to the cost of a step. A full critic explains it; to another it is noise.
_PRICE_FULL, _PRICE_FALLBACK = 4.0, 0.5


@dataclass(frozen=True)
class Tuning:
    """What one iteration hands to the next.

    Attributes:
        sigma: (modes, inputs), the exploration.
        jumps: (modes, modes), how often the second has followed the first.
        last_step: (modes, inputs, states), the full step last proposed.
        taken: (modes,), the share of it that was taken, if from gains that were seen to be stable.
        trust: (modes,), the largest share of a full step to take.
        doubt: (modes,), how many more batches must show the gains to be stable with that mode.
        horizon: The length of episode that the data ask for.
        trial_horizon: The same for trials.
        margin: For the next critic, should the gains be unstable.
    """

    sigma: Array
    jumps: Array
    last_step: Array
    taken: Array
    trust: Array
    doubt: Array
    horizon: int = 4
    trial_horizon: int = 6
    margin: float = MARGIN

    @property
    def doubted(self) -> bool:
        """Whether the gains were seen to be unstable, and have not been shown stable since."""
        return bool(self.doubt[frequented(self.jumps)].any() or self.doubt.all())

    @classmethod
    def first(cls, spaces: Spaces, given: Settings) -> Tuning:
        """The action box is a first guess at σ, and nothing more."""
        n, k, _ = shape = spaces.gains_shape
        sigma = np.full((n, k), given.sigma or 0.3 * np.asarray(spaces.action_scale))
        return cls(sigma, np.zeros((n, n)), np.zeros(shape), np.zeros(n), np.ones(n), np.zeros(n))

    def restored(self, state: dict[str, Any]) -> Tuning:
        """The saved `state`, checked against the shapes of this one."""
        values: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, int):
                values[name] = count(name, state[name])
            else:
                values[name] = checked_saved_array(np.asarray(value), name, state)[()]
        return Tuning(**values)


@dataclass(frozen=True)
class Plan:
    """The sizes of an iteration."""

    episodes: int
    horizon: int
    pieces: int
    trial_episodes: int
    trial_horizon: int


def plan(sampler: Sampler, given: Settings, tuning: Tuning, steps: int, structured: bool) -> Plan:
    """The next iteration, after `steps` steps so far."""
    n, k, d = sampler.spaces.gains_shape
    needed = max(n * enough_visits(d), min(steps_for_full(n, d, k), _MOST_AT_FIRST))
    share = _STRUCTURED_TRIAL_SHARE if structured else _TRIAL_SHARE
    grown = int(_GROWTH * steps / (1 + 2 * share))
    size = max(300, 3 * needed // 2, grown)
    if tuning.doubted:
        # Any mode may be the unstable one, so even the rare ones must be fitted.
        rarest = _shares(tuning.jumps)[frequented(tuning.jumps)].min(initial=1.0)
        size = max(size, min(int(2 * needed / n / rarest), steps // 5))
    least = max(_LEAST_EPISODES, sampler.width)
    horizon = min(tuning.horizon, max(size // least, 4))
    if given.batch_size:
        horizon = max(tuning.horizon, 2 * needed // given.batch_size)
    horizon = sampler.horizon(given.horizon or horizon)
    episodes = given.batch_size or max(size // horizon, _LEAST_EPISODES)
    piece = _PIECE_NUMBERS // (d + 2 * k + 20)
    batch = episodes * horizon
    trial = int(min(max(_TRIAL_SHARE * batch, share * min(batch, max(grown, 1000))), piece / 2))
    length = sampler.horizon(min(tuning.trial_horizon, max(trial // least, 6)))
    pieces = min(-(-batch // piece), -(-episodes // sampler.width))
    return Plan(episodes, horizon, pieces, max(trial // length, _LEAST_EPISODES), length)


def frequented(jumps: Array) -> Array:
    """(modes,), true where a mode has had more than a negligible share of the steps."""
    return _shares(jumps) > _NEGLIGIBLE


def next_horizon(given: Settings, done: Plan, trial: Trial, starts: Array, complete: bool) -> int:
    """Long enough for most of the cost, and to reach every mode; no longer.

    `starts` counts the episodes that began in each mode. `complete` is true of a full critic.
    """
    horizon = max(4, trial.duration(0.9))
    if starts.min() < 0.1 * starts.mean():
        horizon = max(horizon, min(2 * len(starts) + 16, isqrt(done.episodes * done.horizon)))
    # What a critic cannot tell of the future has to be sampled.
    horizon *= 4 if given.advantage in FROM_RETURNS else 1 if complete else 2
    if trial.critic.radius > 1:
        horizon = min(horizon, max(4, trial.escape(horizon)))
    return horizon


def next_trial_horizon(done: Plan, trial: Trial) -> int:
    """Room for nearly all of the cost, and more while that fills the room."""
    return max(6, min(3 * trial.duration(0.99) // 2 + 2, 2 * done.trial_horizon))


def next_margin(margin: float, batch: Batch, fit: Advantage) -> float:
    """Where control is dear, only a discount very near the limit makes it worth stabilising.

    So the margin narrows until the future has a larger part in H than the cost of the input has.
    """
    fits = fit, fit_advantage(batch, batch.episodes.costs)
    whole, now = (np.einsum("maa,m->", one.H[0], one.visits) for one in fits)
    factor = 1 / 4 if whole < 2 * now else 4 if whole > 20 * now else 1
    return float(np.clip(factor * margin, 1e-12, MARGIN))


def next_sigma(sigma: Array, fit: Advantage, trial: Trial, decay: float) -> Array:
    """Move σ to where exploring costs about as much as a step does, as far as the data are sure."""
    fitted, step_cost, k = fit.visits > 0, trial.step_cost(), sigma.shape[1]
    if not fitted.any() or not step_cost > 0:
        return sigma
    price = np.einsum("maa->ma", fit.H[0, fitted])
    error = 2 * np.sqrt(2 * (fit.H[1:, fitted] ** 2).mean(axis=(0, 3)))
    # Under a full critic the errors are the plant's own noise, which more exploration drowns.
    usual = _PRICE_FULL * step_cost / k
    noise_dominated_cost = np.clip(3 * k**0.5 * error, usual, 100 * usual)
    full = trial.critic.full[fitted, None]
    wanted = np.where(full, noise_dominated_cost, _PRICE_FALLBACK * step_cost / k) * decay**2
    # The mean price is known far better than each one, so it is heeded first.
    overall = (price / wanted).mean() - (error / wanted).mean() / price.size**0.5
    believed = np.clip(wanted * max(1.0, overall), price - error, np.maximum(price, 0) + error)
    sigma = sigma.copy()
    sigma[fitted] /= np.sqrt(np.maximum(believed / wanted, 0.01))
    sigma[~fitted] = sigma[fitted].min(axis=0)
    return sigma


def _shares(jumps: Array) -> Array:
    return ratio(jumps.sum(axis=1), jumps.sum())

"""What the two actor-critics share: the size of a batch, the exploration, and the final verdict."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mjls_agents.gain_learner import GainLearner
from mjls_agents.identification.misfit import FitCheck
from mjls_agents.identification.transitions import from_episodes, previous_steps
from mjls_agents.learner import LearningError
from mjls_agents.policy_gradient.actor_critic.batch import excerpt
from mjls_agents.policy_gradient.actor_critic.verdict import Costs, judge
from mjls_agents.policy_gradient.settings import Settings
from mjls_agents.sampling import Episodes, Sampler
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array, count
from mjls_gym.structure import Structure

# An iteration takes this share of the steps so far, so no schedule depends on the budget.
GROWTH = 0.1
# A smaller batch would not be worth the fit, and a shorter episode not the reset.
LEAST_STEPS, SHORTEST_HORIZON = 200, 4
# Episodes end after this many steps, if the environment sets no lower limit.
_LONGEST_HORIZON = 1000
# A batch is sampled and fitted in pieces of this many numbers, which bounds memory.
_PIECE_NUMBERS = 20_000_000
# The fit is tested on this many steps of a piece, which is far cheaper than learning from it.
_TESTED_STEPS = 5000
# The first σ is this share of the action box. It is only a guess, which the data then correct.
_FIRST_SIGMA = 0.3
# On a plant that clips, σ is at most this share of the box, so that few actions are clipped.
_CLIPPED_SIGMA = 0.5
# σ grows by at most this factor in an iteration, since the curvature that sets it is noisy.
_SIGMA_CHANGE = 10.0
# σ stays in this range, also for an input that costs nothing and does nothing.
_SIGMA_RANGE = (1e-30, 1e30)
# `sigma_decay` lowers σ to this share at most. Less would be lost in the round-off of the fit.
_LEAST_DECAY = 1e-6
# An episode has escaped when its state has grown by this factor over its first steps.
_ESCAPE_GROWTH = 100.0


class ActorCritic(ABC):
    """The update of `NPG`, or with a `structure` of `ProjectedPG`, when no step size is given.

    Attributes:
        sigma: (modes, inputs), the exploration.
    """

    def __init__(self, sampler: Sampler, given: Settings, structure: Structure | None) -> None:
        self._sampler, self._given, self._structure = sampler, given, structure
        shape, guess = sampler.spaces.gains_shape, np.asarray(sampler.spaces.action_scale)
        self.sigma: Array = np.full(shape[:2], given.sigma or _FIRST_SIGMA * guess)
        self._start_gains: Array = np.zeros(shape)
        self._fit_check = FitCheck(sampler.spaces)
        self._horizon = SHORTEST_HORIZON  # The length of episode that the data ask for.

    @abstractmethod
    def next_steps(self, agent: GainLearner) -> int:
        """The most steps that the next iteration takes."""

    @abstractmethod
    def _iterate(self, agent: GainLearner, rng: np.random.Generator) -> dict[str, Any]:
        """Sample, update the agent's gains and steps, and return the entry for `history`."""

    @abstractmethod
    def _costs(self, agent: GainLearner) -> tuple[Costs, Costs, float] | None:
        """What `judge` needs to know of the gains and the start, or None without enough data."""

    def iterate(self, agent: GainLearner, rng: np.random.Generator) -> dict[str, Any]:
        if not agent.history:
            self._start_gains = agent.gains.copy()
        return self._iterate(agent, rng)

    def _piece_steps(self) -> int:
        """The steps that fit in memory at once. Each takes about twenty numbers of workspace."""
        _, k, d = self._sampler.spaces.gains_shape
        return _PIECE_NUMBERS // (d + 2 * k + 20)

    def _explore(
        self,
        agent: GainLearner,
        sigma: Array,
        episodes: int,
        horizon: int,
        rng: np.random.Generator,
    ) -> Iterator[Episodes]:
        """A batch in pieces, each of which is counted in the agent's steps."""
        width = self._sampler.width
        rounds = -(-episodes // width)
        pieces = min(-(-episodes * horizon // self._piece_steps()), rounds)
        for piece in range(pieces):
            batch = self._sampler.collect(
                agent.gains, sigma, episodes=(rounds + piece) // pieces * width, horizon=horizon,
                rng=rng, dtype=self._given.dtype,
            )  # fmt: skip
            agent.num_timesteps += batch.steps
            if batch.steps > 2 * batch.lengths.sum() and self._given.sigma is None:
                # Most episodes passed the state limit in their first step, so σ is far too large.
                self.sigma = np.maximum(sigma / _SIGMA_CHANGE**3, _SIGMA_RANGE[0])
            yield self._as_applied(batch, sigma)

    def _as_applied(self, batch: Episodes, sigma: Array) -> Episodes:
        """Test the batch's fit. If the plant clips actions, put the clipped ones in their place."""
        tested = excerpt(batch, _TESTED_STEPS)
        if self._fit_check.test(from_episodes(tested), previous_steps(tested)):
            self._forget()
        bounds = self._sampler.spaces.action_bounds
        if bounds is None or not self._fit_check.clips:
            return batch
        actions = batch.actions.clip(*bounds)
        draws = batch.draws + (actions - batch.actions) / sigma[batch.modes[:-1]]
        return replace(batch, actions=actions, draws=draws)

    def _forget(self) -> None:  # noqa: B027
        """Drop what was learned from earlier batches."""

    def _tune_sigma(self, agent: GainLearner, H: Array, fitted: Array, price: float) -> None:
        """Move σ to where exploring for one step adds `price` to the cost, whatever the units.

        `H` is (modes, inputs), the diagonal of the curvature. Modes not `fitted` get the least σ.
        """
        decay = max((self._given.sigma_decay or 1.0) ** (len(agent.history) + 1), _LEAST_DECAY)
        if self._given.sigma is not None:
            self.sigma = np.full(H.shape, self._given.sigma * decay)
        elif fitted.any() and price > 0:
            excess = np.sqrt(abs(H) * self.sigma**2 * H.shape[1] / price) / decay
            # A fit that is known to be wrong could ask for more exploration without end.
            most_growth = 1.0 if self._fit_check.misfits else _SIGMA_CHANGE
            sigma = self.sigma / excess.clip(min=1 / most_growth)
            if self._fit_check.clips:
                sigma = np.minimum(sigma, _CLIPPED_SIGMA * self._sampler.spaces.action_scale)
            sigma[~fitted] = sigma[fitted].min(axis=0)
            self.sigma = sigma.clip(*_SIGMA_RANGE)

    def finish(self, agent: GainLearner) -> list[str]:
        """Estimate the costs, raise if the gains are unstable, and return any other doubts."""
        costs, misfits = self._costs(agent), self._fit_check.notes()
        try:
            doubts = judge(agent, self._start_gains, *costs) if costs else []
        except LearningError as error:
            raise LearningError(" ".join([*misfits, str(error)])) from None
        return misfits + doubts + self._fit_check.saturation_notes(agent)

    def state(self) -> dict[str, Any]:
        state = {"sigma": self.sigma, "horizon": self._horizon, "start_gains": self._start_gains}
        return state | self._fit_check.state()

    def restore(self, state: dict[str, Any], gains: Array) -> None:
        """A file of version 1 holds no start, so the `gains` that it had reached stand in."""
        self.sigma = checked_saved_array(self.sigma, "sigma", state)
        self._fit_check.restore(state)
        self._horizon = count("horizon", state["horizon"])
        state = {"start_gains": gains} | state
        self._start_gains = checked_saved_array(gains, "start_gains", state)


def escape_time(episodes: Episodes, units: Array) -> int:
    """The longest episode worth running. Once most states have escaped, little is learned."""
    sizes = np.where(episodes.recorded, abs(episodes.states[1:] / units).max(axis=2), np.inf)
    usual = np.median(sizes, axis=1)
    escaped = np.flatnonzero(usual > _ESCAPE_GROWTH * usual[:SHORTEST_HORIZON].max())
    return int(escaped[0]) if len(escaped) else _LONGEST_HORIZON

"""Cost estimates for the paper's update, from a critic that only looks on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

from mjls_agents.estimates import CostEstimate
from mjls_agents.gain_learner import GainLearner
from mjls_agents.identification.misfit import FitCheck
from mjls_agents.identification.transitions import from_episodes, previous_steps
from mjls_agents.policy_gradient.actor_critic.base import SHORTEST_HORIZON
from mjls_agents.policy_gradient.actor_critic.batch import excerpt
from mjls_agents.policy_gradient.actor_critic.replay import resampled_costs, resampled_fits
from mjls_agents.policy_gradient.actor_critic.replay_critic import ReplayCritic, fits_in_memory
from mjls_agents.sampling import Episodes, Spaces
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array

# The critic sees this many steps of a batch, and only in iterations 0, 1, 4, 9 and so on. More
# would take longer than Algorithm 1 itself.
_STEPS = 4000
# Even so a fit takes as long as several iterations, so samples wait until a result is asked for.
# To bound their memory, at most this many do: those of the first thousand iterations.
_MOST_WAITING = 32


class CostMonitor:
    """It draws none of the agent's random numbers. It gives no estimate for a system too large
    for its critic, one that saturates or is otherwise not linear-quadratic, or one with a hidden
    mode, a detector or measured outputs.
    """

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._fit_check = spaces, FitCheck(spaces)
        self._critic = self._new_critic()
        self._start_gains: Array = np.zeros(spaces.gains_shape)
        self._final_gains = self._start_gains
        self._waiting: list[Episodes] = []

    @property
    def delayed(self) -> bool:
        """Whether the mode is reported one step late, as declared or as the steps show."""
        self._catch_up()
        return self._fit_check.delayed

    def _new_critic(self) -> ReplayCritic | None:
        served = self._spaces.reports_markov_state and fits_in_memory(self._spaces)
        return ReplayCritic(self._spaces, self._fit_check.delayed) if served else None

    def sampler(self, agent: GainLearner) -> Callable[[Episodes], Episodes] | None:
        """What to keep of the next batch: in turn a few whole episodes, and the start of many."""
        if not agent.history:
            self._start_gains = agent.gains.copy()
        if not self._critic or isqrt(len(agent.history)) ** 2 != len(agent.history):
            return None
        horizon = None if len(agent.history) % 2 else SHORTEST_HORIZON
        return partial(excerpt, steps=_STEPS, horizon=horizon)

    def add(self, sample: Episodes | None) -> None:
        if sample:
            self._waiting.append(sample)
        if len(self._waiting) > _MOST_WAITING:
            self._catch_up()

    def _catch_up(self) -> None:
        """Give the critic the samples that are waiting."""
        while self._critic and self._waiting:
            sample = self._waiting.pop(0)
            if self._fit_check.test(from_episodes(sample), previous_steps(sample)):
                self._critic = ReplayCritic(self._spaces, self._fit_check.delayed)
            self._critic.add(sample)

    def finish(self, agent: GainLearner) -> None:
        """Keep the gains that `learn` ends on, since a user may change the agent's own."""
        self._final_gains = agent.gains.copy()

    def estimate(self, agent: GainLearner, *, of_start: bool) -> CostEstimate | None:
        """The cost of the gains that `learn` ended on, or of those that the agent began with."""
        self._catch_up()
        linear = not (self._fit_check.clips or self._fit_check.misfits)
        if not (self._critic and linear and (fits := resampled_fits(self._critic, agent))):
            return None
        gains = self._start_gains if of_start else self._final_gains
        return resampled_costs(fits, gains, agent.gamma)[0].estimate()

    def state(self) -> dict[str, Any]:
        self._catch_up()
        state = {"start_gains": self._start_gains, "critic": self._critic and self._critic.state()}
        return state | self._fit_check.state()

    def restore(self, state: dict[str, Any], gains: Array) -> None:
        """A file of version 1 holds no critic and no start, for which its `gains` stand in."""
        self._start_gains = checked_saved_array(
            gains, "start_gains", {"start_gains": gains} | state
        )
        self._fit_check.restore(state)
        self._critic = self._new_critic()
        if self._critic and "start_gains" in state:
            self._critic.restore(state["critic"])

"""What `learn` says of its gains as it ends: their cost, and whether they are fit to use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mjls_agents.estimates import CostEstimate
from mjls_agents.gain_learner import GainLearner
from mjls_agents.learner import LearningError
from mjls_agents.policy_gradient.settings import UNSTABLE_START_ADVICE
from mjls_gym.arrays import Array

# With this many resamplings of the data, the second from each end bounds a 95 % interval.
RESAMPLINGS = 79
# Gains are not returned if they may cost more than this multiple of what the start costs.
_CLEARLY_WORSE = 1.05
# Gains are refused if they are unstable in more than this share of the resamplings.
_MOST_UNSTABLE = 0.2


@dataclass(frozen=True)
class Costs:
    """What some gains cost. Each array holds the estimate, and then its resamplings.

    Attributes:
        unstable: True where the gains are unstable. At γ = 1, noise too makes a cost infinite.
        near_limit: Whether the gains are within the error of the data from being unstable.
        complete: Whether the data cover every mode. If not, there is no upper bound.
        least: A lower bound, for when every resampling is infinite. A chain of integrators has a
            huge but finite cost, and the slightest error in its fit makes it look unstable.
    """

    costs: Array
    unstable: Array
    near_limit: bool = False
    complete: bool = True
    least: float = 0.0

    @property
    def refused(self) -> bool:
        return bool(self.unstable[0] or self.unstable.mean() > _MOST_UNSTABLE)

    def estimate(self) -> CostEstimate:
        cost, ordered = max(float(self.costs[0]), 0.0), np.sort(self.costs[1:]).clip(min=0)
        low, high = float(ordered[1]), float(ordered[-2]) if self.complete else np.inf
        low = low if np.isfinite(low) else max(self.least, 0.0)
        return CostEstimate(cost, (min(low, cost), max(high, cost)))


def judge(
    agent: GainLearner, start_gains: Array, end: Costs, start: Costs, worst_ratio: float
) -> list[str]:
    """Set the agent's estimates, go back to the start if that is safer, and return any doubts.

    `worst_ratio` bounds the cost of the agent's gains over that of the start.
    """
    doubts, steps = [], f"{agent.num_timesteps:,} steps"
    risky = end.refused or worst_ratio > _CLEARLY_WORSE
    if risky and not start.refused and (agent.gains != start_gains).any():
        agent.gains, end = start_gains.copy(), start
        doubts.append(
            f"{steps} gave no gains that are surely stable and as good as the start, so the "
            "start's gains are kept. Give more steps."
        )
    agent.estimated_cost, agent.estimated_start_cost = end.estimate(), start.estimate()
    if end.refused:
        cause = "The data cannot tell whether the start is stable or unstable"
        if start.unstable.all():
            cause = "The start is unstable, as far as the data show"
        raise LearningError(
            f"{cause}, and {steps} gave no gains shown to be stable. Learn for longer, "
            f"{UNSTABLE_START_ADVICE}. It may also be that no gains stabilise this plant."
        )
    if end.unstable.any() or end.near_limit:
        doubts.append(f"The gains may be unstable: {steps} are too few to tell. Give more steps.")
    return doubts

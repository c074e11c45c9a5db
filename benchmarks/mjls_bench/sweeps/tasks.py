"""A task: one environment of a sweep, opened, solved and checked before any agent trains on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

import mjls_gym
from mjls_bench.execution.jobs import digest, to_json
from mjls_bench.sweeps.problems import open_problem
from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.atomic import StrPath

# The optimal controller runs this long to show its largest action, which takes some milliseconds.
_TRIAL_EPISODES, _TRIAL_STEPS = 64, 200


class Task:
    """The environment with this id or path, and with `settings` as for `open_problem`.

    Attributes:
        env_id, keywords: `gym.make(env_id, **keywords)` builds it.
        own_system: The system if a file gave it, or None if the id does. Jobs carry it to workers.
        identity: The id and the keywords as JSON. The user's own system counts by a digest of its
            content, so that renaming its file keeps the stored runs, and editing it does not.
        tags: What a report says about the environment.
    """

    def __init__(self, name: str, id_or_path: StrPath, settings: Mapping[str, Any]) -> None:
        self.name = name
        problem = open_problem(id_or_path, **settings)
        self.env_id, self.keywords, self.system = problem.env_id, problem.keywords, problem.system
        self.identity = {"id": self.env_id, **self.keywords}
        self.own_system = None
        if self.keywords.get("system") is not None:
            # The environment's system has settings such as `noise` applied; the file's has not.
            self.own_system = self.keywords["system"] = self.system
            self.identity["system"] = digest(to_json(self.system.to_dict()).encode())
        optimum = mjls_gym.solve(self.system)
        if not 0 < optimum.cost < math.inf:
            raise ValueError(
                f"{name}: the optimal cost is {optimum.cost:g}, so a gap in percent has no "
                "meaning. It needs γ below 1 if there is noise, and a start that costs something."
            )
        zero_gain_cost = mjls_gym.cost(self.system, np.zeros_like(optimum.gains))
        limit = problem.env.get_wrapper_attr("action_limit")
        warning = None
        if (largest := self._largest_action(optimum.gains)) > limit:
            warning = (
                f"the optimal controller uses actions up to {largest:.3g}, and the action box "
                f"ends at {limit:.3g}. Agents that clip to the box, as SB3's do, cannot reach the "
                f"optimum. Widen it with {argument('action_limit', float(f'{2 * largest:.2g}'))}."
            )
            warnings.warn(f"{name}: {warning}", stacklevel=3)
        self.tags = {
            "environment": name,
            "optimal_cost": optimum.cost,
            "zero_gain_cost": zero_gain_cost if math.isfinite(zero_gain_cost) else None,
            "warning": warning,
        }

    def _largest_action(self, gains: Array) -> float:
        keywords: dict[str, Any] = self.keywords | {"observation": "dict"}
        env = gym.make_vec(self.env_id, _TRIAL_EPISODES, **keywords)
        observation, _ = env.reset(seed=0)
        largest = 0.0
        for _ in range(_TRIAL_STEPS):
            actions = -np.einsum("nkd,nd->nk", gains[observation["mode"]], observation["x"])
            largest = max(largest, abs(actions).max())
            observation, *_ = env.step(actions)
        return largest

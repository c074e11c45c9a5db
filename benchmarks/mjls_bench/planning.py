"""From an environment and an agent to a job, finding mistakes before anything runs."""

from __future__ import annotations

import json
import math
import sys
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import mjls_gym
from mjls_agents import LearningError
from mjls_bench.agents import AGENTS, ENV_SETTINGS, SB3_PACKAGES, Agent
from mjls_bench.jobs import Job, digest, module_source, to_json
from mjls_bench.problems import open_problem
from mjls_bench.revisions import LEARNERS, inherited_learners, known_settings, present_revisions
from mjls_bench.training import build
from mjls_gym.atomic import StrPath

TRAIN = "mjls_bench.training:train"


class Problem:
    """An environment of a sweep, solved. A system from a file is identified by its content."""

    def __init__(self, name: str, id_or_path: StrPath, settings: Mapping[str, Any]) -> None:
        self.name = name
        opened = open_problem(id_or_path, **settings)
        self.env_id, self.keywords, self.system = opened.env_id, opened.keywords, opened.system
        self.identity = {"id": self.env_id, **self.keywords}
        self.travelling_system = self.keywords.get("system")
        if self.travelling_system is not None:
            self.travelling_system = self.keywords["system"] = self.system
            self.identity["system"] = digest(to_json(self.system.to_dict()).encode())
        optimum = mjls_gym.solve(self.system)
        if not 0 < optimum.cost < math.inf:
            raise ValueError(
                f"{name}: the optimal cost is {optimum.cost:g}, so a gap in percent has no "
                "meaning. It needs γ below 1 if there is noise, and a start that costs something."
            )
        zero = mjls_gym.cost(self.system, np.zeros_like(optimum.gains))
        self.tags = {
            "environment": name,
            "optimal_cost": optimum.cost,
            "zero_gain_cost": zero if math.isfinite(zero) else None,
            "warning": self._action_box_warning(
                optimum.gains, opened.env.get_wrapper_attr("action_limit")
            ),
        }
        if self.tags["warning"]:
            warnings.warn(f"{name}: {self.tags['warning']}", stacklevel=3)

    def _action_box_warning(self, gains: Any, limit: float) -> str | None:
        """Run the optimal controller, to see whether the action box would cut it off."""
        keywords: dict[str, Any] = self.keywords | {"observation": "dict"}
        env = gym.make_vec(self.env_id, 64, **keywords)
        observation, _ = env.reset(seed=0)
        largest = 0.0
        for _ in range(200):
            actions = -np.einsum("nkd,nd->nk", gains[observation["mode"]], observation["x"])
            largest = max(largest, abs(actions).max())
            observation, *_ = env.step(actions)
        if largest <= limit:
            return None
        return (
            f"the optimal controller uses actions up to {largest:.3g}, and the action box "
            f"ends at {limit:.3g}. Agents that clip to the box, as SB3's do, cannot reach "
            f"the optimum. Set action_limit (--action-limit) to about {2 * largest:.2g}."
        )


def plan(problem: Problem, name: str, agent: Agent, steps: int, episodes: int | None) -> Job:
    """The job that trains `agent` on `problem`, for seed 0."""
    # A job is given its settings as JSON returns them, so those are the ones to try.
    agent = replace(agent, settings=json.loads(to_json(agent.settings)))
    _try_settings(problem, name, agent)
    # Regrets have heavy tails; many states average them out, and make an episode dear.
    episodes = episodes or min(1000, max(100, 10_000 // problem.system.n_states))
    identity = {"factory": agent.factory, "settings": agent.settings}
    source = _source(agent)
    if source is not None:
        identity["source"] = digest(source)
    optimum = _constrained_optimum(problem.system, agent)
    return Job(
        TRAIN,
        {
            "environment": problem.identity,
            "agent": identity,
            "steps": steps,
            "episodes": episodes,
            "revisions": present_revisions(_learners_used(agent, source), known_settings(identity)),
        },
        seed=0,
        payload={"system": problem.travelling_system, "optimum": optimum, "source": source},
        label=f"{name} on {problem.name}",
        tags=problem.tags
        | {
            "agent": name,
            "kind": agent.kind,
            "own_budget": agent.steps is not None,
            "constrained_cost": None if optimum is None else optimum.cost,
        },
    )


def import_from(folder: Path, agents: Iterable[str] = ()) -> None:
    """Let "module:factory" name a module in `folder`, after those that can be found already.

    Warns if one of those hides the file of one of these `agents`.
    """
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
    for module in {agent.partition(":")[0] for agent in agents if ":" in agent}:
        file = folder / f"{module.replace('.', '/')}.py"
        if file.is_file() and module_source(module) != file.read_bytes():
            warnings.warn(
                f"{file} is not used, since another module called {module} is found first. "
                "Rename the file.",
                stacklevel=3,
            )


def _try_settings(problem: Problem, name: str, agent: Agent) -> None:
    """Build the agent once. A user's own factory is left alone: it may do anything."""

    def error_of(trial: Agent) -> Exception | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                build(trial, problem.env_id, problem.keywords, seed=0)
                if trial.kind == "sb3" and trial not in AGENTS.values():
                    _try_update(problem, trial)
        except Exception as error:
            return error
        return None

    if agent.kind == "custom":
        shape = {key: value for key, value in agent.settings.items() if key in ENV_SETTINGS}
        try:
            gym.make(problem.env_id, **(problem.keywords | shape))
        except (ValueError, TypeError, AssertionError) as error:
            raise ValueError(f"{name} on {problem.name}: {error}") from error
    elif mistake := error_of(agent):
        # A learner that refuses the system whatever its settings has an outcome, not a mistake.
        if agent.kind == "learner" and str(error_of(replace(agent, settings={}))) == str(mistake):
            return
        raise ValueError(f"{name} on {problem.name}: {mistake}") from mistake


def _try_update(problem: Problem, agent: Agent) -> None:
    """Make one small update, since SB3 does not look at many of its settings before that."""
    from mjls_bench import baselines

    if not agent.factory.startswith(SB3_PACKAGES):
        return  # A user's subclass may rely on sizes that the trial would change.
    with tempfile.TemporaryDirectory() as logs, suppress(LearningError):
        small = replace(agent, settings=baselines.trial_settings(agent, logs))
        baselines.learn(build(small, problem.env_id, problem.keywords, seed=0), 1)


def _learners_used(agent: Agent, source: bytes | None) -> list[str]:
    """Those of this project's learners that the agent is, or that the user's file names."""
    if agent.kind == "learner":
        return inherited_learners(agent.load())
    return [name for name in LEARNERS if name.encode() in (source or b"")]


def _source(agent: Agent) -> bytes | None:
    """The file of a user's factory. It is part of the run's identity, and travels with the job."""
    module = agent.factory.partition(":")[0]
    if module == "__main__":
        raise ValueError(
            f"{agent.factory}: workers cannot import the main script. Move the factory to a file "
            "of its own, and name it as module:factory."
        )
    if module.split(".")[0] in {known.factory.partition(":")[0] for known in AGENTS.values()}:
        return None
    return module_source(module)


def _constrained_optimum(system: mjls_gym.JumpSystem, agent: Agent) -> Any:
    """The best gains found under the constraint that `agent` keeps to, if it has one."""
    if agent.kind != "learner" or "ProjectedPG" not in [c.__name__ for c in agent.load().__mro__]:
        return None
    mask = agent.settings.get("mask")
    mask = system.gain_mask if mask is None else mask
    shared = bool(agent.settings.get("shared"))
    if mask is None and not shared:
        return None
    return mjls_gym.solve_structured(system, mask=mask, shared=shared)

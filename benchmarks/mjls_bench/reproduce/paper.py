"""The paper's settings, and training with them as a job.

The paper leaves out some of these; those come from its authors' program.
"""

from __future__ import annotations

import base64
import time
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

import mjls_gym
from mjls_agents import NPG, LearningError, ProjectedPG
from mjls_agents.policy_gradient.paper import estimate
from mjls_agents.sampling import make_sampler
from mjls_bench.adapters.revisions import check_revisions, inherited_learners, present_revisions
from mjls_bench.sweeps.agents import AGENTS
from mjls_gym.simulation.kernels.simd import UNROLL_AFTER
from mjls_gym.system import JumpSystem

_SMALL = AGENTS["npg-paper"].settings

HORIZON: int = _SMALL["horizon"]
ITERATIONS = 100
SIGMA_DECAY: float = _SMALL["sigma_decay"]


@dataclass(frozen=True)
class Example:
    """One of the paper's systems, with its learner, first step η·σ₀² and first noise σ₀."""

    env_id: str
    learner: type[NPG]
    step_size: float
    sigma: float

    @property
    def system(self) -> JumpSystem:
        env: Any = gym.make(self.env_id).unwrapped
        system: JumpSystem = env.system
        return system

    @property
    def revisions(self) -> dict[str, int]:
        return present_revisions(inherited_learners(self.learner), {"step_size": self.step_size})

    def agent(self, batch_size: int, *, done: int = 0, **settings: Any) -> NPG:
        """The learner, its schedules where they stand after `done` iterations."""
        return self.learner(
            gym.make(self.env_id),
            batch_size=batch_size,
            step_size=self.step_size * SIGMA_DECAY ** (2 * done),
            sigma=self.sigma * SIGMA_DECAY**done,
            sigma_decay=SIGMA_DECAY,
            horizon=HORIZON,
            advantage="baseline",
            **settings,
        )


EXAMPLES = {
    "small": Example("MJLS-small-v0", NPG, step_size=_SMALL["step_size"], sigma=_SMALL["sigma"]),
    "large": Example("MJLS-large-v0", NPG, step_size=1.25e-4, sigma=1.0),
    "structured": Example("MJLS-structured-v0", ProjectedPG, step_size=5e-7, sigma=0.5),
}


def train(
    *,
    example: str,
    batch_size: int,
    dtype: str,
    start: int,
    stop: int,
    every: int,
    seed: int,
    payload: str | None = None,
    revisions: dict[str, int] | None = None,
) -> dict[str, Any]:
    """Iterations `start` to `stop`, from the gains in `payload` or from zero.

    The paper's update remembers nothing but the gains, so a long run is a chain of such jobs.
    The result has the exact `costs` after `every` so many iterations, infinite once learning had
    to stop, and the last `gains` in the form that `payload` takes.
    """
    check_revisions(revisions, {"step_size": EXAMPLES[example].step_size})
    system = EXAMPLES[example].system
    stream = int(np.random.SeedSequence([seed, batch_size, start]).generate_state(1, np.uint64)[0])
    gains = None
    if payload is not None:
        gains = np.frombuffer(base64.b64decode(payload), "<f8")
        gains = gains.reshape(system.n_modes, system.n_inputs, system.n_states)
    agent = EXAMPLES[example].agent(
        batch_size, done=start, dtype=dtype, seed=stream, initial_gains=gains
    )
    costs = np.full((stop - start) // every, np.inf)
    try:
        for i in range(len(costs)):
            costs[i] = mjls_gym.cost(system, agent.learn(iterations=every).gains)
    except LearningError:
        pass
    return {"costs": costs, "gains": base64.b64encode(agent.gains.astype("<f8").tobytes()).decode()}


def seconds_per_step(example: str, dtype: str) -> float:
    """What a step of training costs one core here, from a short trial that also compiles it."""
    sampler, rng = make_sampler(gym.make(EXAMPLES[example].env_id)), np.random.default_rng(0)
    gains = np.zeros(sampler.spaces.gains_shape)
    batch = 512 if example == "large" else 256  # One chunk, so that this thread does all the work.
    # Small systems reach their speed only once their kernels are unrolled.
    warm_up = 1 if example == "large" else 1 + UNROLL_AFTER // (batch * HORIZON)
    for calls in (warm_up, 3):
        started = time.thread_time()
        for _ in range(calls):
            estimate(
                sampler, gains, 0.1, 0.99, episodes=batch, horizon=HORIZON, rng=rng, dtype=dtype
            )
    return (time.thread_time() - started) / (calls * batch * HORIZON)

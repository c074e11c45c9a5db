"""One training run of a comparison: the function that a sweep's jobs call."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym

import mjls_gym
from mjls_agents.learner import BudgetError, LearningError
from mjls_bench import custom
from mjls_bench.agents import ENV_SETTINGS, Agent
from mjls_bench.checkpoints import BudgetSpent, Curve, Meter, MeteredEnv, seed_globally
from mjls_bench.revisions import check_revisions, known_settings

# Keeps the episodes that score a policy apart from those it was trained on.
_EVALUATION_SEED = 2**32


def build(
    agent: Agent,
    env_id: str,
    keywords: Mapping[str, Any],
    seed: int,
    meter: Meter | None = None,
) -> Any:
    """The untrained agent, on `gym.make(env_id, **keywords)`, with `meter` counting its steps."""
    # A factory may write into what it is given, as SB3 does into `policy_kwargs`.
    settings = copy.deepcopy(agent.settings)
    keywords = {**keywords, **{key: settings.pop(key) for key in ENV_SETTINGS if key in settings}}
    if agent.kind == "sb3":
        from mjls_bench.baselines import build_model

        return build_model(agent.load(), env_id, keywords, seed, meter, **settings)
    env = gym.make(env_id, **keywords)
    if agent.kind == "custom":
        env.reset(seed=seed)
        env.action_space.seed(seed)
    return agent.load()(env if meter is None else MeteredEnv(env, meter), seed=seed, **settings)


def train(
    *,
    environment: dict[str, Any],
    agent: dict[str, Any],
    steps: int,
    episodes: int,
    seed: int,
    payload: dict[str, Any],
    revisions: dict[str, int] | None = None,
) -> dict[str, Any]:
    """The gap at each checkpoint, and the reason if the agent refused or stopped learning."""
    check_revisions(revisions, known_settings(agent))
    keywords = dict(environment)
    env_id = keywords.pop("id")
    if payload["system"] is not None:
        keywords["system"] = payload["system"]
    chosen = Agent(agent["factory"], agent["settings"])
    if payload["source"] is not None:
        custom.install(chosen.factory.partition(":")[0], payload["source"])
    env: Any = gym.make(env_id, **keywords).unwrapped

    # On the way, episodes cover 78 % of the discounted weight, and the rest is extrapolated.
    short = max(50, round(1.5 / max(1 - env.gamma, 3e-4)))

    def score(policy: Any, final: bool) -> float:
        # A barely stable policy would get the same warning at every checkpoint.
        with warnings.catch_warnings(action="ignore"):
            return mjls_gym.evaluate(
                env.system,
                policy,
                episodes=episodes,
                seed=_EVALUATION_SEED + seed,
                horizon=None if final else short,
                state_limit=env.state_limit,
                optimum=payload["optimum"],
            ).gap_percent

    def make(meter: Meter | None) -> Any:
        return build(chosen, env_id, keywords, seed, meter)

    kind = chosen.kind
    if kind == "sb3":
        from mjls_bench import baselines
    seed_globally(seed)
    curve = Curve(steps, score)
    with curve.clock.without_compilation():
        if kind == "learner":
            stopped = _train_learner(make, curve, steps)
        elif kind == "sb3":
            stopped = _train_metered(make, curve, steps, baselines.snapshot, baselines.learn)
        else:
            layout = chosen.settings.get("observation", env.observation)

            def snapshot(own: Any) -> tuple[Any, None]:
                return custom.policy_of(own, layout, env.system.n_modes), None

            stopped = _train_metered(make, curve, steps, snapshot, custom.learn)
    return {"checkpoints": curve.points, "stopped": stopped}


def _train_learner(make: Callable[[None], Any], curve: Curve, steps: int) -> str | None:
    """A learner counts its own steps: a wrapper would cost it the compiled rollouts."""
    try:
        learner = make(None)
    except (ValueError, LearningError) as refusal:
        curve.abandon(0)
        return str(refusal)

    def after_iteration(_: object = None) -> None:
        if learner.num_timesteps > steps:
            raise RuntimeError(f"The learner took {learner.num_timesteps} of {steps} steps.")
        curve.pass_to(learner.num_timesteps)
        curve.hold(learner.gains.copy(), learner.num_timesteps, version=object())

    curve.hold(learner.gains.copy(), 0, version=object())
    try:
        learner.learn(steps, callback=after_iteration)
    except (BudgetError, LearningError) as error:
        curve.pass_to(min(learner.num_timesteps, steps))
        curve.abandon(learner.num_timesteps)
        return str(error)
    after_iteration()
    curve.pass_to(math.inf)
    return None


def _train_metered(
    make: Callable[[Meter], Any],
    curve: Curve,
    steps: int,
    snapshot: Callable[[Any], tuple[Any, object]],
    learn: Callable[[Any, int], object],
) -> str | None:
    meter = Meter(curve)
    agent = make(meter)
    meter.current = lambda: snapshot(agent)
    try:
        with suppress(BudgetSpent):
            learn(agent, steps)
        meter.score_up_to(math.inf)
    except (BudgetError, LearningError) as error:
        curve.abandon(meter.steps)
        return str(error)
    if getattr(agent, "num_timesteps", 0) > 2 * meter.steps:
        raise RuntimeError(
            f"The agent counts {agent.num_timesteps} steps, but took {meter.steps} on the "
            "environment it was given. It must learn from that one, or from deep copies of it."
        )
    return None

"""The agents that a comparison can name."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

# Settings that shape the environment an agent is given, and those of the SB3 bridge.
ENV_SETTINGS = ("observation", "max_episode_steps")
SB3_SETTINGS = ("n_envs", "normalize")
SB3_PACKAGES = ("stable_baselines3", "sb3_contrib")

Kind = Literal["learner", "sb3", "custom"]


@dataclass(frozen=True)
class Agent:
    """How to build an agent: `factory(env, seed=seed, **settings)`.

    `factory` is "module:name". `steps` is a budget that is part of the agent's definition.
    """

    factory: str
    settings: dict[str, Any] = field(default_factory=dict)
    steps: int | None = None

    def load(self) -> Any:
        """The factory itself."""
        # Imported here, since `mjls --help` lists the agents and must start quickly.
        from mjls_bench.execution.jobs import import_object
        from mjls_gym.extras import require

        if self.factory.startswith(SB3_PACKAGES):
            require("sb3", f"The agent {self.factory}")
        return import_object(self.factory)

    @property
    def kind(self) -> Kind:
        return kind_of(self.load())


def kind_of(factory: object) -> Kind:
    """Whether this is a subclass of `Learner`, an SB3 algorithm, or neither."""
    bases = {f"{base.__module__}:{base.__name__}" for base in getattr(factory, "__mro__", ())}
    if "mjls_agents.learner:Learner" in bases:
        return "learner"
    return "sb3" if "stable_baselines3.common.base_class:BaseAlgorithm" in bases else "custom"


AGENTS = {
    "npg": Agent("mjls_agents:NPG"),
    "npg-paper": Agent(
        "mjls_agents:NPG",
        {
            "batch_size": 2500,
            "horizon": 500,
            "step_size": 0.01,
            "sigma": 0.5,
            "sigma_decay": 0.99,
            "advantage": "baseline",
        },
        steps=125_000_000,
    ),
    "projected-pg": Agent("mjls_agents:ProjectedPG"),
    "lspi": Agent("mjls_agents:LSPI"),
    "certainty-equivalence": Agent("mjls_agents:CertaintyEquivalence"),
    "ppo": Agent("stable_baselines3:PPO"),
    "a2c": Agent("stable_baselines3:A2C"),
    "sac": Agent("stable_baselines3:SAC"),
    "td3": Agent("stable_baselines3:TD3"),
    "ddpg": Agent("stable_baselines3:DDPG"),
    "trpo": Agent("sb3_contrib:TRPO"),
    "ars": Agent("sb3_contrib:ARS", {"policy": "LinearPolicy", "observation": "features"}),
    "ppo-linear": Agent("stable_baselines3:PPO", {"policy": "mjls_agents.sb3:ModeLinearPolicy"}),
    # The best of benchmarks/tuning.toml.
    "ppo-tuned": Agent(
        "stable_baselines3:PPO",
        {
            "normalize": True,
            "max_episode_steps": 25,
            "policy_kwargs": {"log_std_init": -1.0},
            "n_envs": 16,
            "n_steps": 128,
            "batch_size": 256,
            "gamma": 0.9,
        },
    ),
    "sac-tuned": Agent(
        "stable_baselines3:SAC",
        {
            "normalize": True,
            "max_episode_steps": 25,
            "ent_coef": "auto",
            "n_envs": 4,
            "batch_size": 128,
            "policy_kwargs": {"net_arch": [64, 64]},
            "gamma": 0.9,
        },
    ),
    "ars-tuned": Agent(
        "sb3_contrib:ARS",
        {"policy": "LinearPolicy", "observation": "features", "max_episode_steps": 10},
    ),
}


def find_agent(name: str, settings: Mapping[str, Any] | None = None) -> Agent:
    """The agent of this name or "module:factory", with `settings` on top of its own.

    Raises if there is no such agent, it cannot be imported, or the settings do not fit it.
    """
    if name not in AGENTS and ":" not in name:
        raise ValueError(
            f"Unknown agent {name!r}.{nearest(name, AGENTS)} Choose from {', '.join(AGENTS)}, "
            "or give your own as module:factory."
        )
    agent = AGENTS.get(name) or Agent(name)
    agent = replace(agent, settings=agent.settings | dict(settings or {}))
    factory = agent.load()
    if not callable(factory):
        raise ValueError(f"{name} is neither a function nor a class, so it cannot build an agent.")
    signature = inspect.signature(factory)
    parameters = signature.parameters.values()
    known = {parameter.name for parameter in parameters} | set(ENV_SETTINGS)
    known |= set(SB3_SETTINGS if agent.kind == "sb3" else ())
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    for key in agent.settings:
        if key in ("env", "seed"):
            raise ValueError(f"{name}: {key} is given to each run, and cannot be a setting.")
        if key not in known and not takes_any:
            raise ValueError(f"{name} has no setting {key!r}.{nearest(key, known)}")
    if agent.kind == "custom":
        own = {key: value for key, value in agent.settings.items() if key not in ENV_SETTINGS}
        try:
            signature.bind("env", seed=0, **own)
        except TypeError as error:
            raise ValueError(
                f"{name} cannot be called as factory(env, seed=seed, **settings): {error}."
            ) from error
    return agent


def split_names(values: Iterable[str], known: Collection[str] = ()) -> list[str]:
    """The names in `values`, which may list several with commas. A known name is left whole."""
    parts = ([value] if value in known else map(str.strip, value.split(",")) for value in values)
    return [name for part in parts for name in part if name]


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known word closest to `word`, if one is close."""
    matches = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""

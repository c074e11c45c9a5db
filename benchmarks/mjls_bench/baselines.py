"""Building, training and scoring the algorithms of Stable-Baselines3 and sb3-contrib."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from mjls_agents.learner import LearningError
from mjls_agents.sb3 import JumpVecEnv, ModelPolicy
from mjls_bench.agents import SB3_PACKAGES, Agent
from mjls_bench.checkpoints import Meter
from mjls_bench.jobs import import_object
from mjls_gym.arrays import count

_OVERFLOW = "The network's weights became infinite or NaN."
# The most that a trial of an agent's settings takes of each, so that its one update is quick.
_TRIAL_SIZES = {"n_steps": 16, "n_epochs": 1, "learning_starts": 0, "gradient_steps": 1}
_TRIAL_EPISODE_STEPS = 4


def build_model(
    algorithm: Any,
    env_id: str,
    keywords: Mapping[str, Any],
    seed: int,
    meter: Meter | None,
    *,
    policy: str | None = None,
    n_envs: int = 1,
    normalize: bool | Mapping[str, Any] = False,
    **settings: Any,
) -> BaseAlgorithm:
    """`algorithm` at its stock settings but for `settings`, with the environment's γ, on the CPU.

    Args:
        policy: SB3's name for one, or "module:class". By default the stock one for the layout.
        n_envs: The number of copies of the environment.
        normalize: Whether to rescale actions to ±1 and use `VecNormalize`, or its keywords.
    """
    if not isinstance(normalize, bool | Mapping):
        raise ValueError(
            f"normalize must be true, false or a table of keywords, got {normalize!r:.60}."
        )
    env: VecEnv
    if count("n_envs", n_envs) == 1:
        env = DummyVecEnv([lambda: gym.make(env_id, **keywords)])
    else:
        env = JumpVecEnv(env_id, n_envs, **keywords)
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    gamma = settings.get("gamma", env.get_attr("gamma")[0])
    if "gamma" in inspect.signature(algorithm).parameters:
        settings["gamma"] = gamma
    if isinstance(settings.get("train_freq"), list):  # JSON and TOML have no tuples.
        settings["train_freq"] = tuple(settings["train_freq"])
    if settings.get("action_noise") is not None:
        settings["action_noise"] = _gaussian_noise(settings["action_noise"], env.action_space.shape)
    if meter is not None:
        env = _MeteredVecEnv(env, meter)
    if normalize is not False:
        options: dict[str, Any] = {"gamma": gamma, "norm_obs_keys": ["x"] if is_dict else None}
        options |= {} if normalize is True else normalize
        env = VecNormalize(_UnitActions(env), **options)
    policy = policy or ("MultiInputPolicy" if is_dict else "MlpPolicy")
    model: BaseAlgorithm = algorithm(
        import_object(policy) if ":" in policy else policy,
        env,
        seed=seed,
        **({"device": "cpu"} | settings),
    )
    if not model.verbose and model.tensorboard_log is None:
        # SB3's default logger leaves an empty folder behind for every run.
        model.set_logger(Logger(None, []))
    return model


def _gaussian_noise(sigma: Any, shape: Any) -> NormalActionNoise:
    try:
        deviations = np.broadcast_to(np.asarray(sigma), shape)
        valid = (
            deviations.dtype.kind in "if" and (np.isfinite(deviations) & (deviations >= 0)).all()
        )
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            "action_noise must be a standard deviation, such as 0.1, or a list with one for each "
            f"of the {shape[0]} inputs, got {sigma!r:.60}."
        )
    return NormalActionNoise(np.zeros(shape), deviations.astype(float))


def trial_settings(agent: Agent, log_folder: str) -> dict[str, Any]:
    """The agent's settings, made small and silent. Those of a wrong type stay, to be refused."""
    settings = agent.settings | {"max_episode_steps": _TRIAL_EPISODE_STEPS, "verbose": 0}
    parameters = inspect.signature(agent.load()).parameters
    for key in _TRIAL_SIZES.keys() & parameters.keys():
        if isinstance(value := settings.get(key, parameters[key].default), int):
            settings[key] = min(value, _TRIAL_SIZES[key])
    if settings.get("tensorboard_log") is not None:
        settings["tensorboard_log"] = log_folder
    return settings


def learn(model: BaseAlgorithm, steps: int) -> None:
    """`model.learn`, where weights that overflow are an outcome, as for any other learner."""
    try:
        model.learn(steps)
    except (ValueError, RuntimeError) as error:
        if _is_finite(model):
            raise
        raise LearningError(_OVERFLOW) from error


def snapshot(model: BaseAlgorithm) -> tuple[ModelPolicy, object]:
    """The policy, and a version that changes when it does, or None if that cannot be told."""
    if not _is_finite(model):
        raise LearningError(_OVERFLOW)
    # A user's subclass need not count its updates, and a normaliser changes with each step.
    stock = type(model).__module__.startswith(SB3_PACKAGES)
    counted = stock and model.get_vec_normalize_env() is None
    return ModelPolicy(model), model._n_updates if counted else None


def _is_finite(model: BaseAlgorithm) -> bool:
    return all(bool(torch.isfinite(weights).all()) for weights in model.policy.parameters())


class _MeteredVecEnv(VecEnvWrapper):
    effect_on_policy = "none"

    def __init__(self, env: VecEnv, meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        self._meter.spend(self.num_envs)
        return self.venv.step_wait()


class _UnitActions(VecEnvWrapper):
    """Gymnasium's `RescaleAction` to ±1, for a `VecEnv`."""

    effect_on_policy = "rescales actions"

    def __init__(self, env: VecEnv) -> None:
        assert isinstance(env.action_space, gym.spaces.Box)
        self._limit = env.action_space.high
        super().__init__(env, action_space=gym.spaces.Box(-1, 1, self._limit.shape))

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Any) -> None:
        self.venv.step_async(actions * self._limit)

    def step_wait(self) -> Any:
        return self.venv.step_wait()

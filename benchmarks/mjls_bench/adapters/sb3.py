"""The adapter for the algorithms of Stable-Baselines3 and sb3-contrib, and subclasses of them."""

from __future__ import annotations

import inspect
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from mjls_agents import LearningError
from mjls_agents.sb3 import JumpVecEnv
from mjls_bench.adapters.base import ENV_SETTINGS, SB3_PACKAGES, MeteredAdapter
from mjls_bench.adapters.checkpoints import Meter, Snapshot
from mjls_bench.execution.jobs import import_object
from mjls_gym.arrays import count

_OVERFLOW = "The network's weights became infinite or NaN."
# A rehearsal takes at most this much of each setting, so that its one update is quick.
_REHEARSAL_SIZES = {"n_steps": 16, "n_epochs": 1, "learning_starts": 0, "gradient_steps": 1}
_REHEARSAL_EPISODE_STEPS = 4


class SB3Adapter(MeteredAdapter):
    """Builds an algorithm on the CPU, with the environment's γ and otherwise its stock settings.

    Beside the algorithm's own settings it takes these:
        policy: SB3's name for one, or "module:class". By default the stock one for the layout.
        n_envs: The number of copies of the environment.
        normalize: Whether to rescale actions to ±1 and use `VecNormalize`, or its keywords.
    """

    kind = "sb3"
    own_settings = (*ENV_SETTINGS, "n_envs", "normalize")

    def build(self, seed: int, meter: Meter | None = None) -> BaseAlgorithm:
        settings = {"device": "cpu"} | self.settings
        env: VecEnv
        if (copies := count("n_envs", settings.pop("n_envs", 1))) == 1:
            env = DummyVecEnv([lambda: gym.make(self.env_id, **self.keywords)])
        else:
            env = JumpVecEnv(self.env_id, copies, **self.keywords)
        gamma = settings.get("gamma", env.get_attr("gamma")[0])
        if "gamma" in inspect.signature(self.factory).parameters:
            settings["gamma"] = gamma
        if isinstance(settings.get("train_freq"), list):  # JSON and TOML have no tuples.
            settings["train_freq"] = tuple(settings["train_freq"])
        if settings.get("action_noise") is not None:
            settings["action_noise"] = _gaussian_noise(settings["action_noise"], env)
        if meter is not None:
            env = _MeteredVecEnv(env, meter)
        if (normalize := settings.pop("normalize", False)) is not False:
            env = _normalised(env, normalize, gamma)
        policy = settings.pop("policy", None) or _stock_policy(self.factory, env)
        policy = import_object(policy) if ":" in policy else policy
        model: BaseAlgorithm = self.factory(policy, env, seed=seed, **settings)
        if not model.verbose and model.tensorboard_log is None:
            # SB3's default logger leaves an empty folder behind for every run.
            model.set_logger(Logger(None, []))
        return model

    def rehearse(self) -> None:
        """Make one small update, since SB3 does not look at many of its settings before that."""
        if not _is_stock(self.factory):
            return  # A user's subclass may rely on sizes that the rehearsal would change.
        settings = self.settings | {"max_episode_steps": _REHEARSAL_EPISODE_STEPS, "verbose": 0}
        parameters = inspect.signature(self.factory).parameters
        for key in _REHEARSAL_SIZES.keys() & parameters.keys():
            # A value of a wrong type stays as it is, so that SB3 refuses it.
            if isinstance(value := settings.get(key, parameters[key].default), int):
                settings[key] = min(value, _REHEARSAL_SIZES[key])
        with tempfile.TemporaryDirectory() as logs, suppress(LearningError):
            if settings.get("tensorboard_log") is not None:
                settings["tensorboard_log"] = logs
            small = SB3Adapter(self.factory, settings, self.env_id, self.keywords)
            self.learn(small.build(seed=0), 1)

    @staticmethod
    def learn(agent: BaseAlgorithm, steps: int) -> None:
        try:
            agent.learn(steps)
        except (ValueError, RuntimeError) as error:
            if _has_finite_weights(agent):
                raise
            raise LearningError(_OVERFLOW) from error

    @staticmethod
    def snapshot(agent: BaseAlgorithm) -> Snapshot:
        if not _has_finite_weights(agent):
            raise LearningError(_OVERFLOW)
        # A user's subclass need not count its updates, and a normaliser changes with each step.
        counts_changes = _is_stock(type(agent)) and agent.get_vec_normalize_env() is None
        return Snapshot(agent, agent._n_updates if counts_changes else None)


def _is_stock(algorithm: type) -> bool:
    return algorithm.__module__.startswith(SB3_PACKAGES)


def _stock_policy(algorithm: type[BaseAlgorithm], env: VecEnv) -> str:
    network = "MultiInput" if isinstance(env.observation_space, gym.spaces.Dict) else "Mlp"
    recurrent = f"{network}LstmPolicy"
    return recurrent if recurrent in algorithm.policy_aliases else f"{network}Policy"


def _has_finite_weights(model: BaseAlgorithm) -> bool:
    return all(bool(torch.isfinite(weights).all()) for weights in model.policy.parameters())


def _normalised(env: VecEnv, normalize: object, gamma: float) -> VecNormalize:
    keywords = {} if normalize is True else normalize
    if not isinstance(keywords, Mapping):
        raise ValueError(
            f"normalize must be true, false or a table of keywords, got {normalize!r:.60}."
        )
    space = env.observation_space
    keys = [key for key in space if key != "mode"] if isinstance(space, gym.spaces.Dict) else None
    options: dict[str, Any] = {"gamma": gamma, "norm_obs_keys": keys, **keywords}
    return VecNormalize(_UnitActions(env), **options)


def _gaussian_noise(sigma: Any, env: Any) -> NormalActionNoise:
    (inputs,) = env.action_space.shape
    sigmas = sigma if isinstance(sigma, list) else [sigma] * inputs
    if len(sigmas) != inputs or not all(
        type(s) in (int, float) and 0 <= s < np.inf for s in sigmas
    ):
        raise ValueError(
            "action_noise must be a standard deviation, such as 0.1, or a list with one for each "
            f"of the {inputs} inputs, got {sigma!r:.60}."
        )
    return NormalActionNoise(np.zeros(inputs), np.array(sigmas, float))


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

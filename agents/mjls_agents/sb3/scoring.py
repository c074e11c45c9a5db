"""Scoring an SB3 model against the optimum, after training or during it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

import mjls_gym
from mjls_gym.arrays import Array, count
from mjls_gym.envs.observations import convert

_UNDERSTOOD = (wrappers.FlattenObservation, wrappers.DtypeObservation, wrappers.RescaleAction)


class ModelPolicy:
    """An SB3 model as a policy for `evaluate`: `evaluate(system, ModelPolicy(model))`.

    The model acts as it does in SB3, clipping included, whichever observation layout it was
    trained on. `VecNormalize` and `RescaleAction` are applied as in `env`.

    Args:
        model: Any SB3 or sb3-contrib model.
        env: The environment it was trained in, by default `model.get_env()`. A loaded model has
            none, and needs this if it was trained under one of those two wrappers.
    """

    def __init__(self, model: BaseAlgorithm, env: VecEnv | gym.Env[Any, Any] | None = None) -> None:
        env = model.get_env() if env is None else env
        self.model = model
        self._normaliser = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
        self._scale: Array | float = 1.0
        self._shift: Array | float = 0.0
        if env is not None:
            _refuse_other_wrappers(env)
            box = model.action_space
            assert isinstance(box, spaces.Box)
            limit = float(np.float32(_attribute(env, "action_limit")))
            self._scale = limit / (box.high.astype(float) / 2 - box.low / 2)
            self._shift = -self._scale * (box.high / 2 + box.low / 2)

    def predict(
        self,
        observation: Mapping[str, Any],
        state: tuple[Array, ...] | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """SB3's `predict`, from Dict observations to actions in the system's own units."""
        space = self.model.observation_space
        seen: Any = dict(observation)
        if isinstance(space, spaces.Box):
            # The one-hot part of a flat observation is all that has a lower bound.
            modes = int(np.isfinite(space.low).sum())
            if modes:
                seen = convert(seen, "flat", modes)
            else:
                seen = convert(seen, "features", space.low.size // np.shape(seen["x"])[-1])
        if self._normaliser is not None:
            seen = self._normaliser.normalize_obs(seen)
        actions, state = self.model.predict(seen, state, episode_start, deterministic)
        return actions * self._scale + self._shift, state


class GapCallback(BaseCallback):
    """Logs the model's gap to the optimum as "eval/gap_percent": `model.learn(n, GapCallback())`.

    It is measured on episodes of its own, and leaves training as it would be without it.

    Args:
        every: The number of environment steps between measurements. The end is measured too.
        **settings: For `evaluate`. Every measurement uses the same seed, 0 by default.

    Attributes:
        history: A pair (steps, the result of `evaluate`) for each measurement.
    """

    def __init__(self, every: int = 10_000, **settings: Any) -> None:
        super().__init__()
        self._every = count("every", every)
        self._settings = {"seed": 0, **settings}
        self._measured = 0
        self.history: list[tuple[int, Any]] = []

    def _on_training_start(self) -> None:
        self._policy = ModelPolicy(self.model)
        self._system = _attribute(self.training_env, "system")
        self._settings.setdefault("state_limit", _attribute(self.training_env, "state_limit"))
        self._measured = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._measured // self._every:
            self._measure()
        return True

    def _on_training_end(self) -> None:
        # An update has followed the last step, so a measurement made at that step is out of date.
        if self.history and self.history[-1][0] == self.num_timesteps:
            self.history.pop()
        self._measure()

    def _measure(self) -> None:
        result = mjls_gym.evaluate(self._system, self._policy, **self._settings)
        self._measured = self.num_timesteps
        self.history.append((self.num_timesteps, result))
        self.logger.record("eval/gap_percent", result.gap_percent)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)


def _attribute(env: VecEnv | gym.Env[Any, Any], name: str) -> Any:
    if isinstance(env, VecEnv) and env.has_attr(name):
        return env.get_attr(name, 0)[0]
    if isinstance(env, gym.Env) and env.has_wrapper_attr(name):
        return env.get_wrapper_attr(name)
    raise ValueError(f"The environment has no {name}: make it from one of the MJLS ids.")


def _refuse_other_wrappers(env: VecEnv | gym.Env[Any, Any]) -> None:
    """Scoring a model without a wrapper that it was trained under would give a wrong gap."""
    layer = getattr(env.unwrapped, "envs", [None])[0] if isinstance(env, VecEnv) else env
    while isinstance(layer, gym.Wrapper):
        changes = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
        if changes and not isinstance(layer, _UNDERSTOOD):
            raise ValueError(
                f"The model was trained under {type(layer).__name__}, which ModelPolicy cannot "
                "apply. Give evaluate a function that applies it and then calls model.predict."
            )
        layer = layer.env

"""The Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from mjls_gym.atomic import StrPath
from mjls_gym.envs.core import METADATA, JumpCore
from mjls_gym.simulation.stepping import as_actions
from mjls_gym.system import JumpSystem


class JumpEnv(JumpCore, gym.Env[Any, Any]):
    """Control of a Markov jump linear system whose state and mode are both observed.

    The reward is minus the stage cost of the state and mode in which the action was taken.
    `reset(options={"x": ..., "mode": ...})` sets the start, or a part of it. `gym.make` adds the
    time limit.

    Args:
        system: A `JumpSystem`, or the path of a file for `load_system`.
        noise: Replaces the system's noise.
        gamma: Replaces the system's discount.
        action_limit: The action space is ±`action_limit`, 1 by default. It tells learners the
            scale: actions are not clipped.
        state_limit: An entry of x past it ends the episode, with `info["diverged"]` and the cost
            of staying at the limit for good. By default a million times the scale of x₀ and the
            noise.
        observation: "dict" for {"x", "mode"}; "flat" for [one-hot(mode), x] or "features" for
            one-hot(mode) ⊗ x, both in float32.
        render_mode: "rgb_array", "human" or None.
    """

    metadata = METADATA

    def __init__(self, system: JumpSystem | StrPath | None = None, **settings: Any) -> None:
        super().__init__(1, system, **settings)
        self.metadata = dict(METADATA)
        self.observation_space, self.action_space = self._spaces
        self._action_shape = (self.system.n_inputs,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        start = self._read_start(options)
        super().reset(seed=seed)
        self._start(self.np_random, start)
        return self._present(), {}

    def step(self, action: ArrayLike) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset before step.")
        stepper = self._stepper
        diverged = stepper.advance(as_actions(action, self._action_shape), self.np_random) > 0
        return self._present(), stepper.rewards.item(), diverged, False, {"diverged": diverged}

    def render(self) -> Any:
        frames = self._frames()
        return None if frames is None else frames[0]

    def close(self) -> None:
        self._close_viewer()

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As in Gymnasium, but a setting that is fixed raises `AttributeError`.

        Gymnasium would store it on the outermost wrapper, where it changes nothing.
        """
        self._refuse_if_fixed(name)
        return super().set_wrapper_attr(name, value, force=force)

    def _present(self) -> Any:
        if self._render_mode == "human":
            self.render()
        return self._observe(self._stepper.x[0].copy(), self._stepper.modes[0])

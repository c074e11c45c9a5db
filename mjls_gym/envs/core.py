"""What the single and the vector environment share: settings, spaces and starts."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, positive, real_array
from mjls_gym.atomic import StrPath
from mjls_gym.envs.observations import convert, observation_space
from mjls_gym.envs.viewer import Viewer
from mjls_gym.files import load_system
from mjls_gym.simulation.stepping import LARGEST, Stepper
from mjls_gym.system import JumpSystem

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 20}
EPISODE_STEPS = 500


class JumpCore:
    """Some copies of a system, with the settings of an environment. See `JumpEnv` for those."""

    # Set on the class, since Gymnasium 1.2 closes even an environment whose settings were refused.
    _viewer: Viewer | None = None

    def __init__(
        self,
        copies: int,
        system: JumpSystem | StrPath | None,
        *,
        noise: ArrayLike | None = None,
        gamma: float | None = None,
        action_limit: float = 1.0,
        state_limit: float | None = None,
        observation: str = "dict",
        render_mode: str | None = None,
        **unknown: object,
    ) -> None:
        if unknown:
            raise ValueError(
                f"The environment has no setting {', '.join(map(repr, unknown))}. It takes noise, "
                "gamma, action_limit, state_limit, observation, render_mode and max_episode_steps "
                "(through gym.make). Only MJLS-random-v0 takes sizes."
            )
        system = _as_system(system)
        changes = {"noise": noise, "gamma": gamma}
        changes = {name: value for name, value in changes.items() if value is not None}
        if changes:
            system = system.replace(**changes)
        if render_mode not in (None, *METADATA["render_modes"]):
            raise ValueError(
                f'render_mode must be "human", "rgb_array" or None, got {render_mode!r}.'
            )
        self.render_mode = render_mode
        self._layout = observation
        self._action_limit = limit = positive("action_limit", action_limit, most=LARGEST)
        self._spaces: tuple[spaces.Space[Any], spaces.Space[Any]] = (
            observation_space(observation, system.n_modes, system.n_states),
            spaces.Box(-limit, limit, (system.n_inputs,), np.float32),
        )
        self._stepper = Stepper(system, copies, state_limit)
        if render_mode is not None:
            self._viewer = Viewer(self._stepper, EPISODE_STEPS, METADATA["render_fps"])
        self._started = False

    @property
    def system(self) -> JumpSystem:
        """The problem, with `noise` and `gamma` applied. It is for scoring, not for learners."""
        return self._stepper.system

    @property
    def gamma(self) -> float:
        return self.system.gamma

    @property
    def gain_mask(self) -> Array | None:
        return self.system.gain_mask

    @property
    def action_limit(self) -> float:
        return self._action_limit

    @property
    def state_limit(self) -> float:
        return self._stepper.state_limit

    @property
    def observation(self) -> str:
        """The name of the observation layout."""
        return self._layout

    def _observe(self, x: Array, mode: Any) -> Any:
        observation = {"mode": mode, "x": x}
        if self._layout == "dict":
            return observation
        return convert(observation, self._layout, self.system.n_modes)

    def _read_start(self, options: Mapping[str, Any] | None) -> dict[str, Array]:
        """The "x" and "mode" among the options of `reset`, checked, one for each copy."""
        options = options or {}
        start = {}
        for name, like in (("x", self._stepper.x), ("mode", self._stepper.modes)):
            if options.get(name) is not None:
                value = real_array(f'options["{name}"]', options[name])
                if value.shape not in (like.shape, like.shape[1:]):
                    each = f", or {like.shape} for each copy" if len(like) > 1 else ""
                    raise ValueError(
                        f'options["{name}"]: expected shape {like.shape[1:]}{each}, '
                        f"got {value.shape}."
                    )
                start[name] = np.broadcast_to(value, like.shape)
        if "x" in start and abs(start["x"]).max() > self.state_limit:
            raise ValueError(
                f'options["x"] is past the state limit of {self.state_limit:g}. Raise state_limit.'
            )
        if "mode" in start and not np.isin(start["mode"], range(self.system.n_modes)).all():
            raise ValueError(
                f'options["mode"] must be a whole number from 0 to {self.system.n_modes - 1}, '
                f"got {options['mode']!r:.60}."
            )
        return start

    def _start(
        self, rng: np.random.Generator, start: Mapping[str, Array], where: Array | None = None
    ) -> None:
        """Begin episodes. A start is drawn even if one is given, so the noise stays the same."""
        stepper = self._stepper
        stepper.start(rng, where)
        rows = slice(None) if where is None else where
        for name, value in start.items():
            (stepper.x if name == "x" else stepper.modes)[rows] = value[rows]
        if self._viewer is not None:
            self._viewer.restart(rows)
        self._started = True

    def _frames(self) -> tuple[Array, ...] | None:
        """A picture of each copy, or None once the first copy is shown in a window."""
        if self._viewer is None:
            return None
        if not self._started:
            raise ResetNeeded("Call reset before render.")
        if self.render_mode == "human":
            self._viewer.show()
            return None
        return self._viewer.frames()

    def _close_viewer(self) -> None:
        if self._viewer is not None:
            self._viewer.close()


def _as_system(system: object) -> JumpSystem:
    if isinstance(system, JumpSystem):
        return system
    if isinstance(system, str | os.PathLike):
        return load_system(system)
    raise ValueError(
        f"system must be a JumpSystem or the path of a system file, got {system!r:.60}. "
        'For example: gym.make("MJLS-v0", system="plant.mat").'
    )

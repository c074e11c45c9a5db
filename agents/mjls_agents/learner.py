"""What all learners share: linear gains, the step budget, `predict`, `save` and `load`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from rich.progress import Progress
from threadpoolctl import ThreadpoolController

from mjls_agents.sampling import Env, Sampler, Spaces, make_sampler
from mjls_agents.storage import read_agent, write_agent
from mjls_gym.arrays import Array, count, per_mode, positive
from mjls_gym.atomic import StrPath

_thread_pools = cache(ThreadpoolController)


class BudgetError(ValueError):
    """Not one iteration fits in the steps given."""


class LearningError(RuntimeError):
    """Learning cannot go on. The agent keeps its last good gains."""


class Learner(ABC):
    """A learner of gains for u = -gains[mode] @ x, from sampled episodes alone.

    Attributes:
        gains: (modes, inputs, states).
        gamma: The discount; by default the environment's.
        num_timesteps: The environment steps taken.
        history: One dict for each iteration: `iteration`, `timesteps`, and the learner's own.
    """

    _kinds: ClassVar[dict[str, type[Learner]]] = {}

    def __init_subclass__(cls, kind: str | None = None) -> None:
        """`kind` names the learner in saved files. A subclass without one saves as its parent."""
        if kind is not None:
            cls._kind, cls._kinds[kind] = kind, cls

    _kind: ClassVar[str]

    def __init__(
        self,
        env: Env | Sampler,
        *,
        gamma: float | None = None,
        initial_gains: ArrayLike | None = None,
        seed: int | None = None,
    ) -> None:
        self._sampler = make_sampler(env)
        spaces = self._sampler.spaces
        self.gamma = positive("gamma", spaces.gamma if gamma is None else gamma, most=1.0)
        self.gains: Array = np.zeros(spaces.gains_shape)
        if initial_gains is not None:
            shape = spaces.gains_shape
            self.gains = per_mode("initial_gains", initial_gains, shape, "inputs, states")
        self.num_timesteps = 0
        self.history: list[dict[str, Any]] = []
        # `predict` has a generator of its own, so that using it does not alter what is learned.
        seed = None if seed is None else count("seed", seed, least=0)
        self._rng, self._predict_rng = np.random.default_rng(seed).spawn(2)

    @abstractmethod
    def _next_steps(self) -> int:
        """The most steps that the next iteration takes. It depends on the state alone."""

    @abstractmethod
    def _iterate(self) -> dict[str, Any]:
        """Sample, add the steps to `num_timesteps`, update `gains`; return the `history` entry."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The keywords, beyond those of `Learner`, that build this learner."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """All else that an exact continuation needs: dicts and lists of numbers, text, arrays."""

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None:
        """Take `_state` back."""

    def _exploration(self) -> float | Array:
        """The standard deviation of a sampled action; it broadcasts to (modes, inputs)."""
        return 0.0

    def _finish(self) -> None:  # noqa: B027
        """Called as `learn` ends, to raise `LearningError` if the gains are not fit to return."""

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        iterations: int | None = None,
        callback: Callable[[Self], object] | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Learn for at most `total_timesteps` more steps, and at most `iterations` more.

        `callback(agent)` runs after each iteration, and stops learning by returning False.

        Raises:
            BudgetError: Not one iteration fits in `total_timesteps`.
            LearningError: Learning had to stop; the message says what to change.
        """
        if total_timesteps is None and iterations is None:
            raise ValueError("Say how long to learn: learn(100_000), or learn(iterations=100).")
        steps = np.inf if total_timesteps is None else count("total_timesteps", total_timesteps)
        rounds = np.inf if iterations is None else count("iterations", iterations)
        if self._next_steps() > steps:
            copies = ", or fewer copies (num_envs)" if self._sampler.width > 1 else ""
            raise BudgetError(
                f"One iteration takes {self._next_steps():,} steps, more than the {steps:,} given. "
                f"Give more steps, or use a smaller batch_size or horizon{copies}."
            )
        start, done = self.num_timesteps, 0
        with Progress(disable=not progress_bar) as progress:
            task = progress.add_task(type(self).__name__, total=1.0)
            while done < rounds and self.num_timesteps - start + self._next_steps() <= steps:
                # The rollouts need the cores, and BLAS rounds differently on more threads.
                with _thread_pools().limit(limits=1, user_api="blas"):
                    entry = self._iterate()
                done += 1
                self.history.append(
                    {"iteration": len(self.history) + 1, "timesteps": self.num_timesteps} | entry
                )
                share = max(done / rounds, (self.num_timesteps - start) / steps)
                progress.update(task, completed=share)
                answer = None if callback is None else callback(self)
                if answer is False or answer is np.False_:
                    break
            else:
                progress.update(task, completed=1.0)
        self._finish()
        return self

    def predict(
        self,
        observation: Mapping[str, ArrayLike],
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, as in Stable-Baselines3. It is not clipped."""
        n, k, d = self.gains.shape
        if not isinstance(observation, Mapping) or not {"x", "mode"} <= observation.keys():
            raise ValueError('observation must be a dict with the keys "x" and "mode".')
        x, mode = np.asarray(observation["x"], float), np.asarray(observation["mode"])
        if x.shape[-1:] != (d,) or mode.size * d != x.size:
            raise ValueError(
                f"observation: expected {d} states for each mode, got x of shape {x.shape} and "
                f"mode of shape {mode.shape}."
            )
        if not ((mode >= 0) & (mode < n) & (mode % 1 == 0)).all():
            raise ValueError(f"observation: mode must be a whole number from 0 to {n - 1}.")
        mode = mode.astype(int).reshape(x.shape[:-1])
        action = -np.einsum("...ij,...j->...i", self.gains[mode], x)
        if not deterministic:
            sigma = np.broadcast_to(self._exploration(), (n, k))[mode]
            action += sigma * self._predict_rng.standard_normal(action.shape)
        return action, None

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the agent to `path`, a .npz archive without pickles, whatever its suffix."""
        content = {
            "learner": self._kind,
            "spaces": asdict(self._sampler.spaces),
            "gamma": self.gamma,
            "gains": self.gains,
            "num_timesteps": self.num_timesteps,
            "history": self.history,
            "generators": [rng.bit_generator.state for rng in (self._rng, self._predict_rng)],
            "settings": self._settings(),
            "state": self._state(),
        }
        write_agent(path, content, overwrite=overwrite)

    @classmethod
    def load(cls, path: StrPath, env: Env | None = None) -> Self:
        """Read a saved agent. Given `env`, it continues as if it had never stopped."""
        content = read_agent(path)
        name = str(content.get("learner"))
        if name not in cls._kinds:
            raise ValueError(f"{path} holds the unknown learner {name!r}. Upgrade mjls-gym.")
        if cls is not Learner and name != cls._kind:
            raise ValueError(f"{path} holds a {name}, not a {cls._kind}: use {name}.load.")
        kind: Any = cls._kinds[name] if cls is Learner else cls
        sampler = None if env is None else make_sampler(env)
        shape = np.shape(content.get("gains", ()))
        if sampler is not None and shape != sampler.spaces.gains_shape:
            raise ValueError(
                f"{path} holds gains of shape {shape} (modes, inputs, states), but env needs "
                f"{sampler.spaces.gains_shape}. Give the environment that the agent learned on."
            )
        try:
            agent: Self = kind(
                sampler or Sampler(Spaces(**content["spaces"])),
                gamma=content["gamma"],
                **content["settings"],
            )
            shape = agent._sampler.spaces.gains_shape
            agent.gains = per_mode("gains", content["gains"], shape, "inputs, states")
            agent.num_timesteps = count("num_timesteps", content["num_timesteps"], least=0)
            agent.history = list(content["history"])
            learning, predicting = content["generators"]
            agent._rng.bit_generator.state = learning
            agent._predict_rng.bit_generator.state = predicting
            agent._restore(content["state"])
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is damaged ({error}). Save the agent again.") from error
        return agent


def load(path: StrPath, env: Env | None = None) -> Learner:
    """Read a saved agent of any kind."""
    return Learner.load(path, env)


def listed(modes: list[int]) -> str:
    """Mode numbers for a message, cut short if there are many."""
    shown = ", ".join(map(str, modes[:8]))
    return shown if len(modes) <= 8 else f"{shown} and {len(modes) - 8} more"

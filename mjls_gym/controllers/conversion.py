"""The one place where a policy of any kind becomes a controller."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from mjls_gym.arrays import Array
from mjls_gym.controllers.adapters import (
    Adapter,
    ControllerAdapter,
    FunctionAdapter,
    PredictAdapter,
)
from mjls_gym.controllers.linear import LinearController
from mjls_gym.controllers.protocol import Controller
from mjls_gym.controllers.wrappers import Wrapping, read_wrapping
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import as_gains


def as_controller(
    policy: Any, system: JumpSystem, layout: str = "dict"
) -> LinearController | Adapter:
    """`policy` as a controller of `system`. Raises `ValueError` if it cannot be run as it acts.

    `evaluate` lists the kinds of policy. A user's own code gets its observations in `layout`.
    A class of this project that knows its training environment has a method `_as_controller`.
    """
    if isinstance(policy, LinearController | Adapter):
        return policy
    if "stable_baselines3" in sys.modules:  # Otherwise no policy can be one of its models.
        from mjls_gym.controllers.sb3 import with_environment

        policy = with_environment(policy)
    if hasattr(type(policy), "_as_controller"):
        own: LinearController | Adapter = policy._as_controller(system)
        return own

    gains: Any = getattr(policy, "gains", None)
    adapter: Adapter
    if _is_controller(policy):
        adapter = ControllerAdapter(policy, system, layout)
    elif hasattr(policy, "predict"):
        _refuse_wrapped_environment(policy)
        adapter = PredictAdapter(policy, system, layout)
        if gains is not None and not _takes_batches(adapter, system):
            adapter = FunctionAdapter(_predicting_one(policy), system, layout)
    elif callable(policy):
        adapter = FunctionAdapter(policy, system, layout)
    else:
        return LinearController(_only_gains(policy, gains, system))
    with suppress(ValueError):  # An attribute of that name may be something else altogether.
        adapter.claimed = LinearController(as_gains(system, gains))
    return adapter


def agent_gains(gains: Any, system: JumpSystem) -> Array:
    """An agent's gains. They are infinite if its training blew up, which is a result to score."""
    if np.isfinite(gains).all():
        return as_gains(system, gains)
    return np.full((system.n_modes, system.n_inputs, system.n_states), np.inf)


def _is_controller(policy: object) -> bool:
    # An agent with `predict` may well have a `start` and an `act` that mean something else.
    declared = Controller in type(policy).__mro__
    return declared or (isinstance(policy, Controller) and not hasattr(policy, "predict"))


def _only_gains(policy: Any, gains: Any, system: JumpSystem) -> Array:
    """The gains of a policy that cannot be run: an array, or an object that only holds one."""
    if gains is None:
        if not (hasattr(policy, "__array__") or isinstance(policy, list | tuple | int | float)):
            raise ValueError(
                "policy: expected gains, a Controller with `start` and `act`, an object with "
                f"`gains` or `predict`, or a function of the observation; got "
                f"{type(policy).__name__}."
            )
        return as_gains(system, policy)
    _refuse_wrapped_environment(policy)
    if hasattr(policy, "act"):
        warnings.warn(
            f"{type(policy).__name__} is scored as its gains, whatever its `act` does. To have "
            "`act` scored, add the method `start` of the Controller protocol.",
            stacklevel=4,
        )
    return agent_gains(gains, system)


def _refuse_wrapped_environment(agent: object) -> None:
    """Refuse an agent that holds an environment whose observations or actions are not plain.

    There is no telling whether its `predict` and `gains` already make up for the wrappers.
    """
    for value in getattr(agent, "__dict__", {}).values():
        if isinstance(value, gym.Env | VectorEnv):
            wrapping = read_wrapping(value)
            wrapping.checked()
            if wrapping != Wrapping():
                raise ValueError(
                    f"{type(agent).__name__} holds an environment that rescales or clips its "
                    f"actions: {value}. Pass a function or a Controller that returns the actions "
                    "as they reach the system."
                )


def _takes_batches(adapter: Adapter, system: JumpSystem) -> bool:
    # With as many episodes as states or inputs, code for one observation could broadcast by luck.
    episodes = system.n_states + system.n_inputs + 1
    try:
        adapter.start(episodes)
        adapter.act({"x": np.zeros((episodes, system.n_states)), "mode": np.zeros(episodes, int)})
    except (TypeError, ValueError, LookupError):
        return False
    return True


def _predicting_one(agent: Any) -> Callable[[Any], Any]:
    """The `predict` of an agent with gains, which need not follow SB3's, as a function."""
    asks = "deterministic" in inspect.signature(agent.predict).parameters
    keywords = {"deterministic": True} if asks else {}

    def policy(observation: Any) -> Any:
        result = agent.predict(observation, **keywords)
        return result[0] if isinstance(result, tuple) else result

    return policy

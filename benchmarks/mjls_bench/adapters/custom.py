"""Training and scoring what a user's own factory returns."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mjls_agents.learner import LearningError
from mjls_bench.execution.jobs import module_source
from mjls_bench.sweeps.agents import kind_of
from mjls_gym.envs.observations import convert

_INSTALLED: dict[str, bytes] = {}


def install(name: str, source: bytes) -> None:
    """Make sure that the module `name` is this `source`, which a remote worker may not have."""
    if name not in _INSTALLED and module_source(name) == source:
        importlib.import_module(name)
    elif _INSTALLED.get(name) != source:
        module = sys.modules[name] = ModuleType(name)
        module.__package__, _, stem = name.rpartition(".")
        module.__file__ = f"{stem}.py"
        exec(compile(source, f"<{name}>", "exec"), vars(module))
    _INSTALLED[name] = source


def learn(agent: Any, steps: int) -> None:
    """`agent.learn`, where an error that follows an overflow is an outcome, not a failure."""
    if kind_of(type(agent)) == "sb3":
        from mjls_bench.adapters import sb3 as baselines

        baselines.learn(agent, steps)
        return
    try:
        agent.learn(steps)
    except (ValueError, ArithmeticError) as error:
        gains = getattr(agent, "gains", None)
        if gains is None or np.isfinite(gains).all():
            raise
        raise LearningError("The gains became infinite or NaN.") from error


def policy_of(agent: Any, layout: str, modes: int) -> Any:
    """The agent as `evaluate` takes it."""
    if (gains := getattr(agent, "gains", None)) is not None:
        # As an agent's, gains that have overflowed are scored; as a bare array they are refused.
        return SimpleNamespace(gains=np.asarray(gains))
    if not hasattr(agent, "predict"):
        raise TypeError(
            "The factory must return an object with `learn`, and with `predict` or `gains` from "
            "its first step on."
        )
    if kind_of(type(agent)) == "sb3":
        from mjls_bench.adapters import sb3 as baselines

        return baselines.snapshot(agent)[0]
    return _InLayout(agent, layout, modes)


class _InLayout:
    """Hands an agent its observations in the layout that it was trained on."""

    def __init__(self, agent: Any, layout: str, modes: int) -> None:
        self._agent, self._layout, self._modes = agent, layout, modes

    def predict(self, observation: Mapping[str, Any], *arguments: Any, **keywords: Any) -> Any:
        converted = convert(observation, self._layout, self._modes)
        return self._agent.predict(converted, *arguments, **keywords)

"""The three layouts of an observation, for one state or a batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mjls_gym.arrays import Array

LAYOUTS = ("dict", "flat", "features")


def observation_space(layout: str, modes: int, states: int) -> spaces.Space[Any]:
    """The space of one observation in `layout`."""
    if layout == "dict":
        x = spaces.Box(-np.inf, np.inf, (states,), np.float64)
        return spaces.Dict({"mode": spaces.Discrete(modes), "x": x})
    if layout == "flat":
        low = np.array([0] * modes + [-np.inf] * states, np.float32)
        high = np.array([1] * modes + [np.inf] * states, np.float32)
        return spaces.Box(low, high, dtype=np.float32)
    if layout == "features":
        return spaces.Box(-np.inf, np.inf, (modes * states,), np.float32)
    raise ValueError(f"observation must be one of {LAYOUTS}, got {layout!r}.")


def convert(observation: Mapping[str, Any], layout: str, modes: int) -> Any:
    """A Dict observation, single or batched, in `layout`.

    "flat" is [one-hot(mode), x], in the order of Gymnasium's `FlattenObservation`. "features" is
    one-hot(mode) ⊗ x: x stands in the block of its mode, and the other blocks are zero.

    Args:
        observation: "x", (..., states), and "mode", (...).
        layout: "dict", "flat" or "features".
        modes: The system's number of modes.

    Returns:
        `observation` itself for "dict". Otherwise a float32 array, (..., modes + states) for
        "flat" and (..., modes · states) for "features".

    Example:
        >>> from mjls_gym.envs.observations import convert
        >>> convert({"mode": 1, "x": [3.0, 4.0]}, "flat", modes=2).tolist()
        [0.0, 1.0, 3.0, 4.0]
        >>> convert({"mode": 1, "x": [3.0, 4.0]}, "features", modes=2).tolist()
        [0.0, 0.0, 3.0, 4.0]
    """
    if layout == "dict":
        return observation
    x = np.asarray(observation["x"])
    batch, states = x.shape[:-1], x.shape[-1]
    x = x.reshape(-1, states)
    rows_and_modes = (np.arange(len(x)), np.reshape(observation["mode"], -1))
    if layout == "flat":
        flat: Array = np.zeros((len(x), modes + states), np.float32)
        flat[rows_and_modes] = 1
        flat[:, modes:] = x
        return flat.reshape(*batch, modes + states)
    features = np.zeros((len(x), modes, states), np.float32)
    features[rows_and_modes] = x
    return features.reshape(*batch, modes * states)

"""The three layouts of an observation, for one state or a batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mjls_gym.arrays import Array

LAYOUTS = ("dict", "flat", "features")


def observation_space(
    layout: str, modes: int, states: int, history: Array | None = None
) -> spaces.Space[Any]:
    """The space of one observation in `layout`. `history` is from `history_bounds`."""
    if layout == "dict":
        x = spaces.Box(-np.inf, np.inf, (states,), np.float64)
        parts: dict[str, spaces.Space[Any]] = {"mode": spaces.Discrete(modes), "x": x}
        if history is not None:
            parts = {"history": spaces.Box(history[0], history[1], dtype=np.float64), **parts}
        return spaces.Dict(parts)
    if layout == "flat":
        bounds = np.transpose([(0, 1)] * modes + [(-np.inf, np.inf)] * states)
    elif layout == "features":
        bounds = np.transpose([(-np.inf, np.inf)] * (modes * states))
    else:
        raise ValueError(f"observation must be one of {LAYOUTS}, got {layout!r}.")
    low, high = (bounds if history is None else np.hstack([history, bounds])).astype(np.float32)
    return spaces.Box(low, high, dtype=np.float32)


def convert(observation: Mapping[str, Any], layout: str, modes: int) -> Any:
    """A Dict observation, single or batched, in `layout`.

    "flat" is [one-hot(mode), x], in the order of Gymnasium's `FlattenObservation`. "features" is
    one-hot(mode) ⊗ x: x stands in the block of its mode, and the other blocks are zero. A
    "history" comes before either.

    Args:
        observation: "x", (..., states), "mode", (...), and perhaps "history", (..., entries).
        layout: "dict", "flat" or "features".
        modes: The number of values that "mode" can take: the system's `n_signals`.

    Returns:
        `observation` itself for "dict". Otherwise a float32 array, (..., modes + states) for
        "flat" and (..., modes · states) for "features", plus the entries of a history.

    Example:
        >>> from mjls_gym.envs.observations import convert
        >>> convert({"mode": 1, "x": [3.0, 4.0]}, "flat", modes=2).tolist()
        [0.0, 1.0, 3.0, 4.0]
        >>> convert({"mode": 1, "x": [3.0, 4.0]}, "features", modes=2).tolist()
        [0.0, 0.0, 3.0, 4.0]
    """
    if layout == "dict":
        return observation
    if "history" in observation:
        present = convert({"mode": observation["mode"], "x": observation["x"]}, layout, modes)
        return np.concatenate([observation["history"], present], axis=-1, dtype=np.float32)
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

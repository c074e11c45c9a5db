"""Checks of the data that a filter is given, for one step or for a logged run."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, real_array


def vectors(name: str, value: ArrayLike, size: int, batch: tuple[int, ...] | None = None) -> Array:
    """`value` as finite vectors of length `size`, with the leading axes `batch` if it is given."""
    array = real_array(name, value)
    expected = (*(array.shape[:-1] if batch is None else batch), size)
    if array.shape != expected:
        wanted = f"(..., {size})" if batch is None else str(expected)
        raise ValueError(f"{name}: expected shape {wanted}, got {array.shape}.")
    return array


def labels(name: str, value: ArrayLike | None, choices: int, batch: tuple[int, ...]) -> Array:
    """`value` as integers below `choices`, of shape `batch`. With one choice it may be None."""
    if value is None:
        if choices > 1:
            raise ValueError(
                f"{name}: this system's sensor reports a mode, so the filter needs it."
            )
        return np.zeros(batch, np.intp)
    array = real_array(name, value)
    if array.shape != batch:
        raise ValueError(f"{name}: expected shape {batch}, got {array.shape}.")
    wrong = array[(array % 1 != 0) | (array < 0) | (array >= choices)]
    if wrong.size:
        raise ValueError(
            f"{name}: expected whole numbers from 0 to {choices - 1}, got {wrong[0]:g}."
        )
    return array.astype(np.intp)


def logged_run(
    name: str, seen: ArrayLike, u: ArrayLike, size: int, inputs: int
) -> tuple[Array, Array]:
    """What was seen, (..., steps, size), and the inputs between, (..., steps − 1, inputs)."""
    seen, u = vectors(name, seen, size), vectors("u", u, inputs)
    if seen.ndim < 2 or not seen.shape[-2]:
        raise ValueError(f"{name}: expected shape (..., steps, {size}), got {seen.shape}.")
    between = (*seen.shape[:-2], seen.shape[-2] - 1)
    if u.shape[:-1] not in (between, seen.shape[:-1]):
        raise ValueError(
            f"u: expected shape {(*between, inputs)}, an input after each row of {name} but the "
            f"last, or one row more. Got {u.shape}."
        )
    return seen, u[..., : between[-1], :]


def not_started() -> ValueError:
    return ValueError("Call start with the first observation of an episode before update.")

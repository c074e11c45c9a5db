"""How stepping and rollouts alike turn random numbers into starts and modes."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem


class StartDistribution:
    """The law of a system's first state and mode.

    A Gaussian start is a standard normal row times `factor`, an F with FᵀF = E[x₀x₀ᵀ]. Every such
    F gives the same law, but a seed's numbers depend on which it is.
    """

    def __init__(self, system: JumpSystem, factor: Array) -> None:
        self._box, self._factor = system.initial_box, factor
        self._thresholds = mode_thresholds(system.initial_mode)

    def states(self, count: int, rng: np.random.Generator) -> Array:
        shape = count, len(self._factor)
        if self._box is None:
            return np.asarray(rng.standard_normal(shape) @ self._factor)
        return np.asarray((2 * rng.random(shape) - 1) * self._box)

    def modes(self, count: int, rng: np.random.Generator) -> Array:
        return self._thresholds.searchsorted(rng.random(count), side="right")


def mode_thresholds(probabilities: Array) -> Array:
    """Cumulative sums but the last. A uniform number's mode is how many of them it reaches.

    They are scaled to a total of exactly 1, so that a mode of probability 0 is never drawn.
    """
    cumulative = np.cumsum(probabilities, axis=-1)
    return np.ascontiguousarray((cumulative / cumulative[..., -1:])[..., :-1])


def draw_from_rows(thresholds: Array, rows: Array, rng: np.random.Generator) -> Array:
    """For each entry of `rows`, a draw from the law in that row of `thresholds`."""
    reached = rng.random(rows.shape)[..., None] >= thresholds.take(rows, axis=0)
    return np.asarray(reached.sum(axis=-1, dtype=rows.dtype))


def symmetric_root(matrices: Array) -> Array:
    """The symmetric square root of each matrix: unlike other factors, it is the same everywhere."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2))

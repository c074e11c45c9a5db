"""Interquartile means and their bootstrap intervals, for gaps that may be infinite."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import trim_mean

from mjls_gym.arrays import Array

_RESAMPLES = 2000
# With fewer seeds even their whole range holds the true value well under 90 % of the time: 50 % at
# two, 75 % at three and 87 % at four. docs/benchmark.md has the measured coverage.
FEWEST_SEEDS_FOR_INTERVAL = 5


def interquartile_mean(values: ArrayLike) -> Array:
    """Over the first axis: the mean without the lowest and highest quarter, rounded down."""
    return np.asarray(trim_mean(np.asarray(values, dtype=float), 0.25, axis=0))


def bootstrap_interval(values: ArrayLike) -> tuple[Array, Array]:
    """The 95 % percentile interval of `interquartile_mean`.

    `scipy.stats.bootstrap` interpolates between resamples, which turns an infinite gap into NaN.
    """
    values = np.sort(np.asarray(values, dtype=float), axis=0)
    picks = np.random.default_rng(0).integers(len(values), size=(len(values), _RESAMPLES))
    means = np.sort(interquartile_mean(values[picks]), axis=0)
    tail = round(0.025 * _RESAMPLES)
    return means[tail], means[-1 - tail]

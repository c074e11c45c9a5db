"""Gains under a constraint: some entries are zero, or all modes share one gain."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array


class Structure:
    """The gains that are zero where `mask` is false and, if `shared`, the same in every mode.

    `mask` is (modes, inputs, states). A shared entry is free only if it is free in every mode.
    """

    def __init__(self, mask: Array, shared: bool) -> None:
        self.mask: Array = mask & mask.all(axis=0) if shared else mask
        self.shared = shared
        self._parameters = self.mask[:1] if shared else self.mask

    def gains(self, parameters: Array) -> Array:
        """The gains for a vector of the free parameters."""
        gains = np.zeros(self._parameters.shape)
        gains[self._parameters] = parameters
        return gains.repeat(len(self.mask) // len(gains), axis=0)

    def collect(self, slopes: Array) -> Array:
        """The transpose of `gains`: the slope in each parameter, given the slopes in all gains."""
        summed = slopes.sum(axis=0, keepdims=True) if self.shared else slopes
        return np.asarray(summed[self._parameters])

    def pooled(self, slopes: Array) -> Array:
        """The slopes of `collect`, each in the place of the gains that it moves."""
        return self.gains(self.collect(slopes))

    def project(self, gains: Array) -> Array:
        """The nearest gains that have the structure."""
        if self.shared and (gains != gains[0]).any():
            gains = gains.mean(axis=0)
        return np.where(self.mask, gains, 0.0)

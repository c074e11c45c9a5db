"""Projected policy gradient, for gains with a structure."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.estimator import Estimate
from mjls_agents.npg import NPG
from mjls_agents.sampling import Env
from mjls_gym.arrays import Array
from mjls_gym.system import as_mask


class ProjectedPG(NPG, kind="ProjectedPG"):
    """Policy gradient over the gains that are zero wherever `mask` is."""

    def __init__(self, env: Env, *, mask: ArrayLike | None = None, **settings: Any) -> None:
        super().__init__(env, **settings)
        mask = self._sampler.spaces.gain_mask if mask is None else mask
        self.mask = np.ones(self.gains.shape, bool)
        if mask is not None:
            self.mask = as_mask("mask", mask, self._sampler.spaces.gains_shape)
        self.gains = np.where(self.mask, self.gains, 0.0)

    def _direction(self, found: Estimate) -> Array:
        return np.where(self.mask & self._visited(found)[:, None, None], found.gradient, 0.0)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"mask": self.mask}

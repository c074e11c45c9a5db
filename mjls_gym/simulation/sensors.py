"""What a system's sensors report of given states and modes, for arrays of any batch shape."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import FLOAT32_MAX, Array
from mjls_gym.simulation.draws import draw_from_rows, mode_thresholds
from mjls_gym.system import JumpSystem


class Sensors:
    """The sensors of `system`. `sources` is the length of v in y = Cx + Fv."""

    def __init__(self, system: JumpSystem) -> None:
        self._kind = system.sensor_kind
        self._C, self._F = system.state_sensor, system.sensor_noise_matrix
        self.sources = int(self._F.shape[2])
        if isinstance(system.mode_sensor, np.ndarray):
            self._thresholds = mode_thresholds(system.mode_sensor)

    def reports(self, modes: Array, previous_modes: Array, rng: np.random.Generator) -> Array:
        """The reported modes. Only a detector draws from `rng`: one number for each."""
        if self._kind == "detector":
            return draw_from_rows(self._thresholds, modes, rng)
        if self._kind == "hidden":
            return np.zeros_like(modes)
        return previous_modes if self._kind == "delayed" else modes

    def outputs(self, x: Array, modes: Array, v: Array) -> Array:
        """y = Cx + Fv, for a system with a state sensor. Like a state, it stays within float32."""
        assert self._C is not None
        y = np.einsum("...ij,...j->...i", self._C.take(modes, axis=0), x)
        if self.sources:
            y += np.einsum("...ij,...j->...i", self._F.take(modes, axis=0), v)
        return np.asarray(np.maximum(np.minimum(y, FLOAT32_MAX), -FLOAT32_MAX))

"""The last few observations and actions, which give a policy without memory a short one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mjls_gym.arrays import FLOAT32_MAX, Array
from mjls_gym.limits import check_memory


def history_bounds(steps: int, gains_shape: tuple[int, int, int]) -> Array:
    """The least and the greatest value of each entry of a history, (2, entries)."""
    signals, inputs, outputs = gains_shape
    one_step = [(0.0, 1.0)] * signals + [(-np.inf, np.inf)] * (outputs + inputs)
    return np.tile(np.transpose(one_step), steps)


class History:
    """The `steps` steps before the present one, for `copies` episodes that run side by side.

    A step is [one-hot(mode), x, u]: what was reported, and the action that answered it. The oldest
    step comes first, and a step before the start is all zeros.

    Attributes:
        values: (copies, steps · (signals + outputs + inputs)), changed in place.
    """

    def __init__(self, steps: int, copies: int, gains_shape: tuple[int, int, int]) -> None:
        signals, inputs, outputs = gains_shape
        self._one_hot = np.eye(signals)
        entries = steps * (signals + outputs + inputs)
        # Each entry is a float64 here, in an observation, and in both bounds of their space.
        check_memory(4 * 8 * copies * entries, f"A history of {steps} steps", "Lower history.")
        self.values = np.zeros((copies, entries))

    def restart(self, rows: Array | slice = slice(None)) -> None:
        """Forget the past of these copies."""
        self.values[rows] = 0

    def record(self, observations: Mapping[str, Array], actions: Array) -> None:
        """Add a step: "mode", (copies,), and "x", (copies, outputs), with the actions taken."""
        step = np.hstack([self._one_hot[observations["mode"]], observations["x"], actions])
        width = step.shape[1]
        self.values[:, :-width] = self.values[:, width:]
        # An action may be any finite number, but a flat observation is in float32.
        self.values[:, -width:] = step.clip(-FLOAT32_MAX, FLOAT32_MAX)

    def added_to(self, observations: Mapping[str, Array]) -> dict[str, Array]:
        """The Dict observations that an environment with this history would give."""
        return {"history": self.values.copy(), **observations}

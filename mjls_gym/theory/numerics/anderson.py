"""Anderson acceleration, which is to a nonlinear iteration what GMRES is to a linear one."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array

# The number of past steps that are combined. More were found to save almost no iterations.
_DEPTH = 5
# This is added to the normal equations, whose diagonal is 1, since past steps can be dependent.
_RIDGE = 1e-6


class Anderson:
    """Combines the latest iterates so that their residual, if it is linear in them, is least.

    Both must be scaled to a size of about 1 or less. Their changes are kept in single precision:
    that halves the time and the memory, and only limits what one step can gain to some digits.
    """

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.empty((2, _DEPTH, size), np.float32)
        self._products = np.empty((_DEPTH, _DEPTH))
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def __call__(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The best combination of `x` with the earlier iterates, and its residual."""
        last, self._last = self._last, (x, residual)
        if last is None:
            return x, residual
        change = (residual - last[1]).ravel()
        length = np.linalg.norm(change)
        if not length > 0:
            return x, residual
        row, self._count = self._count % _DEPTH, self._count + 1
        used = min(self._count, _DEPTH)
        steps, changes = self._steps[:used], self._changes[:used]
        steps[row], changes[row] = (x - last[0]).ravel() / length, change / length
        self._products[row, :used] = self._products[:used, row] = changes @ changes[row]
        normal = self._products[:used, :used] + _RIDGE * np.eye(used)
        weights = np.linalg.solve(normal, changes @ residual.ravel().astype(np.float32))
        weights = weights.astype(np.float32)
        return x - (weights @ steps).reshape(x.shape), residual - (weights @ changes).reshape(
            x.shape
        )

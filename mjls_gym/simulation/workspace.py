"""Arrays that are used again from one batch to the next."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels.simd import CACHE_LINE_BYTES


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # Unlike np.zeros, np.full asks for huge pages.
    memory = np.full(size + CACHE_LINE_BYTES, 0, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


class Workspace:
    """Named buffers for one thread. Fresh memory costs more in page faults than a small rollout."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An array with any contents, valid until `name` is asked for again."""
        size = math.prod(shape)
        buffer = self._buffers.get(name)
        if buffer is None or buffer.size < size or buffer.dtype != dtype:
            buffer = self._buffers[name] = aligned((size,), dtype)
        return buffer[:size].reshape(shape)

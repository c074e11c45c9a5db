"""Wall and CPU seconds of training alone."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event


class Clock(event.Listener):
    """Counts seconds from its creation, except while paused or while numba compiles."""

    def __init__(self) -> None:
        _finish_imports()
        self._lock = threading.Lock()
        self._pauses = 0
        self._wall, self._cpu = -time.perf_counter(), -time.process_time()

    def read(self) -> dict[str, float]:
        with self.paused():
            return {"wall_seconds": self._wall, "cpu_seconds": self._cpu}

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._count_pause(1)
        try:
            yield
        finally:
            self._count_pause(-1)

    @contextmanager
    def without_compilation(self) -> Iterator[None]:
        # numba holds this lock both to compile and to load its cache.
        with event.install_listener("numba:compiler_lock", self):
            yield

    def on_start(self, event: object) -> None:
        self._count_pause(1)

    def on_end(self, event: object) -> None:
        self._count_pause(-1)

    def _count_pause(self, change: int) -> None:
        # Pauses nest. The time is added as the first one begins, and subtracted as the last ends,
        # so that during a pause the sums hold the seconds for which the clock has run.
        with self._lock:
            if 0 in (self._pauses, self._pauses + change):
                self._wall += change * time.perf_counter()
                self._cpu += change * time.process_time()
            self._pauses += change


def _finish_imports() -> None:
    """PyTorch imports a second's worth of modules when its first optimiser steps."""
    if torch := sys.modules.get("torch"):
        torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()

"""How many threads to use, and an ordered map on them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

from mjls_gym.limits import core_limit, memory_limit
from mjls_gym.simulation.kernels.jit import thread_count

Item = TypeVar("Item")
Workspace = TypeVar("Workspace")
Result = TypeVar("Result")

# The threads' workspaces may fill this share of the memory. The rest is left for their temporary
# arrays and for other programs.
_MEMORY_SHARE = 0.25


def affordable_threads(bytes_each: int) -> int:
    """One for each core, or fewer if `NUMBA_NUM_THREADS` says so or the memory would not do."""
    fitting = int(_MEMORY_SHARE * memory_limit() / bytes_each)
    return max(1, min(core_limit(), thread_count(), fitting))


def ordered_map(
    function: Callable[[Item, Workspace], Result],
    items: Iterable[Item],
    workspaces: Sequence[Workspace],
) -> Iterator[Result]:
    """`function(item, workspace)` for each item, in order, with one thread for each workspace.

    The caller is one of the threads. If it only waited, it would wake for every result, and push
    another thread off its core and away from the cache that holds its chunk.
    """
    todo, lock = enumerate(items), threading.Lock()
    futures: dict[int, Future[Result]] = {}

    def work_one(workspace: Workspace) -> bool:
        with lock:
            if (task := next(todo, None)) is None:
                return False
            future = futures[task[0]] = Future()
        try:
            future.set_result(function(task[1], workspace))
        except Exception as error:
            future.set_exception(error)
        return True

    def work(workspace: Workspace) -> None:
        while work_one(workspace):
            pass

    helpers = []
    with suppress(RuntimeError):  # No thread can be had, as when Python is shutting down.
        for workspace in workspaces[1:]:
            helpers.append(_pool(os.getpid()).submit(work, workspace))
    yielded, more = 0, True
    try:
        while more:
            more = work_one(workspaces[0])
            while yielded in futures and (not more or futures[yielded].done()):
                yield futures.pop(yielded).result()
                yielded += 1
    finally:
        with lock:
            todo = enumerate(())
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, since starting one can take a millisecond. A fork does not copy them."""
    return ThreadPoolExecutor(core_limit(), "mjls-rollouts")

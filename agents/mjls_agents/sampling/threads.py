"""How many threads to use, and an ordered map on them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue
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

    If the results are not all taken, as after an error or Ctrl-C, other threads may still be using
    their workspaces.
    """
    todo, lock = enumerate(items), threading.Lock()
    # Each item has a queue for its result. Unlike a future, such a queue is safe under Ctrl-C.
    results: dict[int, SimpleQueue[Result | Exception]] = {}

    def work_one(workspace: Workspace) -> bool:
        with lock:
            if (task := next(todo, None)) is None:
                return False
            result = results[task[0]] = SimpleQueue()
        try:
            result.put(function(task[1], workspace))
        except Exception as error:
            result.put(error)
        return True

    def work(workspace: Workspace) -> None:
        while work_one(workspace):
            pass

    yielded, more = 0, True
    try:
        for workspace in workspaces[1:]:
            _jobs(os.getpid()).put(partial(work, workspace))
        while more:
            more = work_one(workspaces[0])
            while yielded in results and not (more and results[yielded].empty()):
                if isinstance(result := results.pop(yielded).get(), Exception):
                    raise result
                yield result
                yielded += 1
    finally:
        with lock:
            todo = enumerate(())


@cache
def _jobs(process: int) -> SimpleQueue[Callable[[], None]]:
    """The queue of threads that are kept, since starting one can take a millisecond.

    A fork does not copy threads, so each process has its own. A `ThreadPoolExecutor` would not do:
    Ctrl-C during its `submit` can leave it locked for good.
    """
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get()()

    with suppress(RuntimeError):  # No thread can be had, as when Python is shutting down.
        for _ in range(max(core_limit() - 1, 1)):
            threading.Thread(target=serve, name="mjls-rollouts", daemon=True).start()
    return jobs

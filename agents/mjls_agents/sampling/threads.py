"""An ordered map on threads, in which the caller is one of the workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

Item = TypeVar("Item")
Workspace = TypeVar("Workspace")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item, Workspace], Result],
    items: Iterable[Item],
    workspaces: Sequence[Workspace],
) -> Iterator[Result]:
    """`function(item, workspace)` for each item, in order, with one thread for each workspace.

    A pool would not do for chunks of a millisecond. Its caller wakes for every result, which
    pushes a worker off its core and away from the cache that holds its chunk.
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

    threads = [
        threading.Thread(target=work, args=(workspace,), daemon=True)
        for workspace in workspaces[1:]
    ]
    for thread in threads:
        thread.start()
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
        for thread in threads:
            thread.join()

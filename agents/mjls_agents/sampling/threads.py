"""An ordered map on threads, in which the caller is one of the workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

Item = TypeVar("Item")
Tool = TypeVar("Tool")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item, Tool], Result], items: Iterable[Item], tools: Sequence[Tool]
) -> Iterator[Result]:
    """`function(item, tool)` for each item, in order, with one thread for each tool.

    A pool would not do for chunks of a millisecond. Its caller wakes for every result, which
    pushes a worker off its core and away from the cache that holds its chunk.
    """
    todo, lock = enumerate(items), threading.Lock()
    futures: dict[int, Future[Result]] = {}

    def work_one(tool: Tool) -> bool:
        with lock:
            if (task := next(todo, None)) is None:
                return False
            future = futures[task[0]] = Future()
        try:
            future.set_result(function(task[1], tool))
        except Exception as error:
            future.set_exception(error)
        return True

    def work(tool: Tool) -> None:
        while work_one(tool):
            pass

    threads = [threading.Thread(target=work, args=(tool,), daemon=True) for tool in tools[1:]]
    for thread in threads:
        thread.start()
    given, more = 0, True
    try:
        while more:
            more = work_one(tools[0])
            while given in futures and (not more or futures[given].done()):
                yield futures.pop(given).result()
                given += 1
    finally:
        with lock:
            todo = enumerate(())
        for thread in threads:
            thread.join()

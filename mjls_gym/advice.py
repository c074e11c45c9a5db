"""How a message spells the argument that it advises the user to pass.

The library spells it as Python does. A front end with another syntax, such as the `mjls` command,
sets its own spelling while it runs, and so gets errors, warnings and reports in its own terms.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Spelling = Callable[[str, Any], str]


_spelling: ContextVar[Spelling] = ContextVar("spelling", default="{}={!r}".format)


def argument(name: str, value: object) -> str:
    """What the user writes to pass `value` as the argument `name`, such as `overwrite=True`."""
    return _spelling.get()(name, value)


@contextmanager
def arguments_spelled(spelling: Spelling) -> Iterator[None]:
    """Within the block, messages spell arguments by `spelling(name, value)`."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)

"""Refusing at once what this computer's memory cannot hold."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

# Where Linux keeps the limit of a container, in the second and the first version of its cgroups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# What a computer is taken to have if it does not say.
_ASSUMED_BYTES = 64 * 10**9


@cache
def memory_limit() -> int:
    """The bytes that this process can have: the computer's, its container's, or its own limit."""
    if sys.platform == "win32":
        return _ASSUMED_BYTES
    import resource  # Windows has no such module.

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES)


def check_memory(needed: int, what: str, fix: str) -> None:
    """Raise a ValueError if `what`, the subject of a sentence, needs more bytes than there are.

    Waiting for a MemoryError would not do: the memory is granted, and the process is killed later.
    """
    if needed > memory_limit():
        gigabytes = f"{needed / 10**9:,.1f}" if needed < 10**18 else "over a billion"
        raise ValueError(
            f"{what} would need {gigabytes} GB of memory, and there are "
            f"{memory_limit() / 10**9:.1f} GB. {fix}"
        )

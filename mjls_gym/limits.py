"""Refusing at once what is too large to serve, and saying how long the rest will take."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

# Where Linux keeps the limit of a container, in the second and the first version of its cgroups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# What a computer is taken to have if it does not say.
_ASSUMED_BYTES = 64 * 10**9
# A spectral radius and an optimum together take about this long for each multiplication in one
# use of the second-moment operator, as timed on random systems of 250 states and of 1500 modes.
_SECONDS_PER_OPERATION = 1e-7
# A wait of more seconds than this is announced.
_LONG_WAIT = 60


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


def theory_seconds(modes: int, states: int, inputs: int) -> float:
    """Roughly how long one core needs for a system's stability and optimum."""
    operations = modes * (states**2 * (states + modes) + inputs**3 // 100)
    return _SECONDS_PER_OPERATION * min(operations, 10**30)


def warn_if_slow(modes: int, states: int, inputs: int) -> None:
    """Say how long the theory of so large a system will take. Python shows the warning once."""
    if (seconds := theory_seconds(modes, states, inputs)) > _LONG_WAIT:
        warnings.warn(
            f"With modes={modes}, states={states} and inputs={inputs}, finding the stability and "
            f"the optimum takes roughly {duration(seconds)} on one core.",
            stacklevel=1,
        )


def duration(seconds: float) -> str:
    """A time in the largest unit of which it has at least two."""
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"

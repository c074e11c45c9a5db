"""How large a file may be. Each limit is checked before the memory is taken."""

import math
import stat
from pathlib import Path

MAX_BYTES = 512 * 2**20
"""An array of a binary file, unpacked; and the whole of a saved agent."""
MAX_TEXT_BYTES = 256 * 2**20
"""A text file."""
MAX_TEXT_NUMBERS = 16_000_000
"""The numbers of a text file, each of which is a Python object while it is read."""
MAX_TEXT_LISTS = 2_000_000
"""The lists and tables of a text file."""
MAX_NUMBERS = 32_000_000
"""The numbers that are used of a file, and those of the system once each mode has its matrices."""
MAX_AXIS = math.isqrt(MAX_NUMBERS)
"""No system within that limit has more modes, states or inputs than this."""
MAX_AXES = 32
"""The axes of an array."""
MAX_ARRAYS = 100_000
"""The variables, cells and fields of a file."""
MAX_DEPTH = 16
"""Structs, cells, tables and lists within one another."""

TOO_LARGE = "too large"
"""How every message on these limits begins."""


class TooLargeError(ValueError):
    """A file is past one of the limits, which no other way of reading it can mend."""


def excess(amount: int, limit: int, what: str) -> str:
    return f"{TOO_LARGE}: {amount:,} {what}, and the limit is {limit:,}"


def check_limit(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise TooLargeError(f"{excess(amount, limit, what)}.")


def check_system_size(modes: int, states: int, inputs: int, noise_sources: int = 0) -> None:
    """Raise if A, B, Q, R, N, the noise and the transition matrix together pass the limit."""
    per_mode = 2 * states * (states + inputs) + inputs**2 + states * noise_sources + modes
    what = f"numbers in a system of {modes} modes, {states} states and {inputs} inputs"
    check_limit(modes * per_mode, MAX_NUMBERS, what)


def check_sensor_size(modes: int, states: int, outputs: int, noise_sources: int) -> None:
    """Raise if C and F of a state sensor pass the limit, once every mode has its own."""
    what = f"numbers in a sensor of {modes} modes and {outputs} outputs"
    check_limit(modes * outputs * (states + max(outputs, noise_sources)), MAX_NUMBERS, what)


def check_file(path: Path, limit: int | None = None) -> None:
    """Raise unless `path` is an ordinary file that is not empty, of at most `limit` bytes."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if path.is_dir() else "not an ordinary file"
        raise ValueError(f"it is {kind}. Give the name of a file.")
    if status.st_size == 0:
        raise ValueError("the file is empty.")
    if limit is not None:
        check_limit(status.st_size, limit, "bytes")

"""How large a file may be. Each limit is checked before the memory is taken."""

import stat
from pathlib import Path

MAX_BYTES = 512 * 2**20
"""A binary file, on disk and unpacked."""
MAX_TEXT_BYTES = 256 * 2**20
"""A text file."""
MAX_TEXT_NUMBERS = 16_000_000
"""The numbers of a text file, each of which is a Python object while it is read."""
MAX_TEXT_LISTS = 2_000_000
"""The lists and tables of a text file."""
MAX_NUMBERS = 32_000_000
"""The numbers in a file, and in the system once every mode has its own matrices."""
MAX_ARRAYS = 100_000
"""The variables, cells and fields of a file."""
MAX_DEPTH = 16
"""Structs, cells, tables and lists within one another."""


class TooLargeError(ValueError):
    """A file is past one of the limits, which no other way of reading it can mend."""


def check_limit(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise TooLargeError(f"too large: {amount:,} {what}, and the limit is {limit:,}.")


def check_system_size(modes: int, states: int, inputs: int, noise_sources: int = 0) -> None:
    """Raise if A, B, Q, R, N, the noise and the transition matrix together pass the limit."""
    per_mode = 2 * states * (states + inputs) + inputs**2 + states * noise_sources + modes
    what = f"numbers in a system of {modes} modes, {states} states and {inputs} inputs"
    check_limit(modes * per_mode, MAX_NUMBERS, what)


def check_file(path: Path, limit: int) -> None:
    """Raise unless `path` is an ordinary file of 1 to `limit` bytes."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if path.is_dir() else "not an ordinary file"
        raise ValueError(f"it is {kind}. Give the name of a file.")
    if status.st_size == 0:
        raise ValueError("the file is empty.")
    check_limit(status.st_size, limit, "bytes")

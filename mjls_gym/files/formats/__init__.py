"""From bytes to named variables and back, with one module for each format.

Nothing here knows what a variable means. To add a format, write its module and enter it in
`FORMATS`. A CSV file holds a table and not named variables, so `csv` is used directly.
"""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mjls_gym.atomic import StrPath, atomic_write
from mjls_gym.files.errors import too_new
from mjls_gym.files.formats import json, mat, npz, toml
from mjls_gym.files.variables import Contents, ModeAxis, flatten

VERSION = 1
"""The version of the systems and gains that we write, stored beside the key `format`."""


class Format(NamedTuple):
    read: Callable[[Path], dict[str, Any]]
    write: Callable[[BinaryIO, dict[str, Any]], None]
    mode_axes: list[ModeAxis]
    """Where files may have the mode. The first is usual, and is where we write it."""
    hand_written: bool


FORMATS = {
    ".mat": Format(mat.read_mat, mat.write_mat, ["last", "first"], hand_written=False),
    ".npz": Format(npz.read_npz, npz.write_npz, ["first", "last"], hand_written=False),
    ".json": Format(json.read_json, json.write_json, ["first", "last"], hand_written=True),
    ".toml": Format(toml.read_toml, toml.write_toml, ["first", "last"], hand_written=True),
}


def file_format(path: StrPath, allowed: Collection[str] = FORMATS) -> str:
    """The suffix of `path`, in lower case. Raises unless it is one of `allowed`."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        hint = " Run the script, then save('plant.mat', '-v7')." if suffix == ".m" else ""
        raise ValueError(f"the name must end in one of {', '.join(allowed)}.{hint}")
    return suffix


def read_variables(path: StrPath, kind: str) -> Contents:
    """What a file holds. If we wrote it, it must be of this `kind`: "system" or "gains"."""
    path = Path(path)
    path.stat()  # A missing file is reported as missing, whatever its suffix.
    if path.is_dir():
        raise ValueError("it is a folder. Give the name of a file.")
    chosen = FORMATS[file_format(path)]
    content = chosen.read(path)
    tag = content.get("format")
    tag = str(tag) if isinstance(tag, str | np.ndarray) else ""
    if not tag.startswith("mjls"):
        return Contents(flatten(content), chosen.mode_axes, chosen.hand_written, exported=False)
    if tag != f"mjls-gym {kind}":
        raise ValueError(f"its format is {tag!r:.60}, but a {kind} file is needed here.")
    variables = flatten(content)
    del variables["format"]
    version = variables.pop("version").scalar if "version" in variables else None
    if version is None or version < 1:
        raise ValueError(f"its format version is missing or broken. It should be {VERSION}.")
    if version != VERSION:
        raise too_new(f"{version:g}", VERSION)
    return Contents(variables, chosen.mode_axes[:1], chosen.hand_written, exported=True)


def write_variables(path: StrPath, kind: str, values: dict[str, Any], *, overwrite: bool) -> None:
    """Save `values`, whose arrays are mode first, tagged with their `kind` and our version."""
    write = FORMATS[file_format(path)].write
    with atomic_write(path, overwrite=overwrite) as file:
        write(file, {"format": f"mjls-gym {kind}", "version": VERSION} | values)

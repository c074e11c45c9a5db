"""The four file formats behind one reader and one writer, and the stamp on what we save."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from mjls_gym.atomic import StrPath, atomic_write
from mjls_gym.files.errors import too_new
from mjls_gym.files.formats import text
from mjls_gym.files.formats.mat import read_mat
from mjls_gym.files.formats.npz import read_npz
from mjls_gym.files.interpretation.layout import ModeAxis
from mjls_gym.files.variables import Variable, flatten

VERSION = 1

_READERS: dict[str, Callable[[Path], dict[str, Any]]] = {
    ".mat": read_mat,
    ".npz": read_npz,
    ".json": text.read_json,
    ".toml": text.read_toml,
}
SUFFIXES = tuple(_READERS)


def file_format(path: StrPath, allowed: Collection[str] = SUFFIXES) -> str:
    """The suffix of `path`, in lower case. Raises unless it is one of `allowed`."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        hint = " Run the script, then save('plant.mat', '-v7')." if suffix == ".m" else ""
        raise ValueError(f"the name must end in one of {', '.join(allowed)}.{hint}")
    return suffix


def usual_axis(suffix: str) -> ModeAxis:
    return "last" if suffix == ".mat" else "first"


def read_variables(path: StrPath, kind: str) -> tuple[dict[str, Variable], bool]:
    """The variables of a file that should hold a `kind`, and whether it bears our stamp."""
    path = Path(path)
    path.stat()
    if path.is_dir():
        raise ValueError("it is a folder. Give the name of a file.")
    content = _READERS[file_format(path)](path)
    stamp = content.get("format")
    stamp = str(stamp) if isinstance(stamp, str | np.ndarray) else ""
    if not stamp.startswith("mjls"):
        return flatten(content), False
    if stamp != f"mjls-gym {kind}":
        raise ValueError(f"its format is {stamp!r:.60}, but a {kind} file is needed here.")
    variables = flatten(content)
    del variables["format"]
    version = variables.pop("version").number if "version" in variables else None
    if version is None or version < 1:
        raise ValueError(f"its format version is missing or broken. It should be {VERSION}.")
    if version != VERSION:
        raise too_new(f"{version:g}", VERSION)
    return variables, True


def write_variables(path: StrPath, kind: str, values: dict[str, Any], *, overwrite: bool) -> None:
    """Save `values` with our stamp. Arrays come mode first, and go mode last into a .mat file."""
    suffix = file_format(path)
    content: dict[str, Any] = {"format": f"mjls-gym {kind}", "version": VERSION} | values
    with atomic_write(path, overwrite=overwrite) as file:
        if suffix == ".mat":
            from scipy.io import savemat

            for name, value in values.items():
                if np.ndim(value) == 3:
                    content[name] = np.moveaxis(value, 0, -1)
            # Compressed variables carry a checksum.
            savemat(file, content, do_compression=True)  # type: ignore[arg-type]
        elif suffix == ".npz":
            np.savez_compressed(file, **content)
        else:
            data = (text.format_json if suffix == ".json" else text.format_toml)(content).encode()
            text.check_text(data)
            file.write(data)

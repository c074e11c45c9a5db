"""Writing a file so that nothing is lost: whole or not at all, and over nothing unasked."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mjls_gym.advice import argument

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath, *, overwrite: bool) -> None:
    """Raise unless `path` may be written. Call it before long work whose result goes there."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"{path} cannot be written, since {folder} is a file.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{path} cannot be written, since {folder} is read-only for you.")
    if not overwrite and path.exists() and path.stat().st_size > 0:
        raise FileExistsError(
            f"{path} exists. Choose another name, or replace it with {argument('overwrite', True)}."
        )


@contextmanager
def atomic_write(path: StrPath, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` once the block has ended without an error."""
    check_writable(path, overwrite=overwrite)
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite=overwrite)
        partial.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)

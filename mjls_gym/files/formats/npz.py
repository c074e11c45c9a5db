"""NumPy's .npz archives, read without pickle, and without trusting their sizes."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from mjls_gym.arrays import Array
from mjls_gym.atomic import StrPath
from mjls_gym.files import limits
from mjls_gym.files.errors import damaged, naming


def read_npz(path: StrPath) -> dict[str, Array]:
    """Every array of the archive. Damage, pickled objects and excess size are a `ValueError`."""
    with naming(path):
        limits.check_file(Path(path), limits.MAX_BYTES)
        with Path(path).open("rb") as file:
            if file.read(2) != b"PK":  # Every zip archive starts with these letters.
                raise ValueError("this is not an .npz archive. Write one with numpy.savez.")
            with _errors_as_damage():
                archive = zipfile.ZipFile(file)
            members = archive.infolist()
            limits.check_limit(len(members), limits.MAX_ARRAYS, "arrays")
            unpacked = sum(member.file_size for member in members)
            limits.check_limit(unpacked, limits.MAX_BYTES, "bytes when unpacked")
            numbers = sum(_declared_entries(archive, member) for member in members)
            limits.check_limit(numbers, limits.MAX_NUMBERS, "numbers")
            arrays = {}
            for member in members:
                with _errors_as_damage(), archive.open(member) as stream:
                    array = npy.read_array(stream, allow_pickle=False)
                    stream.read(1)  # The checksum is compared at the end of the stream.
                arrays[member.filename.removesuffix(".npy")] = array
            return arrays


def write_npz(file: BinaryIO, content: dict[str, Any]) -> None:
    np.savez_compressed(file, **content)


def _declared_entries(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """The number of entries that a member's header declares, checked against the member's size."""
    name = member.filename.removesuffix(".npy")
    if member.filename in ("data", "policy.pth"):
        raise ValueError(
            "this is a Stable-Baselines3 model, which holds pickles and is never loaded here. "
            "Load it in Python, and score it with mjls_gym.evaluate."
        )
    if name == member.filename:
        raise ValueError(f"this is a zip archive but not an .npz: it holds {name!r:.60}.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged("NumPy does not use this compression")
    if member.comment:  # A wrong comment length hides the members that follow.
        raise damaged("its list of contents is broken")
    with _errors_as_damage(), archive.open(member) as stream:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        size = member.file_size - stream.tell()
    if dtype.hasobject:
        raise ValueError(
            f"{name!r:.60} holds pickled Python objects, which are never loaded. "
            "Save it as an array of numbers, for example with numpy.stack."
        )
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size:
        raise damaged(f"{name!r:.40} has not the size that it declares")
    return math.prod(max(length, 1) for length in shape)


@contextmanager
def _errors_as_damage() -> Iterator[None]:
    """zipfile, zlib and NumPy's header parser raise a dozen kinds of error on damaged input."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise damaged(error) from error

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
from mjls_gym.files.formats.allowance import Allowance, Wanted, everything, too_large
from mjls_gym.files.variables import Unusable, Variable

_PICKLED = (
    "made of pickled Python objects, which are never loaded. "
    "Save it as an array of numbers, for example with numpy.stack"
)


def read_npz(path: StrPath) -> dict[str, Array]:
    """Every array of the archive. Damage, pickled objects and excess size are a `ValueError`."""
    with naming(path):
        limits.check_file(Path(path), limits.MAX_BYTES)
        arrays = read_wanted(Path(path), everything)
        return {name: Variable(name, value).array for name, value in arrays.items()}


def read_wanted(path: Path, wanted: Wanted) -> dict[str, Any]:
    """The arrays of the archive, with an `Unusable` for each that is pickled or too large."""
    limits.check_file(path)
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # Every zip archive starts with these letters.
            limits.check_file(path, limits.MAX_BYTES)
            raise ValueError("this is not an .npz archive. Write one with numpy.savez.")
        with _errors_as_damage():
            archive = zipfile.ZipFile(file)
        members = archive.infolist()
        limits.check_limit(len(members), limits.MAX_ARRAYS, "arrays")
        shapes = {member: _declared_shape(archive, member) for member in members}
        allowance, unpacked = Allowance(wanted), 0
        arrays: dict[str, Any] = {member.filename.removesuffix(".npy"): None for member in members}
        for member in sorted(members, key=lambda member: member.file_size):
            name, shape = member.filename.removesuffix(".npy"), shapes[member]
            if shape is None:
                arrays[name] = Unusable(_PICKLED)
            elif (total := unpacked + member.file_size) > limits.MAX_BYTES:
                arrays[name] = too_large(total, limits.MAX_BYTES, "bytes when unpacked")
            elif refusal := allowance.refuse_numbers(name, shape):
                arrays[name] = refusal
            else:
                unpacked = total
                with _errors_as_damage(), archive.open(member) as stream:
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
                    stream.read(1)  # The checksum is compared at the end of the stream.
        return arrays


def write_npz(file: BinaryIO, content: dict[str, Any]) -> None:
    np.savez_compressed(file, **content)


def _declared_shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...] | None:
    """The shape in a member's header, checked against its size. None if the member is pickled."""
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
        return None
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != size:
        raise damaged(f"{name!r:.40} has not the size that it declares")
    return shape


@contextmanager
def _errors_as_damage() -> Iterator[None]:
    """zipfile, zlib and NumPy's header parser raise a dozen kinds of error on damaged input."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise damaged(error) from error

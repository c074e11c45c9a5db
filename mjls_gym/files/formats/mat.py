"""MATLAB's .mat files (level 5: what `save -v6` and `save -v7` write).

`scipy.io.loadmat` believes the sizes and type codes that a file declares: a damaged file can crash
the interpreter, and a small one can take all memory. Checking them means walking the whole format,
so this module reads the values on the way. The tests compare it with SciPy.

After the header, a file is a sequence of elements: a type code, a length in bytes, and the data.
A variable is a matrix element, perhaps inside a compressed one. It holds further elements: its
class and flags, its shape, its name, and then its values or the matrices of its cells or fields.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.files import limits
from mjls_gym.files.errors import damaged
from mjls_gym.files.variables import CellArray, Unusable

# The types of data elements, then the classes of arrays, as the format numbers them.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_DTYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES, _TAG_BYTES = 128, 8
_CHUNK_BYTES = 2**16
"""Long data are unpacked or skipped in pieces of this size, which take little memory."""

# These bound what a damaged file can make us read. MATLAB's names have at most 63 characters.
_MAX_AXES, _MAX_NAME_BYTES, _FIELD_NAME_BYTES = 32, 4096, 64
_KEPT_CHARACTERS = 200
"""Text is needed only for our format tag and for messages, so the rest is dropped."""

_OBJECT_HINT = "Save plain matrices: for a state-space model, [A, B] = ssdata(sys)"


def read_mat(path: Path) -> dict[str, Any]:
    """The variables: arrays, text, dicts for structs, `CellArray` for cell and struct arrays."""
    limits.check_file(path, limits.MAX_BYTES)
    with path.open("rb") as file:
        parser = _Parser(_byte_order(file.read(_HEADER_BYTES)))
        unpacked = 0
        for number, (_, size) in enumerate(parser.variables(file), start=1):
            unpacked += size
            limits.check_limit(number, limits.MAX_ARRAYS, "variables")
            limits.check_limit(unpacked, limits.MAX_BYTES, "bytes when unpacked")
        found = {}
        for stream, size in parser.variables(file):
            name, value = parser.matrix(_Span(stream, size), depth=0)
            if stream is not file:
                stream.read(8)  # zlib compares its checksum at the end of the stream.
            if name:  # MATLAB keeps the insides of its objects in a variable without a name.
                found[name] = value
        return found


def write_mat(file: BinaryIO, content: dict[str, Any]) -> None:
    """Write with the mode as the last axis, and compressed, since that adds a checksum."""
    from scipy.io import savemat

    stored = {name: np.moveaxis(v, 0, -1) if np.ndim(v) == 3 else v for name, v in content.items()}
    savemat(file, stored, do_compression=True)  # type: ignore[arg-type]


def _byte_order(header: bytes) -> str:
    """The byte order, "<" or ">", of a level 5 file. Any other is refused with advice.

    The last four bytes of the header are the version and the letters "MI", in the file's order.
    """
    if header.startswith(b"MATLAB 7.3") or header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        kind = "in MATLAB's v7.3 format"
    elif header.startswith(b"\x89HDF"):
        kind = "in the HDF5 format"
    elif header.lstrip().startswith((b"#", b"%")):
        kind = "in Octave's text format"
    elif header.startswith((b"Octave-1-", b"\x1f\x8b")):
        kind = "in one of Octave's own formats"
    elif header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "<" if header.endswith(b"IM") else ">"
    elif header.startswith(b"MATLAB"):
        raise damaged("its header is incomplete")
    else:
        kind = "no MATLAB file of version 6 or 7"
    advice = "In MATLAB or Octave, load it and save it again with -v7: save('plant.mat', '-v7')."
    raise ValueError(f"this file is {kind}. {advice}")


class _Decompressor(io.RawIOBase):
    """Unpacks the next `size` bytes of a file, no further than is asked for."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._packed = _Span(file, size)
        self._zlib = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not (data or self._zlib.eof):
            packed = self._zlib.unconsumed_tail or self._packed.read_at_most(_CHUNK_BYTES)
            try:
                data = self._zlib.decompress(packed, len(buffer))
            except zlib.error as error:
                raise damaged(error) from error
            if not (data or packed):
                raise damaged("its compressed data end early")
        buffer[: len(data)] = data
        return len(data)


class _Span:
    """The next `size` bytes of a stream. Reading past them is damage."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream = stream
        self.remaining = size

    def subspan(self, size: int) -> _Span:
        """The next `size` bytes as a span of their own, which the caller must read."""
        if size > self.remaining:
            raise damaged("an element is longer than the one that holds it")
        self.remaining -= size
        return _Span(self._stream, size)

    def read(self, size: int) -> bytes:
        data = self._stream.read(self.subspan(size).remaining)
        if len(data) < size:
            raise damaged("it ends inside a variable")
        return data

    def read_at_most(self, size: int) -> bytes:
        return self.read(min(size, self.remaining))


class _Parser:
    """Reads arrays, checking their declared sizes against the limits before it takes memory."""

    def __init__(self, order: str) -> None:
        self._order = order
        self._arrays = self._numbers = 0

    def variables(self, file: BinaryIO) -> Iterator[tuple[BinaryIO, int]]:
        """For each variable, a stream at its start and its unpacked size."""
        position, end = _HEADER_BYTES, file.seek(0, io.SEEK_END)
        while position < end:
            file.seek(position)
            kind, size = self._tag(_Span(file, _TAG_BYTES))
            position += _TAG_BYTES + size
            if position > end:
                raise damaged("it ends inside a variable")
            stream = file
            if kind == _COMPRESSED:
                stream = io.BufferedReader(_Decompressor(file, size))
                kind, size = self._tag(_Span(stream, _TAG_BYTES))
            if kind != _MATRIX:
                raise damaged("an element is no variable")
            yield stream, size

    def matrix(self, span: _Span, depth: int) -> tuple[str, Any]:
        """The name and the value of the array that fills `span`."""
        limits.check_limit(depth, limits.MAX_DEPTH, "levels of structs and cells")
        if span.remaining == 0:
            return "", None
        flags = self._integers(span, 2)
        if len(flags) != 2:
            raise damaged("an array has no class")
        kind = flags[0] & 0xFF  # The lowest byte is the class, and the next holds the flags.
        shape = () if kind == _OPAQUE else tuple(self._integers(span, _MAX_AXES))
        if min(shape, default=0) < 0 or (kind != _OPAQUE and len(shape) < 2):
            raise damaged("an array has an impossible shape")
        name = _decode_name(self._element(span, _MAX_NAME_BYTES))
        self._numbers += math.prod(max(length, 1) for length in shape)
        limits.check_limit(self._numbers, limits.MAX_NUMBERS, "numbers")
        size = math.prod(shape)
        value: Any
        if kind in _NUMERIC:
            value = self._values(span, flags[0], size)
            if value.size != size:
                raise damaged(f"{name!r} has not the size that it declares")
            value = value.reshape(shape, order="F")
        elif kind == _SPARSE:
            value = self._sparse(span, flags, shape)
        elif kind == _CHAR:
            codes = self._element(span, 4 * size + 4)[:_KEPT_CHARACTERS]
            value = "".join(chr(int(code)) if 32 <= code < 127 else "?" for code in codes)
        elif kind in (_CELL, _STRUCT):
            value = self._cells_or_structs(span, kind, shape, depth)
        elif kind in (_OBJECT, _FUNCTION, _OPAQUE):
            reason = f"a MATLAB object, which only MATLAB can open. {_OBJECT_HINT}"
            value = Unusable(reason, is_matlab_object=True)
        else:
            raise damaged("an array has an unknown class")
        while span.remaining:  # Skip what was not needed, such as the insides of an object.
            span.read_at_most(_CHUNK_BYTES)
        return name, value

    def _cells_or_structs(self, span: _Span, kind: int, shape: tuple[int, ...], depth: int) -> Any:
        size = math.prod(shape)
        fields = self._field_names(span) if kind == _STRUCT else []
        self._arrays += size * max(len(fields), 1)
        limits.check_limit(self._arrays, limits.MAX_ARRAYS, "cells and fields")

        def child() -> Any:
            tag, length = self._tag(span)
            if tag != _MATRIX:
                raise damaged("a cell or field holds no array")
            return self.matrix(span.subspan(length), depth + 1)[1]

        items = [child() if kind == _CELL else {f: child() for f in fields} for _ in range(size)]
        if size > max(shape):
            return Unusable("a table of cells or structs. Give one row, with an entry per mode")
        return items[0] if size == 1 and kind == _STRUCT else CellArray(items)

    def _field_names(self, span: _Span) -> list[str]:
        width = sum(self._integers(span, 1))
        names = self._element(span, _FIELD_NAME_BYTES * limits.MAX_ARRAYS)
        if names.size == 0:
            return []
        if width <= 0 or names.size % width:
            raise damaged("a struct's field names are broken")
        limits.check_limit(names.size // width, limits.MAX_ARRAYS, "fields")
        return [_decode_name(row) for row in names.reshape(-1, width)]

    def _sparse(self, span: _Span, flags: list[int], shape: tuple[int, ...]) -> Array:
        """A sparse matrix in full. It is stored by columns: row indices, column starts, values."""
        capacity = min(max(flags[1], math.prod(shape), 1), limits.MAX_NUMBERS)
        rows, starts = self._element(span, capacity), self._element(span, shape[1] + 1)
        has_float_indices = "f" in (rows.dtype.kind, starts.dtype.kind)
        if len(shape) != 2 or len(starts) != shape[1] + 1 or has_float_indices:
            raise damaged("a sparse matrix is broken")
        counts: Array = np.diff(starts.astype(np.int64))
        used = int(starts[-1])
        if flags[0] & _LOGICAL_FLAG:  # MATLAB writes bytes, but labels them as doubles.
            data = self._element(span, 8 * capacity, as_bytes=True)
            values = data if len(data) in (used, len(rows)) else np.ones(len(rows))
        else:
            values = self._values(span, flags[0], capacity)
        if starts[0] != 0 or (counts < 0).any() or not 0 <= used <= min(len(rows), len(values)):
            raise damaged("a sparse matrix is broken")
        if ((rows[:used] < 0) | (rows[:used] >= shape[0])).any():
            raise damaged("a sparse matrix has an entry outside it")
        dense = np.zeros(shape, values.dtype)
        dense[rows[:used], np.repeat(np.arange(shape[1]), counts)] = values[:used]
        return dense

    def _values(self, span: _Span, flags: int, most: int) -> Array:
        """At most `most` numbers. Complex ones are stored as all real, then all imaginary parts."""
        real = self._element(span, most)
        if not flags & _COMPLEX_FLAG:
            return real
        imaginary = self._element(span, most)
        if imaginary.size != real.size:
            raise damaged("a complex array is broken")
        values = real.astype(complex)
        values.imag = imaginary
        return values

    def _integers(self, span: _Span, most: int) -> list[int]:
        array = self._element(span, most)
        if array.dtype.kind == "f":
            raise damaged("a size is no whole number")
        return [int(number) for number in array]

    def _element(self, span: _Span, most: int, *, as_bytes: bool = False) -> Array:
        """The next data element, of at most `most` entries."""
        (word,) = struct.unpack(self._order + "I", span.read(4))
        kind, size = word & 0xFFFF, word >> 16
        padding = 4 - size
        if size == 0:  # Only an element of up to four bytes has its size in the type's word.
            (size,) = struct.unpack(self._order + "I", span.read(4))
            padding = -size % 8
        if kind not in _DTYPES or padding < 0:
            raise damaged("an element has an unknown type")
        dtype = np.dtype("u1" if as_bytes else self._order + _DTYPES[kind])
        if size % dtype.itemsize or size > most * dtype.itemsize:
            raise damaged("an element has an impossible length")
        data = span.read(size)
        span.read_at_most(padding)
        return np.frombuffer(data, dtype)

    def _tag(self, span: _Span) -> tuple[int, int]:
        """The type code and the length in bytes that start an element."""
        kind, size = struct.unpack(self._order + "II", span.read(_TAG_BYTES))
        return kind, size


def _decode_name(codes: Array) -> str:
    return codes.tobytes().partition(b"\0")[0].decode(errors="replace")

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
from codecs import BOM_UTF8
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.files import limits
from mjls_gym.files.errors import damaged
from mjls_gym.files.formats.allowance import (
    MATLAB_OBJECT,
    Allowance,
    Wanted,
    everything,
    list_of_modes,
    too_large,
)
from mjls_gym.files.formats.octave import read_octave
from mjls_gym.files.variables import KEPT_CHARACTERS, Unusable

# The types of data elements, then the classes of arrays, as the format numbers them.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_DTYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES, _TAG_BYTES = 128, 8
_SHORTEST_HOLDER = 100
"""A cell or struct that holds text has at least this many bytes, and a short text has fewer."""
_CHUNK_BYTES = 2**16
"""Long data are unpacked or skipped in pieces of this size, which take little memory."""

# These bound what a damaged file can make us read. MATLAB's names have at most 63 characters.
_MAX_NAME_BYTES, _FIELD_NAME_BYTES = 4096, 64


def read_mat(path: Path, wanted: Wanted = everything) -> dict[str, Any]:
    """The variables: arrays, text, dicts for structs, `CellArray` for cell and struct arrays."""
    limits.check_file(path)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header.removeprefix(BOM_UTF8).lstrip().startswith((b"#", b"%")):
            return read_octave(path, wanted)
        parser = _Parser(_byte_order(header, path), Allowance(wanted), b"Octave" in header)
        found = {}
        # The smallest come first, so that a long log cannot use up the limits before the system.
        for position, _ in sorted(parser.sizes(file).items(), key=lambda item: item[1]):
            stream, size, _ = parser.open_variable(file, position)
            span = _Span(stream, size)
            name, value = parser.matrix(span, "", depth=0)
            if stream is not file and span.remaining < _CHUNK_BYTES:
                stream.read(_CHUNK_BYTES + 8)  # zlib compares its checksum at the stream's end.
            if name:  # MATLAB keeps the insides of its objects in a variable without a name.
                found[position] = name, value
        return dict(found[position] for position in sorted(found))


def write_mat(file: BinaryIO, content: dict[str, Any]) -> None:
    """Write a matrix's own axes first, as in K(:, :, mode, step). Compression adds a checksum."""
    from scipy.io import savemat

    stored = {name: v.T.swapaxes(0, 1) if np.ndim(v) > 2 else v for name, v in content.items()}
    savemat(file, stored, do_compression=True)  # type: ignore[arg-type]


def _byte_order(header: bytes, path: Path) -> str:
    """The byte order, "<" or ">", of a level 5 file. Any other is refused with advice.

    The last four bytes of the header are the version and the letters "MI", in the file's order.
    """
    if header.startswith(b"MATLAB 7.3") or header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        kind = "in MATLAB's v7.3 format"
    elif header.startswith(b"\x89HDF"):
        kind = "in the HDF5 format"
    elif header.startswith((b"Octave-1-", b"\x1f\x8b")):
        kind = "in Octave's binary or zipped format"
    elif header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "<" if header.endswith(b"IM") else ">"
    elif header.startswith(b"MATLAB"):
        raise damaged("its header is incomplete")
    else:
        limits.check_file(path, limits.MAX_BYTES)
        kind = "no MATLAB file of version 6 or 7"
    old, new = (quoted(name) for name in (path, path.with_name(f"{path.stem}_v7.mat")))
    raise ValueError(
        f"this file is {kind}. Save it again in MATLAB, or in Octave without the '-v7': "
        f"load({old}); save({new}, '-v7')"
    )


def quoted(path: Path) -> str:
    """A file's name as a string of MATLAB."""
    return "'" + str(path).replace("'", "''") + "'"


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

    def skip(self, size: int) -> None:
        for start in range(0, size, _CHUNK_BYTES):
            self.read(min(size - start, _CHUNK_BYTES))


class _Parser:
    """Reads arrays, checking their declared sizes against the limits before it takes memory."""

    def __init__(self, order: str, allowance: Allowance, by_octave: bool) -> None:
        self._order, self._allowance, self._by_octave = order, allowance, by_octave

    def sizes(self, file: BinaryIO) -> dict[int, int]:
        """The unpacked size of each variable, by its position in the file."""
        position, end, sizes = _HEADER_BYTES, file.seek(0, io.SEEK_END), {}
        while position < end:
            stream, size, following = self.open_variable(file, position)
            if self._by_octave and stream is file:
                self._skip_rest(_Span(file, size))
                following = file.tell()
            sizes[position], position = size, following
            limits.check_limit(len(sizes), limits.MAX_ARRAYS, "variables")
        if position > end:
            raise damaged("it ends inside a variable")
        return sizes

    def open_variable(self, file: BinaryIO, position: int) -> tuple[BinaryIO, int, int]:
        """A stream at the start of a variable, its unpacked size, and the position of the next."""
        file.seek(position)
        kind, size = self._tag(_Span(file, _TAG_BYTES))
        stream, following = file, position + _TAG_BYTES + size
        if kind == _COMPRESSED:
            stream = io.BufferedReader(_Decompressor(file, size))
            kind, size = self._tag(_Span(stream, _TAG_BYTES))
        if kind != _MATRIX:
            raise damaged("an element is no variable")
        return stream, size, following

    def matrix(self, span: _Span, path: str, depth: int) -> tuple[str, Any]:
        """The name and the value of the array in `span`. A cell or field has the dotted `path`."""
        if span.remaining == 0:
            return "", None
        flags = self._integers(span, 2)
        if len(flags) != 2:
            raise damaged("an array has no class")
        kind = flags[0] & 0xFF  # The lowest byte is the class, and the next holds the flags.
        shape = () if kind == _OPAQUE else tuple(self._integers(span, limits.MAX_AXES))
        if min(shape, default=0) < 0 or (kind != _OPAQUE and len(shape) < 2):
            raise damaged("an array has an impossible shape")
        name = _decode_name(self._element(span, _MAX_NAME_BYTES))
        path, size = path or name, math.prod(shape)
        if kind in (_CELL, _STRUCT):
            return name, self._cells_or_structs(span, path, kind, shape, depth)
        if kind == _CHAR:
            if size > KEPT_CHARACTERS:
                return name, Unusable("text")
            codes = self._element(span, 4 * size + 4)
            return name, "".join(chr(int(code)) if 32 <= code < 127 else "?" for code in codes)
        if kind not in (_SPARSE, *_NUMERIC):
            return name, MATLAB_OBJECT if kind in (_OBJECT, _OPAQUE) else Unusable("no array")
        if span.remaining > limits.MAX_BYTES:
            return name, too_large(span.remaining, limits.MAX_BYTES, "bytes when unpacked")
        if refusal := self._allowance.refuse_numbers(path, shape):
            return name, refusal
        capacity = min(max(flags[1], size, 1), limits.MAX_NUMBERS)
        if kind == _SPARSE:
            return name, self._sparse(
                span, flags[0], shape, self._element(span, capacity), capacity
            )
        values = self._values(span, flags[0], capacity)
        if flags[0] & _LOGICAL_FLAG and span.remaining:  # Octave gives this sparse a dense class.
            return name, self._sparse(span, flags[0], shape, values, capacity)
        if values.size != size:
            raise damaged(f"{name!r} has not the size that it declares")
        return name, values.reshape(shape, order="F")

    def _cells_or_structs(
        self, span: _Span, path: str, kind: int, shape: tuple[int, ...], depth: int
    ) -> Any:
        size = math.prod(shape)
        fields = self._field_names(span) if kind == _STRUCT else []
        if refusal := self._allowance.refuse_container(size, len(fields), depth):
            return refusal

        def child(path: str) -> Any:
            tag, length = self._tag(span)
            if tag != _MATRIX:
                raise damaged("a cell or field holds no array")
            inner = span.subspan(length)
            _, value = self.matrix(inner, path, depth + 1)
            self._skip_rest(inner)
            return value

        if kind == _CELL:
            return list_of_modes([child(path) for _ in range(size)], shape)
        items = [{field: child(f"{path}.{field}") for field in fields} for _ in range(size)]
        return items[0] if size == 1 else list_of_modes(items, shape)

    def _skip_rest(self, span: _Span) -> None:
        """Pass over the elements that were not needed, such as the insides of an object.

        Octave declares a text matrix of 3 or 4 characters, and so all that holds one, as 4 bytes
        longer than it writes it. In its files the end is therefore found element by element.
        """
        if not self._by_octave:
            return span.skip(span.remaining)
        while span.remaining >= _TAG_BYTES:
            kind, size = self._tag(span)
            if kind == _MATRIX:  # The elements within it follow directly.
                span.remaining -= size % 8 if size < _SHORTEST_HOLDER else 0
            elif kind in _DTYPES:  # Otherwise the tag itself has held the data.
                span.skip(size + -size % 8)
        return None

    def _field_names(self, span: _Span) -> list[str]:
        width = sum(self._integers(span, 1))
        names = self._element(span, _FIELD_NAME_BYTES * limits.MAX_ARRAYS)
        if names.size == 0:
            return []
        if width <= 0 or names.size % width:
            raise damaged("a struct's field names are broken")
        limits.check_limit(names.size // width, limits.MAX_ARRAYS, "fields")
        return [_decode_name(row) for row in names.reshape(-1, width)]

    def _sparse(
        self, span: _Span, flags: int, shape: tuple[int, ...], rows: Array, capacity: int
    ) -> Array:
        """A sparse matrix in full. It is stored by columns: row indices, column starts, values."""
        starts = self._element(span, shape[1] + 1)
        has_float_indices = "f" in (rows.dtype.kind, starts.dtype.kind)
        if len(shape) != 2 or len(starts) != shape[1] + 1 or has_float_indices:
            raise damaged("a sparse matrix is broken")
        counts: Array = np.diff(starts.astype(np.int64))
        used = int(starts[-1])
        if flags & _LOGICAL_FLAG:  # MATLAB writes bytes, but labels them as doubles.
            data = self._element(span, 8 * capacity, as_bytes=True)
            values = data if len(data) in (used, len(rows)) else np.ones(len(rows))
        else:
            values = self._values(span, flags, capacity)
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

"""Octave's text format, which its `save` writes by default, whatever the file's suffix.

A variable is a line "# name: A", a line "# type: matrix", further such lines that give its size,
and then its numbers. A cell array or a struct is followed by its parts, as variables of their own.
"""

from __future__ import annotations

import math
import mmap
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.files import limits
from mjls_gym.files.errors import damaged
from mjls_gym.files.formats.allowance import MATLAB_OBJECT, Allowance, Wanted, list_of_modes
from mjls_gym.files.variables import KEPT_CHARACTERS, Unusable

_START = re.compile(
    rb"[#%] name: ([^\r\n]{1,4096})\r?\n[#%] type: (?:global )?([^\r\n]{1,99})\r?\n"
)
_KEYWORD = re.compile(rb"\s*[#%] (?!name:)([\w, ]{1,99})(?:: *([^\r\n]{0,4096}))?\r?\n")
_LONGEST_LINE = 4096
_NUMERIC = re.compile(r"bool|null_matrix|[\w ]*(scalar|matrix)|(double_)?range")
_PUNCTUATION = bytes.maketrans(b"(,)", b"   ")
_MOST_BYTES_PER_NUMBER = 200
"""An entry of a complex sparse matrix takes about 70. This bounds what a damaged file can take."""


def read_octave(path: Path, wanted: Wanted) -> dict[str, Any]:
    """The variables, as `read_mat` gives them. The file is mapped, so its size does not matter."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        if not _START.search(text):
            raise ValueError(
                "this file is text, but has no variables in Octave's format. Save them with "
                "save('plant.mat', '-v7')."
            )
        parser, found = _Parser(text, Allowance(wanted)), dict[str, Any]()
        while _START.search(text, parser.position):
            name, value = parser.variable("", depth=0, skip=False)
            found[name] = value
            limits.check_limit(len(found), limits.MAX_ARRAYS, "variables")
        return found


class _Parser:
    def __init__(self, text: mmap.mmap, allowance: Allowance) -> None:
        self._text, self._allowance = text, allowance
        self.position = 0

    def variable(self, parent: str, depth: int, skip: bool) -> tuple[str, Any]:
        """The name and value of the next variable. With `skip`, it only finds its end."""
        # The end of a value is known only by walking it, so Python's stack bounds this depth.
        limits.check_limit(depth, 10 * limits.MAX_DEPTH, "levels of structs and cells")
        if not (start := _START.search(self._text, self.position)):
            raise damaged("it ends inside a variable")
        self.position = start.end()
        name, kind = (group.decode(errors="replace").strip() for group in start.groups())
        path = parent if name == "<cell-element>" else f"{parent}.{name}".lstrip(".")
        if kind.endswith("string"):
            return name, self._string()
        if kind == "function handle":  # The variables that it has captured follow its code.
            self._keywords()
            if self._line().startswith(b"@<anonymous>"):
                self._line()
        header = self._keywords()
        if _NUMERIC.fullmatch(kind):
            return name, None if skip else self._numeric(path, kind, header)
        if kind == "lazy_index":
            return name, self.variable(path, depth + 1, skip)[1]
        if kind in ("cell", "struct", "scalar struct"):
            return name, self._container(path, kind, header, depth, skip)
        for _ in range(_count(header.get("length", "0"))):
            self.variable(path, depth + 1, skip=True)
        is_object = kind in ("class", "object")
        return name, MATLAB_OBJECT if is_object else Unusable(f"of the type {kind!r:.40}")

    def _container(
        self, path: str, kind: str, header: dict[str, str], depth: int, skip: bool
    ) -> Any:
        shape = self._shape(header)
        size = math.prod(shape)
        parts = size if kind == "cell" else _count((header | self._keywords()).get("length", ""))
        # Each field of an array of structs is a cell array, whose entries are counted in turn.
        entries, fields = (size, 1) if kind == "cell" else (1, parts)
        refusal = None if skip else self._allowance.refuse_container(entries, fields, depth)
        if skip or refusal:
            for _ in range(parts):
                self.variable(path, depth + 1, skip=True)
            return refusal
        items = [self.variable(path, depth + 1, skip=False) for _ in range(parts)]
        if kind == "cell":
            return list_of_modes([value for _, value in items], shape)
        if kind == "struct" and size == 1:
            return {name: v[0] if isinstance(v, list) and v else v for name, v in items}
        return dict(items)

    def _string(self) -> str | Unusable:
        """Text is skipped by its length, since it may look like the start of a variable."""
        header, text = self._keywords(most=1), ""
        if "ndims" in header:
            size = math.prod(self._shape(header))
            self.position += size
            return Unusable("text")
        for _ in range(_count(header.get("elements", "0"))):
            length = _count(self._keywords(most=1).get("length", ""))
            kept = self._text[self.position : self.position + min(length, KEPT_CHARACTERS)]
            text = (text + kept.decode(errors="replace"))[:KEPT_CHARACTERS]
            self.position += length
        return text

    def _numeric(self, path: str, kind: str, header: dict[str, str]) -> Array | Unusable:
        if kind.endswith("range"):
            return self._range(path)
        shape = self._shape(header)
        if refusal := self._allowance.refuse_numbers(path, shape):
            return refusal
        size, width = math.prod(shape), 2 if "complex" in kind else 1
        is_sparse, is_diagonal = "sparse" in kind, "diagonal" in kind or "permutation" in kind
        entries = (
            _count(header.get("nnz", "")) if is_sparse else min(shape) if is_diagonal else size
        )
        if entries > size or ((is_sparse or is_diagonal) and len(shape) != 2):
            raise damaged(f"{path!r:.40} has an impossible shape")
        table = self._numbers(path, entries, width + 2 * is_sparse)
        values = table[:, -1] if width == 1 else table[:, -2:].copy().view(complex)[:, 0]
        if not (is_sparse or is_diagonal):  # Only a plain matrix is written row by row.
            return values.reshape(shape, order="F" if "ndims" in header else "C")
        places = table[:, :2] if is_sparse else np.arange(1.0, entries + 1)[:, None].repeat(2, 1)
        if "permutation" in kind:
            places[:, 0 if header.get("orient") == "c" else 1] = values
            values = np.ones(entries)
        if not ((places >= 1) & (places <= shape)).all():
            raise damaged(f"{path!r:.40} has an entry outside it")
        dense = np.zeros(shape, values.dtype)
        dense[tuple(places.T.astype(int) - 1)] = values
        return dense

    def _range(self, path: str) -> Array | Unusable:
        base, limit, increment = self._numbers(path, 1, 3)[0]
        # A range that repeats one value has its length in place of the limit.
        steps = (limit - base) / increment if increment else limit - 1
        if not np.isfinite(steps):
            return Unusable("an endless range")
        # As in Octave, a last step that misses the limit by round-off alone is taken.
        length = max(math.floor(steps + 4 * np.spacing(abs(steps))) + 1, 0)
        refusal = self._allowance.refuse_numbers(path, (1, length))
        return refusal or base + increment * np.arange(length)[None]

    def _numbers(self, path: str, rows: int, columns: int) -> Array:
        """The numbers up to the next line that starts with a mark, as (rows, columns)."""
        if rows == 0:
            return np.zeros((0, columns))
        following = _START.search(self._text, self.position)
        end = following.start() if following else len(self._text)
        end = min(end, self.position + _MOST_BYTES_PER_NUMBER * (rows + limits.MAX_DEPTH))
        data = re.split(rb"[#%]", self._text[self.position : end], maxsplit=1)[0]
        # NA is Octave's missing value. Without its line end, the last number may be cut short.
        data = data[: data.rfind(b"\n") + 1].translate(_PUNCTUATION).replace(b"NA", b"NaN")
        try:
            with warnings.catch_warnings(action="error"):  # Older NumPy only warns of bad text.
                return np.fromstring(data.strip(), sep=" ").reshape(rows, columns)
        except (ValueError, DeprecationWarning):
            raise damaged(f"{path!r:.40} has not the numbers that it declares") from None

    def _shape(self, header: dict[str, str]) -> tuple[int, ...]:
        if "ndims" in header:
            shape = tuple(map(_count, self._line().decode(errors="replace").split()))
            if len(shape) != _count(header["ndims"]) or not 2 <= len(shape) <= limits.MAX_AXES:
                raise damaged("an array has an impossible shape")
            return shape
        side = header.get("size", "1")
        return _count(header.get("rows", side)), _count(header.get("columns", side))

    def _keywords(self, most: int = 8) -> dict[str, str]:
        """The lines such as "# rows: 3" that come next. No type has more than `most`."""
        found = {}
        for _ in range(most):
            if not (match := _KEYWORD.match(self._text, self.position)):
                break
            found[match[1].decode()] = (match[2] or b"").decode(errors="replace").strip()
            self.position = match.end()
        return found

    def _line(self) -> bytes:
        """The start of the next line: all of it, unless it is very long."""
        end = self._text.find(b"\n", self.position)
        if end < 0:
            raise damaged("it ends inside a variable")
        start, self.position = self.position, end + 1
        return self._text[start : min(end, start + _LONGEST_LINE)]


def _count(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise damaged(f"{word!r:.20} stands where a size belongs")
    return int(word)

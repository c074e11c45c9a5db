"""Which arrays of a saved workspace are read, so that the limits count only what may be used."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mjls_gym.files import limits
from mjls_gym.files.variables import CellArray, Unusable

Wanted = Callable[[str, Sequence[int]], bool]
"""Whether the array with this dotted name and this shape may be used."""

_SPARE_NUMBERS = 1_000_000
"""This many numbers that are not wanted are read all the same, for the hints in errors."""
_NOT_READ = Unusable("large, and was not read")

MATLAB_OBJECT = Unusable(
    "a MATLAB object, which only MATLAB can open. "
    "Save plain matrices: for a state-space model, [A, B] = ssdata(sys)",
    is_matlab_object=True,
)


def everything(name: str, shape: Sequence[int]) -> bool:
    return True


class Allowance:
    """What is left of the limits, while a file is read.

    A reader asks before it takes memory. It gets None, or the value to keep in place of the array,
    whose reason reaches the user only if that array turns out to be needed.
    """

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._numbers = self._spare_numbers = self._arrays = 0

    def refuse_numbers(self, name: str, shape: Sequence[int]) -> Unusable | None:
        size = math.prod(max(length, 1) for length in shape)
        if self._wanted(name, shape):
            if self._numbers + size > limits.MAX_NUMBERS:
                return too_large(self._numbers + size, limits.MAX_NUMBERS, "numbers")
            self._numbers += size
        elif self._spare_numbers + size > _SPARE_NUMBERS:
            return _NOT_READ
        else:
            self._spare_numbers += size
        return None

    def refuse_container(self, entries: int, fields: int, depth: int) -> Unusable | None:
        """For a cell array, which counts as having one field, or an array of structs."""
        if depth >= limits.MAX_DEPTH:
            return too_large(depth + 1, limits.MAX_DEPTH, "levels of structs and cells")
        if entries > limits.MAX_AXIS:
            return too_large(entries, limits.MAX_AXIS, "cells or structs in a row")
        total = self._arrays + entries * max(fields, 1)
        if total > limits.MAX_ARRAYS:
            return too_large(total, limits.MAX_ARRAYS, "cells and fields")
        self._arrays = total
        return None


def too_large(amount: int, limit: int, what: str) -> Unusable:
    return Unusable(limits.excess(amount, limit, what))


def list_of_modes(items: list[Any], shape: Sequence[int]) -> CellArray | Unusable:
    """The entries, given column by column, of an array of cells or structs.

    `cell(n)` is n × n, and is often meant as n × 1. Its first entries or its first row then hold
    the modes, and the rest are empty.
    """
    if len(items) <= max(shape):
        return CellArray(items)
    filled = [i for i, item in enumerate(items) if getattr(item, "size", item is not None)]
    if filled in (list(range(shape[0])), list(range(0, len(items), shape[0]))):
        return CellArray(items[index] for index in filled)
    return Unusable("a table of cells or structs. Give one row, with an entry per mode")

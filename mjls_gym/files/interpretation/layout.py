"""Finding the mode among the axes of a stored array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.files.variables import Variable

ModeAxis = Literal["first", "last"]


class ShapeError(ValueError):
    """A variable's shape does not suit the reading that is being tried."""


@dataclass(frozen=True)
class Layout:
    """A number of modes, and the axis along which plain arrays hold them."""

    modes: int
    axis: ModeAxis

    def fit(self, variable: Variable, rows: int, columns: int) -> Array | None:
        """The variable as (modes or 1, rows, columns), or None. Axes of length 1 may be missing."""
        array, matrix = variable.array, (rows, columns)
        if variable.listed:
            fits = len(array) in (1, self.modes) and _squeezed(array.shape[1:], matrix)
            return array.reshape(-1, *matrix) if fits else None
        if _squeezed(array.shape, matrix) or array.shape == Layout(1, self.axis)._full(*matrix):
            return array.reshape(1, *matrix)
        full = self._full(rows, columns)
        if array.shape != full and not _squeezed(array.shape, full):
            return None
        array = array.reshape(full)
        return array if self.axis == "first" else np.moveaxis(array, -1, 0)

    def require(self, role: str, variable: Variable, rows: int, columns: int) -> Array:
        """As `fit`, but raises a `ShapeError` that gives the shapes that would do."""
        array = self.fit(variable, rows, columns)
        if array is None:
            name = role if variable.name == role else f"{role} (the variable {variable.label})"
            full = "×".join(map(str, self._full(rows, columns)))
            raise ShapeError(
                f"{name} is {variable.size}, but should be {rows}×{columns}"
                + (
                    f" for all modes, or {full} with the mode {self.axis}."
                    if self.modes > 1
                    else "."
                )
            )
        return array

    def _full(self, rows: int, columns: int) -> tuple[int, int, int]:
        return (self.modes, rows, columns) if self.axis == "first" else (rows, columns, self.modes)


def lengths(variable: Variable) -> list[int]:
    """The numbers of rows or columns that a variable's matrices could have, largest first."""
    return sorted({1, *variable.array.shape[variable.listed :]} - {0}, reverse=True)


def lacks_axes(variable: Variable, fitted: Array) -> bool:
    """Whether a matrix for each mode was read from fewer than three axes."""
    return len(fitted) > 1 and not variable.listed and variable.array.ndim < 3


def _squeezed(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    return len(shape) < 3 and [n for n in shape if n != 1] == [n for n in wanted if n != 1]

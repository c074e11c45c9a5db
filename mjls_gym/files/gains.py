"""Gains in files, for use outside Python."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, real_array
from mjls_gym.atomic import StrPath, atomic_write
from mjls_gym.files import formats
from mjls_gym.files.errors import naming
from mjls_gym.files.formats.text import read_text
from mjls_gym.files.interpretation.layout import Layout
from mjls_gym.files.interpretation.roles import listing, plain
from mjls_gym.system import JumpSystem, check_system

GAINS_SUFFIXES = (".mat", ".json", ".csv")


def save_gains(gains: ArrayLike, path: StrPath, *, overwrite: bool = False) -> None:
    """Write gains, (modes, inputs, states), for u = -Kx, to a .mat, .json or .csv file.

    The variable is `K`: `K(:, :, i)` in a .mat file and `K[i]` in JSON. A CSV file has the
    columns mode, input, x0, x1, ..., and a row for each mode and input.
    """
    gains = real_array("gains", gains)
    if gains.ndim != 3 or gains.size == 0:
        raise ValueError(f"gains: expected shape (modes, inputs, states), got {gains.shape}.")
    with naming(path):
        suffix = formats.file_format(path, GAINS_SUFFIXES)
        if suffix != ".csv":
            law = "u = -K(:, :, mode) * x" if suffix == ".mat" else "u = -K[mode] @ x"
            formats.write_variables(path, "gains", {"note": law, "K": gains}, overwrite=overwrite)
            return
    rows = [_header(gains.shape[2])]
    rows += [[*map(str, at), *map(repr, gains[at].tolist())] for at in np.ndindex(gains.shape[:2])]
    with atomic_write(path, overwrite=overwrite) as file:
        file.write("".join(",".join(row) + "\n" for row in rows).encode())


def load_gains(path: StrPath, system: JumpSystem) -> Array:
    """The gains for `system`, (modes, inputs, states), in a file laid out as by `save_gains`.

    The variable `K` or `gains` may also be a cell array, or one matrix for all modes.
    """
    check_system(system)
    shape = (system.n_modes, system.n_inputs, system.n_states)
    with naming(path):
        suffix = formats.file_format(path, GAINS_SUFFIXES)
        gains = _read_table(Path(path), shape) if suffix == ".csv" else _read_variable(path, shape)
        return np.broadcast_to(real_array("the gains", gains), shape).copy()


def _header(states: int) -> list[str]:
    return ["mode", "input", *(f"x{state}" for state in range(states))]


def _read_variable(path: StrPath, shape: tuple[int, int, int]) -> Array:
    variables, stamped = formats.read_variables(path, "gains")
    found = [v for v in variables.values() if plain(v.name) in ("k", "ks", "gain", "gains")]
    found = [v for v in found if v.name != "k"] or found
    if len(found) != 1:
        raise ValueError(
            f"expected one variable named K or gains, found {listing(found or variables.values())}."
        )
    layout = Layout(shape[0], formats.usual_axis(formats.file_format(path)))
    if not stamped and layout.fit(found[0], *shape[1:]) is None:
        other = Layout(shape[0], "first" if layout.axis == "last" else "last")
        layout = layout if other.fit(found[0], *shape[1:]) is None else other
    return layout.require("K", found[0], *shape[1:])


def _read_table(path: Path, shape: tuple[int, int, int]) -> Array:
    modes, inputs, states = shape
    header = _header(states)
    text = read_text(path)
    head = text[:10_000].lower()
    # Spreadsheets save with other separators, and may put a title or "sep=;" above the header.
    separator = max(",;\t|", key=head[max(head.rfind("mode"), 0) :].partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows = ([cell.strip() for cell in row] for row in reader)
    gains: dict[tuple[float, ...], list[float]] = {}
    try:
        names = next((row for row in rows if "mode" in map(str.lower, row)), [])
        names = [name.lower() for name in names]
        ours = [name for name in names if re.fullmatch(r"mode|input|x\d+", name)]
        if sorted(ours) != sorted(header):
            shown = header if states <= 4 else [*header[:3], "...", header[-1]]
            raise ValueError(f"for this system the columns must be {', '.join(shown)}.")
        columns = [names.index(name) for name in header]
        named = [i for i, name in enumerate(names) if name]
        for row in filter(any, rows):
            if len(row) <= max(columns) or any(row[max(named) + 1 :]):
                raise ValueError(f"line {reader.line_num} should have {len(named)} cells.")
            # Semicolons are the separator where the comma is the decimal mark.
            cells = (row[i].replace(",", ".") if separator == ";" else row[i] for i in columns)
            mode, index, *values = (_number(cell, reader.line_num) for cell in cells)
            if (mode, index) in gains or mode not in range(modes) or index not in range(inputs):
                raise ValueError(
                    f"line {reader.line_num}: mode {mode:g}, input {index:g} is repeated or not "
                    f"in this system, which has {modes} modes and {inputs} inputs, counted from 0."
                )
            gains[mode, index] = values
    except csv.Error as error:
        raise ValueError(f"not valid CSV at line {reader.line_num}: {error}.") from error
    if len(gains) < modes * inputs:
        raise ValueError(
            f"it has {len(gains)} rows of gains, but this system needs {modes * inputs}: "
            "one for each mode and input."
        )
    return np.array([gains[at] for at in np.ndindex(modes, inputs)]).reshape(shape)


def _number(cell: str, line: int) -> float:
    try:
        return float(cell)
    except ValueError:
        raise ValueError(
            f"line {line}: {cell!r:.40} is not a number. Write numbers as in -1234.5."
        ) from None

"""Saving and loading gains, for use outside Python."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, real_array
from mjls_gym.atomic import StrPath, atomic_write
from mjls_gym.files import formats
from mjls_gym.files.errors import naming
from mjls_gym.files.formats.csv import Table, write_csv
from mjls_gym.files.interpretation.layout import Layout
from mjls_gym.files.interpretation.names import GAINS_NAMES, normalised
from mjls_gym.files.variables import Contents, list_labels
from mjls_gym.system import JumpSystem, check_system

GAINS_SUFFIXES = (".mat", ".json", ".csv")


def save_gains(gains: ArrayLike, path: StrPath, *, overwrite: bool = False) -> None:
    """Write the gains K of the control law u = -K[mode] x to a .mat, .json or .csv file.

    The variable is `K`: `K(:, :, i)` in a .mat file and `K[i]` in JSON. A CSV file has the
    columns mode, input, x0, x1, ..., and a row for each mode and input, counted from 0. The file
    is written whole or not at all, and `load_gains` reads back every bit.

    Args:
        gains: (modes, inputs, states).
        path: The file, whose suffix chooses the format. Missing folders are created.
        overwrite: Whether to replace a file that exists.

    Raises:
        ValueError: If `gains` has another shape or an entry that is not finite and real, the
            suffix is none of the three, or JSON's size limit is passed.
        FileExistsError: If the file exists, is not empty, and `overwrite` is false.
        OSError: If the file cannot be written.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> from mjls_gym.files import save_gains
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "gains.csv")
        ...     save_gains([[[0.5, 1.0]], [[0.25, 2.0]]], path)
        ...     print(path.read_text(), end="")
        mode,input,x0,x1
        0,0,0.5,1.0
        1,0,0.25,2.0
    """
    gains = real_array("gains", gains)
    if gains.ndim != 3 or gains.size == 0:
        raise ValueError(f"gains: expected shape (modes, inputs, states), got {gains.shape}.")
    with naming(path):
        suffix = formats.file_format(path, GAINS_SUFFIXES)
        if suffix == ".csv":
            rows = ([*index, *gains[index].tolist()] for index in np.ndindex(gains.shape[:2]))
            with atomic_write(path, overwrite=overwrite) as file:
                write_csv(file, [_columns(gains.shape[2]), *rows])
        else:
            law = "u = -K(:, :, mode) * x" if suffix == ".mat" else "u = -K[mode] @ x"
            formats.write_variables(path, "gains", {"note": law, "K": gains}, overwrite=overwrite)


def load_gains(path: StrPath, system: JumpSystem) -> Array:
    """Read the gains K of the control law u = -K[mode] x from a .mat, .json or .csv file.

    The file is laid out as by `save_gains`. In one that you saved yourself, the variable `K` or
    `gains` may also be a cell array, one matrix for all modes, or an array with the mode at the
    other end. Where both ends fit, the mode is last in a .mat file and first in JSON.

    Args:
        path: The file. Nothing in it is unpickled or run.
        system: The system that the gains are for. Only its sizes are used.

    Returns:
        The gains, (modes, inputs, states).

    Raises:
        ValueError: If `system` is no `JumpSystem`, or the file is damaged, too large or of a newer
            version, or does not hold exactly one set of finite gains with the system's sizes.
        OSError: If the file cannot be opened.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> from mjls_gym import JumpSystem
        >>> from mjls_gym.files import load_gains
        >>> system = JumpSystem([[[0.5]], [[1.2]]], 1, 1, 1, [[0.9, 0.1], [0.3, 0.7]])
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "gains.json")
        ...     _ = path.write_text('{"K": [0.25, 0.75]}')
        ...     gains = load_gains(path, system)
        >>> gains.tolist()
        [[[0.25]], [[0.75]]]
    """
    check_system(system)
    shape = (system.n_modes, system.n_inputs, system.n_states)
    with naming(path):
        if formats.file_format(path, GAINS_SUFFIXES) == ".csv":
            gains = _gains_in_table(Table(Path(path), known_column="mode"), *shape)
        else:
            gains = _gains_in_variables(formats.read_variables(path, "gains"), *shape)
        return np.broadcast_to(real_array("the gains", gains), shape).copy()


def _columns(states: int) -> list[str]:
    return ["mode", "input", *(f"x{state}" for state in range(states))]


def _gains_in_variables(contents: Contents, modes: int, inputs: int, states: int) -> Array:
    variables = contents.variables.values()
    found = [v for v in variables if normalised(v.name) in GAINS_NAMES]
    found = [v for v in found if v.name != "k"] or found  # A lower-case k is often a loop index.
    if len(found) != 1:
        labels = list_labels(found or variables)
        raise ValueError(f"expected one variable named K or gains, found {labels}.")
    layouts = [Layout(modes, axis) for axis in contents.possible_axes]
    fitting = [layout for layout in layouts if layout.fits(found[0], inputs, states)]
    return (fitting or layouts)[0].require("K", found[0], inputs, states)


def _gains_in_table(table: Table, modes: int, inputs: int, states: int) -> Array:
    columns = _columns(states)
    found = [name for name in table.header if re.fullmatch(r"mode|input|x\d+", name)]
    if sorted(found) != sorted(columns):
        shown = columns if states <= 4 else [*columns[:3], "...", columns[-1]]
        raise ValueError(f"for this system the columns must be {', '.join(shown)}.")
    rows: dict[tuple[float, ...], list[float]] = {}
    for line, (mode, input_, *entries) in table.numbers(columns):
        if (mode, input_) in rows or mode not in range(modes) or input_ not in range(inputs):
            raise ValueError(
                f"line {line}: mode {mode:g}, input {input_:g} is repeated or not in this system, "
                f"which has {modes} modes and {inputs} inputs, counted from 0."
            )
        rows[mode, input_] = entries
    if len(rows) < modes * inputs:
        needed = f"{modes * inputs}: one for each mode and input"
        raise ValueError(f"it has {len(rows)} rows of gains, but this system needs {needed}.")
    return np.reshape([rows[index] for index in sorted(rows)], (modes, inputs, states))

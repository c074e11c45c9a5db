"""Loading and saving systems, and the account of how a file was read."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.atomic import StrPath
from mjls_gym.files import formats, limits
from mjls_gym.files.errors import naming
from mjls_gym.files.interpretation.assembly import Assembly, check_size
from mjls_gym.files.interpretation.chain import read_transition
from mjls_gym.files.interpretation.layout import Layout, ModeAxis, ShapeError
from mjls_gym.files.interpretation.roles import NAMES, Roles, nearest_role, other_variable, plain
from mjls_gym.files.variables import Variable
from mjls_gym.system import JumpSystem, check_system

# Keys for the reader of a typed file, not for us.
_NOTES = {"name", "title", "description", "note", "notes", "comment", "comments", "credit"}
_NOTES |= {"source", "reference", "author", "licence", "license", "format", "version", "$schema"}
_MOST_LISTED = 30


@dataclass(frozen=True)
class Reading:
    """A system, and in `report` how it came out of its file."""

    system: JumpSystem
    report: str


def load_system(
    path: StrPath,
    *,
    mode_axis: ModeAxis | None = None,
    variables: Mapping[str, str | None] | None = None,
) -> JumpSystem:
    """The system in a .mat, .npz, .json or .toml file.

    Variables are found by their usual names, in any letter case, also inside structs and cell
    arrays. A repair, such as transposing the transition matrix, comes with a warning. Where two
    readings are possible and no convention settles it, the `ValueError` names both.

    Args:
        path: The file. Nothing in it is unpickled or run.
        mode_axis: "first" or "last". By default the shapes decide; where both fit, the mode is
            last in a .mat file and first in the others.
        variables: The variable for a role, as in `{"A": "Ad", "transition": "chain.P"}`.
            None leaves a role empty; `"A1,A2"` gives a variable for each mode.
    """
    return read_system(path, mode_axis=mode_axis, variables=variables).system


def read_system(
    path: StrPath,
    *,
    mode_axis: ModeAxis | None = None,
    variables: Mapping[str, str | None] | None = None,
) -> Reading:
    """As `load_system`, but gives `.system` and a `.report` of which variable served as what."""
    if mode_axis not in (None, "first", "last"):
        raise ValueError(f'mode_axis must be "first" or "last", got {mode_axis!r}.')
    with naming(path), np.errstate(all="ignore"):
        found, stamped = formats.read_variables(path, "system")
        suffix = formats.file_format(path)
        roles = Roles(found, variables or {})
        cautions: list[str] = []
        chain = roles.find("transition")
        transition = _transition(chain, cautions)
        usual = formats.usual_axis(suffix)
        axes = [mode_axis] if mode_axis else [usual] if stamped else [usual, _other(usual)]
        try:
            assembly, system, why = _choose(roles, transition, axes, stamped)
        except ShapeError as error:
            if chain is None and _has_several_modes(roles):
                raise roles.missing("transition") from error
            raise
    cautions += assembly.warnings
    used = assembly.used | ({"transition": chain} if chain else {})
    taken = {name for variable in used.values() for name in roles.parts(variable)}
    ignored = [variable for variable in found.values() if variable.name not in taken]
    unexplained = [variable for variable in ignored if variable.name not in assembly.set_aside]
    cautions += _unknown_keys(unexplained, typed=suffix in (".json", ".toml"))
    for caution in cautions:
        warnings.warn(f"{path}: {caution}", stacklevel=3)
    return Reading(system, _report(assembly, used, ignored, why))


def save_system(system: JumpSystem, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a .mat, .npz, .json or .toml file from which `load_system` gives an equal system.

    Variables have the names of `JumpSystem`'s arguments. In a .mat file the mode is the last
    axis, as in `A(:, :, i)`; in the others it is the first.
    """
    check_system(system)
    values = system.to_dict() | {"N": system.N if system.N.any() else None}
    # What is required comes last, so that a file cut between two variables is not a valid one.
    required = {name: values.pop(name) for name in ("transition", "A", "B", "Q", "R")}
    values = {name: value for name, value in values.items() if value is not None} | required
    with naming(path):
        sources = system.noise.shape[2] if isinstance(system.noise, np.ndarray) else 0
        check_size(system.n_modes, system.n_states, system.n_inputs, sources)
        numbers = sum(np.asarray(value).size for value in values.values()) + 100  # With the stamp.
        limits.check_limit(numbers, limits.MAX_NUMBERS, "numbers")
        formats.write_variables(path, "system", values, overwrite=overwrite)


def _transition(variable: Variable | None, cautions: list[str]) -> Array:
    if variable is None:
        return np.ones((1, 1))
    try:
        return read_transition(variable, cautions)
    except ValueError as error:
        if len(plain(variable.name)) > 2:
            raise
        raise ValueError(f"{error} {other_variable('transition', variable)}") from error


def _choose(
    roles: Roles, transition: Array, axes: list[ModeAxis], stamped: bool
) -> tuple[Assembly, JumpSystem, str]:
    """The reading under the first of `axes` that gives a valid system, and the reason for it."""
    valid: list[tuple[Assembly, JumpSystem]] = []
    errors: list[ValueError] = []
    progress: list[tuple[bool, int]] = []
    for axis in axes:
        assembly = Assembly(roles, Layout(len(transition), axis), stamped=stamped)
        try:
            valid.append((assembly, assembly.build(transition)))
        except limits.TooLargeError:
            raise
        except ValueError as error:
            errors.append(error)
            progress.append((not isinstance(error, ShapeError), len(assembly.used)))
            continue
        if not assembly.uses_axis:
            break
    if not valid:  # The reading that got furthest has the most useful message.
        raise errors[progress.index(max(progress))]
    assembly, system = valid[0]
    axis, other = assembly.layout.axis, _other(assembly.layout.axis)
    override = argument("mode_axis", other)
    if len(axes) == 1:
        return assembly, system, "as saved" if stamped else "as asked"
    if errors and not isinstance(errors[0], ShapeError):
        if axis != axes[0]:
            assembly.warnings.append(
                f"the mode was taken as the {axis} axis. The shapes also allow the {other}, "
                f"which is usual in such a file, but then: {errors[0]}"
            )
        return assembly, system, f"with the mode {other} the system is not valid"
    if errors or valid[-1][1] == system:
        return assembly, system, "the shapes show it"
    if axis == "last":  # Python writes .mat files too, and often mode first.
        assembly.warnings.append(
            "the mode was taken as the last axis, as is usual in MATLAB, but the first fits too. "
            f"Choose that with {override}."
        )
    return assembly, system, f"by convention; {override} gives another system"


def _has_several_modes(roles: Roles) -> bool:
    A = roles.require("A")
    others = filter(None, map(roles.find, "BQR"))
    return np.ndim(A.array.squeeze()) in (1, 3) or any(v.listed or v.array.ndim > 2 for v in others)


def _other(axis: ModeAxis) -> ModeAxis:
    return "last" if axis == "first" else "first"


def _unknown_keys(ignored: list[Variable], *, typed: bool) -> list[str]:
    """In a typed file every stray key is reported; in a saved workspace, only near misses."""
    known = {name for names in NAMES.values() for name in names}
    cautions = []
    for variable in ignored[:_MOST_LISTED]:
        name = plain(variable.name)
        if name in _NOTES or variable.empty:
            continue
        if name not in known and (near := nearest_role(name, 0.0 if typed else 0.85)):
            cautions.append(
                f"the unknown key {variable.label} was ignored. The nearest known one is {near}."
            )
        elif typed:
            cautions.append(f"{variable.label} was ignored: the system has no use for it.")
    return cautions


def _report(
    assembly: Assembly, used: dict[str, Variable], ignored: list[Variable], why: str
) -> str:
    rows = [(role, f"{used[role].label} ({used[role].size})") for role in NAMES if role in used]
    if "C" in used:
        rows.append(("costs", "Q = CᵀC, R = DᵀD, N = CᵀD"))
    if "transition" not in used:
        rows.append(("transition", "not in the file, so there is one mode"))
    if assembly.uses_axis:
        rows.append(("mode axis", f"{assembly.layout.axis} ({why})"))
    defaults = [role for role in ("gamma", "noise", "initial_mode") if role not in used]
    if not used.keys() & {"initial_box", "initial_covariance"}:
        defaults.append("initial_box")
    if defaults:
        rows.append(("not given", ", ".join(defaults)))
    reasons = assembly.set_aside
    labels = [v.label + (f" ({reasons[v.name]})" if v.name in reasons else "") for v in ignored]
    if len(labels) > _MOST_LISTED:
        labels[_MOST_LISTED:] = [f"and {len(labels) - _MOST_LISTED} more"]
    rows.append(("ignored", ", ".join(labels) or "nothing"))
    width = max(len(role) for role, _ in rows)
    return "\n".join(f"{role:<{width}}  {text}" for role, text in rows)

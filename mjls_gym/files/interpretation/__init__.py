"""From named variables to a system, whatever the format that they came from.

`names` lists what each part of a system may be called, and `roles` picks the variable for it.
`chain` reads the probabilities. `assembly` builds the system for one choice of the mode axis, with
`layout` to match the shapes. This module chooses that axis, and `report` tells the user the result.
"""

from collections.abc import Mapping

import numpy as np

from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.files.interpretation import report
from mjls_gym.files.interpretation.assembly import Assembly
from mjls_gym.files.interpretation.chain import read_transition
from mjls_gym.files.interpretation.layout import Layout, ShapeError
from mjls_gym.files.interpretation.names import is_short, wrong_variable_hint
from mjls_gym.files.interpretation.roles import Roles
from mjls_gym.files.limits import TooLargeError
from mjls_gym.files.variables import Contents, ModeAxis
from mjls_gym.system import JumpSystem


def interpret(
    contents: Contents, mode_axis: ModeAxis | None, named: Mapping[str, str | None]
) -> tuple[JumpSystem, str, list[str]]:
    """The system, the report on how it was read, and the warnings for the user."""
    roles = Roles(contents, named)
    warnings: list[str] = []
    chain = roles.find("transition")
    try:
        transition = read_transition(chain, warnings) if chain else np.ones((1, 1))
    except ValueError as error:
        if chain and is_short(chain.name):
            raise ValueError(f"{error} {wrong_variable_hint('transition', chain)}") from error
        raise
    axes = [mode_axis] if mode_axis else contents.possible_axes
    try:
        assembly, system, axis_reason = _choose_mode_axis(roles, transition, axes)
    except ShapeError as error:
        if chain is None and _has_several_modes(roles):
            raise roles.missing("transition") from error
        raise
    used = assembly.used | ({"transition": chain} if chain else {})
    used_names = {name for variable in used.values() for name in roles.parts(variable)}
    ignored = [v for v in contents.variables.values() if v.name not in used_names]
    unexplained = [v for v in ignored if v.name not in assembly.set_aside]
    warnings += assembly.warnings + report.unknown_key_warnings(unexplained, contents.hand_written)
    return system, report.describe(assembly, used, ignored, axis_reason), warnings


def _choose_mode_axis(
    roles: Roles, transition: Array, axes: list[ModeAxis]
) -> tuple[Assembly, JumpSystem, str]:
    """The reading under the first of `axes` that gives a valid system, and the reason for it.

    If none does, the error is that of the reading that got furthest, which is the most useful.
    """
    valid: list[tuple[Assembly, JumpSystem]] = []
    errors: list[ValueError] = []
    progress: list[tuple[bool, int]] = []
    for axis in axes:
        assembly = Assembly(roles, Layout(len(transition), axis))
        try:
            valid.append((assembly, assembly.build(transition)))
            if not assembly.uses_axis:
                break
        except TooLargeError:
            raise
        except ValueError as error:
            errors.append(error)
            progress.append((not isinstance(error, ShapeError), len(assembly.used)))
    if not valid:
        raise errors[progress.index(max(progress))]
    assembly, system = valid[0]
    if len(axes) == 1:
        return assembly, system, "as saved" if roles.contents.exported else "as asked"
    axis, other = axes if assembly.layout.axis == axes[0] else reversed(axes)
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
            f"Choose that with {argument('mode_axis', other)}."
        )
    return assembly, system, f"by convention; {argument('mode_axis', other)} gives another system"


def _has_several_modes(roles: Roles) -> bool:
    """Whether the shapes suggest several modes. A vector A is a scalar system's A for each mode."""
    A, others = roles.require("A"), filter(None, map(roles.find, "BQR"))
    return A.array.squeeze().ndim in (1, 3) or any(v.from_list or v.array.ndim > 2 for v in others)

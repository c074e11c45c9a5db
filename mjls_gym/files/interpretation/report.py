"""Telling the user which variable served as what, and which were ignored."""

from mjls_gym.files.interpretation import names
from mjls_gym.files.interpretation.assembly import Assembly
from mjls_gym.files.variables import Variable

_MAX_LISTED = 30
"""A saved workspace can have thousands of ignored variables. Only this many are mentioned."""


def describe(
    assembly: Assembly, used: dict[str, Variable], ignored: list[Variable], axis_reason: str
) -> str:
    """The report of `read_system`, as a table of two columns."""
    rows = {r: f"{used[r].label} ({used[r].shape_text})" for r in names.NAMES if r in used}
    if "C" in used:
        rows["costs"] = "Q = CᵀC, R = DᵀD, N = CᵀD"
    rows.setdefault("transition", "not in the file, so there is one mode")
    if assembly.uses_axis:
        rows["mode axis"] = f"{assembly.layout.axis} ({axis_reason})"
    defaults = [role for role in ("gamma", "noise", "initial_mode") if role not in used]
    if not used.keys() & {"initial_box", "initial_covariance"}:
        defaults.append("initial_box")
    if defaults:
        rows["not given"] = ", ".join(defaults)
    reasons = assembly.set_aside
    labels = [v.label + (f" ({reasons[v.name]})" if v.name in reasons else "") for v in ignored]
    if len(labels) > _MAX_LISTED:
        labels[_MAX_LISTED:] = [f"and {len(labels) - _MAX_LISTED} more"]
    rows["ignored"] = ", ".join(labels) or "nothing"
    width = max(map(len, rows))
    return "\n".join(f"{heading:<{width}}  {text}" for heading, text in rows.items())


def unknown_key_warnings(ignored: list[Variable], hand_written: bool) -> list[str]:
    """In a hand-written file every unused key is reported; in a saved workspace, only typos."""
    similarity = 0.0 if hand_written else names.TYPO_SIMILARITY
    warnings = []
    for variable in ignored[:_MAX_LISTED]:
        name = names.normalised(variable.name)
        if name in names.NOTE_NAMES or variable.empty:
            continue
        if name not in names.ROLE_OF and (near := names.nearest_role(name, similarity)):
            hint = f"The nearest known one is {near}."
            warnings.append(f"the unknown key {variable.label} was ignored. {hint}")
        elif hand_written:
            warnings.append(f"{variable.label} was ignored: the system has no use for it.")
    return warnings

"""Which columns of a log are the states, the inputs, the time, the episode, the cost, the mode."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence

from mjls_gym.advice import argument

Named = Mapping[str, Sequence[str] | str | None]
"""For each role, the headers that the user named: None to search, and "" for no column."""

# These stems take a number, as in x1, x_1 or x[1]. The first stem that the log has is taken.
_NUMBERED = {"states": ("x", "state", "obs"), "inputs": ("u", "input", "action", "control")}
# Of several such columns the first named here is taken: a count of samples is the surest time.
_SINGLE = {
    "time": ("t", "time", "timestamp", "datetime", "step", "timestep", "sample", "k", "date"),
    "episode": ("episode", "run", "trial", "trajectory", "experiment"),
    "cost": ("cost", "stagecost", "reward"),
    "mode": ("mode", "regime"),
}
# A unit in brackets, as in "x1 [m/s]". A number in brackets is an index.
_UNIT = re.compile(r"\s*[(\[](?!\d+[)\]])[^()\[\]]*[)\]]$")


def key(header: str) -> str:
    """A header without its unit, letter case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", header).strip().casefold()
    return re.sub(r"[\W_]", "", _UNIT.sub("", text))


def is_header(cells: Sequence[str], named: Named) -> bool:
    """Whether a row names both states and inputs."""
    try:
        return all(_find(role, cells, named.get(role), set()) for role in _NUMBERED)
    except ValueError:
        return False


def assign(header: Sequence[str], named: Named) -> dict[str, list[int]]:
    """The columns of each role; an empty list for one that the log lacks."""
    roles = [*_NUMBERED, *_SINGLE]
    columns: dict[str, list[int]] = {}
    taken: set[int] = set()
    for role in sorted(roles, key=lambda role: named.get(role) is None):
        columns[role] = _find(role, header, named.get(role), taken)
        for column in columns[role]:
            if column in taken:
                raise ValueError(f"the column {header[column]!r} is named twice.")
            taken.add(column)
            if sum(cell.strip() == header[column].strip() for cell in header) > 1:
                raise ValueError(f"two columns are headed {header[column]!r}. Rename one.")
    if missing := [role for role in _NUMBERED if not columns[role]]:
        advice = " and ".join(argument(role, "NAME,NAME") for role in missing)
        raise ValueError(
            f"found no columns for the {' or '.join(missing)} among {listed(header)}. Head them "
            f"x1, x2, ... and u1, u2, ..., or name them with {advice}."
        )
    return {role: columns[role] for role in roles}


def listed(header: Sequence[str]) -> str:
    names = [repr(cell.strip()[:40]) for cell in header if cell.strip()]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _find(
    role: str, header: Sequence[str], names: Sequence[str] | str | None, taken: set[int]
) -> list[int]:
    if isinstance(names, str):
        whole = role in _SINGLE or names.strip() in map(str.strip, header)
        names = [names] if whole else names.split(",")
    if names is not None:
        return [_named(name.strip(), role, header) for name in names if name.strip()]
    keys = {column: key(cell) for column, cell in enumerate(header) if column not in taken}
    for stem in _NUMBERED.get(role) or _SINGLE[role]:
        pattern = re.compile(
            stem + (r"(\d{0,9})" if role in _NUMBERED else "(?:id|no|number|s)?()")
        )
        found = {c: int(match[1] or -1) for c, k in keys.items() if (match := pattern.fullmatch(k))}
        if len(set(found.values())) < len(found):
            raise ValueError(
                f"the columns {listed([header[c] for c in found])} are too alike to tell which are "
                f"the {role}. Rename them, or choose with {argument(role, 'NAME')}."
            )
        if found:
            return sorted(found, key=found.__getitem__)
    return []


def _named(name: str, role: str, header: Sequence[str]) -> int:
    exact = [column for column, cell in enumerate(header) if cell.strip() == name]
    alike = [column for column, cell in enumerate(header) if key(cell) == key(name) != ""]
    if exact or len(alike) == 1:
        return (exact or alike)[0]
    raise ValueError(f"there is no column {name!r} for the {role}. The log has {listed(header)}.")

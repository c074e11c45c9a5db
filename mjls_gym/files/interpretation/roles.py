"""Which variable of a file serves as which part of a system."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from mjls_gym.advice import argument
from mjls_gym.files.interpretation.chain import is_distribution, is_transition
from mjls_gym.files.variables import Unusable, Variable, stack

_ENDINGS = ("", "s", "i", "d", "mat", "matrix", "list", "cell", "modes", "all")

# Names in lower case, without separators.
NAMES: dict[str, tuple[str, ...]] = {
    **{role: tuple(role.lower() + ending for ending in _ENDINGS) for role in "ABQRCD"},
    "N": ("n", "ns", "crossweight"),
    "transition": (
        *("transition", "transitions", "transitionmatrix", "transitionprobabilities", "trans"),
        *("transmat", "prob", "probs", "probmatrix", "tpm", "ptrans", "p", "t", "pi", "pr"),
    ),
    "gamma": ("gamma", "discount", "discountfactor", "γ"),
    "noise": ("noise", "noisematrix", "bw", "e", "es", "h", "hs"),
    "initial_mode": (
        *("initialmode", "initdistrib", "initdist", "initialdistribution"),
        *("pi0", "p0", "mu0", "rho"),
    ),
    "gain_mask": ("gainmask", "kshape", "kmask", "mask"),
    "initial_box": ("initialbox",),
    "initial_covariance": ("initialcovariance", "x0cov"),
}
_ROLE_OF = {name: role for role, names in NAMES.items() for name in names}
_PER_MODE = (*"ABQRCDN", "noise", "gain_mask")


def plain(name: str) -> str:
    """The last part of a dotted name, in lower case and without separators."""
    return re.sub(r"[\s_-]", "", name.rpartition(".")[2]).lower()


def nearest_role(name: str, cutoff: float) -> str | None:
    """The role with a name most like `name`."""
    known = [known for known in _ROLE_OF if len(known) > 3 or known.upper() in NAMES]
    matches = difflib.get_close_matches(plain(name)[:60], known, n=1, cutoff=cutoff)
    return _ROLE_OF[matches[0]] if matches else None


def option(role: str, name: str = "NAME") -> str:
    """How to name a role's variable. An empty name leaves the role empty."""
    return argument("variables", {role: name or None})


def other_variable(role: str, variable: Variable) -> str:
    """A sentence for an error that may come from taking the wrong variable."""
    return (
        f"If {variable.label} is not meant as {role}, name another with {option(role)}, "
        f"or none with {option(role, '')}."
    )


def listing(variables: Iterable[Variable], most: int = 20) -> str:
    labels = [variable.label for variable in variables]
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return (", ".join(labels[:most]) or "nothing") + more


class Roles:
    """Chooses variables by their names, unless the user has named them."""

    def __init__(self, variables: dict[str, Variable], named: Mapping[str, str | None]) -> None:
        self.variables = variables
        self.named = {_role(role): self._look_up(name) for role, name in named.items()}
        taken = {name for v in self.named.values() if v for name in self.parts(v)}
        free = [v for v in variables.values() if v.name not in taken and not v.empty]
        self._candidates: dict[str, list[Variable]] = defaultdict(list)
        for role, series in _numbered(free):
            self._candidates[role].append(series)
            taken.update(self.parts(series))
        for variable in free:
            if variable.name not in taken and plain(variable.name) in _ROLE_OF:
                self._candidates[_ROLE_OF[plain(variable.name)]].append(variable)
        self._home = ""
        if dynamics := self.find("A"):
            self._home = _struct(dynamics)

    def parts(self, variable: Variable) -> list[str]:
        """The names of the file's variables that make up this one."""
        return [variable.name] if variable.name in self.variables else variable.name.split(",")

    def find(self, role: str) -> Variable | None:
        """The variable for `role`, if there is one. Raises if there are several."""
        if role in self.named:
            return self.named[role]
        found = [v for v in self._candidates[role] if _plausible(role, v)]
        if role == "transition" and not found:
            found = [v for v in self._candidates[role] if _square(v)]
        # Conventions, strongest first: A's own struct; a matrix over a stray number or a note;
        # a role's full name over its other names.
        found = [v for v in found if self._home and _struct(v) == self._home] or found
        if role in ("N", "noise"):  # Lone numbers under these letters are seldom meant for us.
            letters = [v for v in found if len(plain(v.name)) <= 2 and v.number is not None]
            found = [v for v in found if v not in letters] or sorted(letters, key=_stray)[:1]
        if len(role) == 1:
            found = [v for v in found if not _stray(v)] or found
        else:
            found = [v for v in found if plain(v.name) == plain(role)] or found
        distinct: list[Variable] = []
        for variable in sorted(found, key=lambda v: v.name not in self.variables):
            if not any(_same(variable, other) for other in distinct):
                distinct.append(variable)
            if len(distinct) > 1:
                first, second = distinct
                raise ValueError(
                    f"both {first.label} and {second.label} could be {role}. Choose with "
                    f"{option(role, first.label)} or {option(role, second.label)}."
                )
        return distinct[0] if distinct else None

    def require(self, role: str) -> Variable:
        variable = self.find(role)
        if variable is None:
            raise self.missing(role)
        return variable

    def missing(self, role: str) -> ValueError:
        strangers = [v for v in self.variables.values() if plain(v.name) not in _ROLE_OF][:100]
        likely = [
            v
            for v in strangers
            if nearest_role(v.name, 0.6) == role or (role == "transition" and is_transition(v))
        ]
        for v in strangers:
            if role == "A" and isinstance(v.value, Unusable) and "MATLAB" in v.value.reason:
                return ValueError(f"found no A, and {v.label} is {v.value.reason}.")
        costs = " Costs are Q and R, or C and D." if role in "QRCD" else ""
        return ValueError(
            f"found no {'transition matrix' if role == 'transition' else role} among "
            f"{listing(self.variables.values())}.{costs} "
            + (f"Is it {likely[0].label}? " if likely else "")
            + f"Add it, or name it with {option(role, likely[0].label if likely else 'NAME')}."
        )

    def _look_up(self, name: str | None) -> Variable | None:
        if not name:
            return None
        if not isinstance(name, str):
            raise ValueError(f"variables maps a role to the name of a variable, got {name!r:.60}.")
        if name not in self.variables and "," in name:
            parts = [self._look_up_one(part.strip()) for part in name.split(",")]
            return stack(",".join(part.name for part in parts), parts)
        return self._look_up_one(name)

    def _look_up_one(self, name: str) -> Variable:
        if name in self.variables:
            return self.variables[name]
        known = self.variables.values()
        matches = [v for v in known if f".{v.name}".lower().endswith(f".{name.lower()}")]
        if len(matches) == 1:
            return matches[0]
        raise ValueError(
            f"no variable has the name {name!r}. There are {listing(matches or known)}."
        )


def _role(word: str) -> str:
    for role in NAMES:
        if plain(role) == plain(str(word)):
            return role
    near = nearest_role(str(word), 0.6)
    hint = f"Did you mean {near}?" if near else f"The roles: {', '.join(NAMES)}."
    raise ValueError(f"{word!r} is no role that a variable can have. {hint}")


def _numbered(variables: list[Variable]) -> list[tuple[str, Variable]]:
    """Series such as A1, A2, A3 or mode1.A, mode2.A, each as one variable, with its role."""
    series: dict[tuple[str, str], dict[int, Variable]] = defaultdict(dict)
    for variable in variables:
        match = re.fullmatch(r"(.*\D)(\d{1,6})(\.\D+)?", variable.name[:200])
        if match and variable.usable and variable.array.ndim < 3 and not variable.listed:
            series[match[1], match[3] or ""][int(match[2])] = variable
    found = []
    for (before, after), members in series.items():
        role, first = _ROLE_OF.get(plain(before + after), ""), min(members)
        if role in _PER_MODE and first <= 1 and max(members) - first + 1 == len(members) > 1:
            parts = [members[number] for number in sorted(members)]
            found.append((role, stack(",".join(part.name for part in parts), parts)))
    return found


def _plausible(role: str, variable: Variable) -> bool:
    """Short names have many uses, so what they hold must suit the role."""
    name = plain(variable.name)
    if role == "transition" and len(name) <= 2:
        return is_transition(variable)
    if role == "initial_mode" and len(name) <= 3:
        return is_distribution(variable)
    return True


def _square(variable: Variable) -> bool:
    shape = variable.array.squeeze().shape if variable.usable else ()
    return len(shape) == 2 and shape[0] == shape[1]


def _stray(variable: Variable) -> bool:
    """Whether this has the looks of a size or a counter, such as d = 3, or of a note."""
    small = variable.name.rpartition(".")[2].islower()
    return small and (variable.number is not None or not variable.usable)


def _struct(variable: Variable) -> str:
    return variable.name.partition(",")[0].rpartition(".")[0]


def _same(one: Variable, other: Variable) -> bool:
    """Whether they hold the same matrices, as A1, A2 and cat(3, A1, A2) do."""
    if not (one.usable and other.usable):
        return False
    if one.listed:
        one, other = other, one
    forms = [other.array]
    if other.listed and not one.listed:
        forms.append(np.moveaxis(other.array, 0, -1))
    return any(np.array_equal(one.array.squeeze(), form.squeeze()) for form in forms)

"""Which variable of a file serves as which part of a system."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from mjls_gym.files.interpretation import chain, names
from mjls_gym.files.interpretation.names import ROLE_OF, is_short, normalised, role_option
from mjls_gym.files.variables import Contents, Unusable, Variable, list_labels, stack

_MAX_SUGGESTION_CANDIDATES = 100
"""Comparing names is slow, so the error for a missing role looks at no more variables than this."""


class Roles:
    """Chooses variables by their names, unless the user has named them.

    Attributes:
        contents: What the file holds.
        named: The variable, or None, for each role that the user has decided.
    """

    def __init__(self, contents: Contents, named: Mapping[str, str | None]) -> None:
        self.contents, self._variables = contents, contents.variables
        self.named = {names.parse_role(role): self._look_up(name) for role, name in named.items()}
        taken = {name for v in self.named.values() if v for name in self.parts(v)}
        free = [v for v in self._variables.values() if v.name not in taken and not v.empty]
        self._candidates: dict[str, list[Variable]] = defaultdict(list)
        for role, series in _numbered_series(free):
            self._candidates[role].append(series)
            taken.update(self.parts(series))
        for variable in free:
            if variable.name not in taken and normalised(variable.name) in ROLE_OF:
                self._candidates[ROLE_OF[normalised(variable.name)]].append(variable)
        self._struct_of_A = ""
        if A := self.find("A"):
            self._struct_of_A = _parent_struct(A)

    def parts(self, variable: Variable) -> list[str]:
        """The names of the file's variables that make up this one: several, if it is a series."""
        return [variable.name] if variable.name in self._variables else variable.name.split(",")

    def is_explicit(self, role: str, variable: Variable) -> bool:
        """Whether the role is no guess: the user named the variable, or we wrote the file."""
        return role in self.named or (self.contents.exported and variable.name == role)

    def find(self, role: str) -> Variable | None:
        """The variable for `role`, if there is one. Raises if there are several that differ."""
        if role in self.named:
            return self.named[role]
        # Where the file holds both A and its parts A1 and A2, the report should name A.
        found = sorted(self._best_candidates(role), key=lambda v: v.name not in self._variables)
        for rival in found[1:]:
            if not _same_matrices(rival, found[0]):
                raise ValueError(
                    f"both {found[0].label} and {rival.label} could be {role}. Choose with "
                    f"{role_option(role, found[0].label)} or {role_option(role, rival.label)}."
                )
        return found[0] if found else None

    def require(self, role: str) -> Variable:
        if variable := self.find(role):
            return variable
        raise self.missing(role)

    def missing(self, role: str) -> ValueError:
        """The error for a role without a variable, with a guess at which one was meant."""
        unknown = [v for v in self._variables.values() if normalised(v.name) not in ROLE_OF]
        likely = []
        for v in unknown[:_MAX_SUGGESTION_CANDIDATES]:
            if role == "A" and isinstance(v.value, Unusable) and v.value.is_matlab_object:
                return ValueError(f"found no A, and {v.label} is {v.value.reason}.")
            holds_a_chain = role == "transition" and chain.is_transition(v)
            if holds_a_chain or names.nearest_role(v.name) == role:
                likely.append(v.label)
        costs = " Costs are Q and R, or C and D." if role in ("Q", "R", "C", "D") else ""
        guess, name = (f"Is it {likely[0]}? ", likely[0]) if likely else ("", "NAME")
        return ValueError(
            f"found no {'transition matrix' if role == 'transition' else role} among "
            f"{list_labels(self._variables.values())}.{costs} "
            f"{guess}Add it, or name it with {role_option(role, name)}."
        )

    def _best_candidates(self, role: str) -> list[Variable]:
        """The variables with a name of `role`, narrowed down by conventions, strongest first.

        A convention that no candidate meets is skipped. They prefer:

        1. Values that suit the role. Failing that, a square matrix is kept as the transition
           matrix, so that the user learns what is wrong with it.
        2. A field of the struct that holds A.
        3. For N and the noise, anything to a lone number under a short name. Such numbers are
           mostly counts and step lengths, so several of them are no conflict, and one is kept.
        4. For a matrix role, a matrix to a counter or a note. For the others, the role's own name.
        """
        found = [v for v in self._candidates[role] if _is_plausible(role, v)]
        if role == "transition" and not found:
            found = [v for v in self._candidates[role] if chain.is_square(v)]
        if self._struct_of_A:
            found = [v for v in found if _parent_struct(v) == self._struct_of_A] or found
        if role in ("N", "noise"):
            lone = [v for v in found if is_short(v.name) and v.scalar is not None]
            found = [v for v in found if v not in lone] or sorted(lone, key=_is_counter_or_note)[:1]
        if role in ("A", "B", "Q", "R", "C", "D", "N"):
            return [v for v in found if not _is_counter_or_note(v)] or found
        return [v for v in found if normalised(v.name) == normalised(role)] or found

    def _look_up(self, name: str | None) -> Variable | None:
        """The variable that the user calls `name`. With commas, it has a part for each mode."""
        if not name:
            return None
        if not isinstance(name, str):
            raise ValueError(f"variables maps a role to the name of a variable, got {name!r:.60}.")
        if name not in self._variables and "," in name:
            return stack([self._look_up_one(part.strip()) for part in name.split(",")])
        return self._look_up_one(name)

    def _look_up_one(self, name: str) -> Variable:
        """An exact match, or else the only one that ignores case and the enclosing structs."""
        if name in self._variables:
            return self._variables[name]
        known = self._variables.values()
        matches = [v for v in known if f".{v.name}".lower().endswith(f".{name.lower()}")]
        if len(matches) == 1:
            return matches[0]
        labels = list_labels(matches or known)
        raise ValueError(f"no variable has the name {name!r}. There are {labels}.")


def _numbered_series(variables: list[Variable]) -> Iterator[tuple[str, Variable]]:
    """Series such as A1, A2, A3 or mode1.A, mode2.A, each as its role and one variable.

    A series counts from 0 or 1 without a gap. Names are cut short so that matching stays quick.
    """
    series: dict[tuple[str, str], dict[int, Variable]] = defaultdict(dict)
    for variable in variables:
        match = re.fullmatch(r"(.*\D)(\d{1,6})(\.\D+)?", variable.name[:200])
        if match and variable.usable and variable.array.ndim < 3 and not variable.from_list:
            series[match[1], match[3] or ""][int(match[2])] = variable
    for (prefix, suffix), members in series.items():
        role, numbers = ROLE_OF.get(normalised(prefix + suffix), ""), sorted(members)
        has_no_gap = numbers[0] <= 1 and numbers[-1] - numbers[0] + 1 == len(numbers)
        if role in names.PER_MODE_ROLES and len(numbers) > 1 and has_no_gap:
            yield role, stack([members[number] for number in numbers])


def _is_plausible(role: str, variable: Variable) -> bool:
    """Short names such as P or rho have many uses, so what they hold must suit the role."""
    if role == "transition" and is_short(variable.name):
        return chain.is_transition(variable)
    if role == "initial_mode" and is_short(variable.name, letters=3):
        return chain.is_distribution(variable)
    return True


def _is_counter_or_note(variable: Variable) -> bool:
    """Whether a lower-case name holds a lone number, as in d = 3, or no numbers at all."""
    return variable.has_lower_case_name and (variable.scalar is not None or not variable.usable)


def _parent_struct(variable: Variable) -> str:
    """The struct that holds a variable, or the first part of a series. Empty if there is none."""
    return variable.name.partition(",")[0].rpartition(".")[0]


def _same_matrices(one: Variable, other: Variable) -> bool:
    """Whether they hold the same matrices, as A1, A2 and cat(3, A1, A2) do."""
    if not (one.usable and other.usable):
        return False
    if one.from_list:
        one, other = other, one
    forms = [other.array]
    if other.from_list and not one.from_list:
        forms.append(np.moveaxis(other.array, 0, -1))
    return any(np.array_equal(one.array.squeeze(), form.squeeze()) for form in forms)

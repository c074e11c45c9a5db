"""Telling the variable that is meant from its rivals: copies, parts, and leftovers of loops."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from mjls_gym.files.interpretation.names import is_short, normalised
from mjls_gym.files.variables import Variable, stack


def numbered_series(
    variables: Iterable[Variable], stems: Collection[str]
) -> Iterator[tuple[str, Variable]]:
    """Series such as A1, A2 or A1d, A2d or mode1.A, mode2.A, each as a stem and one variable.

    A series has one of `stems`, and counts from 0 or 1 without a gap. Names are cut short so that
    matching stays quick.
    """
    series: dict[tuple[str, str], dict[int, Variable]] = defaultdict(dict)
    for variable in variables:
        match = re.fullmatch(r"(.*\D)(\d{1,6})(\.\D+|_?d)?", variable.name[:200])
        if match and is_one_matrix(variable):
            series[match[1], match[3] or ""][int(match[2])] = variable
    for (prefix, suffix), members in series.items():
        stem, numbers = normalised(prefix + suffix), sorted(members)
        has_no_gap = numbers[0] <= 1 and numbers[-1] - numbers[0] + 1 == len(numbers)
        if stem in stems and len(numbers) > 1 and has_no_gap:
            yield stem, stack([members[number] for number in numbers])


def without_leftovers(found: list[Variable], letter: str) -> list[Variable]:
    """The candidates for the matrix `letter`, without those that a script has left behind.

    These are, in this order: a lone number or a note under a lower-case name; a log that is too
    long to read; one mode's matrix beside those of all modes; `a` beside `A`; and a single `Ai`
    beside `A` or the matrices of all modes.
    """
    found = [v for v in found if not is_counter_or_note(v)] or found
    found = [v for v in found if not (v.struct and v.is_too_large)] or found
    found = [v for v in found if not any(is_one_mode_of(v, other) for other in found)]
    loop = [v for v in found if normalised(v.name) == f"{letter.lower()}i" and is_one_matrix(v)]
    if any(not v.has_lower_case_name and v not in loop for v in found):
        found = [v for v in found if not (v.has_lower_case_name and is_short(v.name))]
    if any(v.leaf == letter or (v.usable and not is_one_matrix(v)) for v in found):
        return [v for v in found if v not in loop]
    return found


def is_one_matrix(variable: Variable) -> bool:
    return variable.usable and variable.array.ndim < 3 and not variable.from_list


def is_counter_or_note(variable: Variable) -> bool:
    """Whether a lower-case name holds a lone number, as in d = 3, or no numbers at all."""
    return variable.has_lower_case_name and (variable.scalar is not None or not variable.usable)


def is_one_mode_of(one: Variable, other: Variable) -> bool:
    """Whether `one` is the matrix that `other` has for one of several modes."""
    if not is_one_matrix(one) or is_one_matrix(other) or not other.usable:
        return False
    # A matrix in another struct belongs to another system.
    if other.array.size <= one.array.size or one.struct not in ("", other.struct):
        return False
    stacks = [other.array] if other.from_list else [other.array, np.moveaxis(other.array, -1, 0)]
    matrix = one.array.squeeze()
    return any(np.array_equal(matrix, part.squeeze()) for parts in stacks for part in parts)


def same_matrices(one: Variable, other: Variable) -> bool:
    """Whether they hold the same matrices, as A1, A2 and cat(3, A1, A2) do."""
    if not (one.usable and other.usable):
        return False
    if one.from_list:
        one, other = other, one
    forms = [other.array]
    if other.from_list and not one.from_list:
        forms.append(np.moveaxis(other.array, 0, -1))
    return any(np.array_equal(one.array.squeeze(), form.squeeze()) for form in forms)

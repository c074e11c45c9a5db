"""Probabilities as people store them: rounded, or summing to 1 by columns."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array, real_array
from mjls_gym.files.variables import Variable

_EXACT = 1e-6
_ROUNDED = 0.01 + 1e-9  # Three times 0.33 is the coarsest rounding that is taken for 1.


def is_distribution(variable: Variable) -> bool:
    """Whether this is a vector of several probabilities."""
    vector = variable.usable and variable.array.squeeze().ndim == 1
    return vector and _sums_to_one(variable.array.reshape(1, -1), _ROUNDED)


def is_transition(variable: Variable) -> bool:
    """Whether this could be the transition matrix of several modes."""
    if not variable.usable:
        return False
    matrix = variable.array.squeeze()
    square = matrix.ndim == 2 and len(matrix) == len(matrix.T)
    return square and (_sums_to_one(matrix, _ROUNDED) or _sums_to_one(matrix.T, _ROUNDED))


def read_transition(variable: Variable, warnings: list[str]) -> Array:
    """The matrix with rows that sum to 1, if transposing or undoing a rounding makes it so."""
    name = variable.label
    matrix = np.atleast_2d(real_array(name, variable.array.squeeze()))
    if matrix.ndim != 2 or len(matrix) != len(matrix.T):
        raise ValueError(f"the transition matrix must be square, but {name} is {variable.size}.")
    if (np.diag(matrix) < 0).any() and np.allclose(matrix.sum(axis=1), 0, atol=_ROUNDED):
        raise ValueError(
            f"the rows of {name} sum to 0, as the rates of a chain in continuous time do. "
            f"Give probabilities for one step: expm({name} * period)."
        )
    for tolerance in (_EXACT, _ROUNDED):
        if _sums_to_one(matrix, tolerance):
            break
        if _sums_to_one(matrix.T, tolerance):
            warnings.append(f"{name} was transposed: its columns sum to 1, and its rows do not.")
            matrix = matrix.T
            break
    sums = matrix.sum(axis=1)
    worst = int(abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _ROUNDED:
        raise ValueError(
            f"{name}: row {worst} sums to {sums[worst]:.8g}, not 1 (rows count from 0). "
            "Each row of the transition matrix must be a probability distribution."
        )
    if abs(sums[worst] - 1) > _EXACT:
        warnings.append(
            f"the rows of {name} were rescaled to sum to 1: row {worst} gave {sums[worst]:.8g}."
        )
        matrix = matrix / sums[:, None]
    return matrix


def read_distribution(variable: Variable, warnings: list[str]) -> Array:
    law = real_array(variable.label, variable.array.squeeze())
    if _EXACT < abs(law.sum() - 1) <= _ROUNDED:
        warnings.append(f"{variable.label} was rescaled to sum to 1: it summed to {law.sum():.8g}.")
        law = law / law.sum()
    return law


def _sums_to_one(rows: Array, tolerance: float) -> bool:
    return bool((rows.real > -1e-12).all() and (abs(rows.sum(axis=1) - 1) <= tolerance).all())

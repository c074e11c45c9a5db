"""Probabilities and rates as people store them: rounded, or by columns."""

import numpy as np

from mjls_gym.arrays import Array, real_array
from mjls_gym.continuous import RATES_ROUND_OFF, as_rates, why_not_rates
from mjls_gym.files.variables import Variable

_FLOAT_ERROR = 1e-6
"""A sum this close to 1 is off by floating-point error alone, which `JumpSystem` accepts."""
_ROUNDING_ERROR = 0.01 + 1e-9
"""A sum this close to 1 comes from rounded entries. Three times 0.33 just qualifies."""
_LEAST_PROBABILITY = -1e-12
"""A probability computed as 1 minus the others can be this far below 0."""


def is_distribution(variable: Variable) -> bool:
    """Whether this is a vector of several probabilities."""
    vector = variable.usable and variable.array.squeeze().ndim == 1
    return vector and _sums_to_one(variable.array.reshape(1, -1), _ROUNDING_ERROR)


def is_square(variable: Variable) -> bool:
    """Whether this is one square matrix, larger than 1 × 1."""
    shape = variable.array.squeeze().shape if variable.usable else ()
    return len(shape) == 2 and shape[0] == shape[1]


def is_transition(variable: Variable) -> bool:
    """Whether this could be the transition matrix of several modes, or its transpose."""
    forms = [variable.array.squeeze(), variable.array.squeeze().T] if is_square(variable) else []
    return any(_sums_to_one(matrix, _ROUNDING_ERROR) for matrix in forms)


def has_jumps(variable: Variable) -> bool:
    """Whether a square matrix has entries off its diagonal."""
    matrix = variable.array.squeeze()
    return bool(np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()))


def is_rates(variable: Variable) -> bool:
    """Whether this could be the rate matrix of modes that do jump, or its transpose."""
    if not is_square(variable) or np.iscomplexobj(variable.array):
        return False
    matrix = variable.array.squeeze().astype(float)
    problems = (why_not_rates(form, _ROUNDING_ERROR) for form in (matrix, matrix.T))
    return bool(matrix.any()) and not all(problems)


def is_chain(variable: Variable) -> bool:
    """Whether this could be the probabilities or the rates of modes that do jump."""
    return (is_transition(variable) and has_jumps(variable)) or is_rates(variable)


def read_rates(variable: Variable, warnings: list[str]) -> Array:
    """The matrix with rows that sum to 0, if transposing or undoing a rounding makes it so."""
    name, matrix = variable.label, _square_matrix(variable, "rate")
    for tolerance in (RATES_ROUND_OFF, _ROUNDING_ERROR):
        if not why_not_rates(matrix, tolerance):
            break
        if not why_not_rates(matrix.T, tolerance):
            warnings.append(f"{name} was transposed: its columns sum to 0, and its rows do not.")
            matrix = matrix.T
            break
    if problem := why_not_rates(matrix, _ROUNDING_ERROR):
        raise ValueError(
            f"{name}: {problem} (rows count from 0). Entry [i, j] of a rate matrix is the rate of "
            "jumps from mode i to j, and each row sums to 0."
        )
    if problem := why_not_rates(matrix):
        warnings.append(f"the diagonal of {name} was set so that its rows sum to 0: {problem}.")
        matrix = matrix - np.diag(matrix.sum(axis=1))
    return as_rates(matrix)


def read_transition(variable: Variable, warnings: list[str]) -> Array:
    """The matrix with rows that sum to 1, if transposing or undoing a rounding makes it so."""
    name, matrix = variable.label, _square_matrix(variable, "transition")
    # Columns that sum to 1 exactly are stronger evidence than rows that only nearly do.
    for tolerance in (_FLOAT_ERROR, _ROUNDING_ERROR):
        if _sums_to_one(matrix, tolerance):
            break
        if _sums_to_one(matrix.T, tolerance):
            warnings.append(f"{name} was transposed: its columns sum to 1, and its rows do not.")
            matrix = matrix.T
            break
    sums = matrix.sum(axis=1)
    worst = int(abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _ROUNDING_ERROR:
        raise ValueError(
            f"{name}: row {worst} sums to {sums[worst]:.8g}, not 1 (rows count from 0). "
            "Each row of the transition matrix must be a probability distribution."
        )
    if abs(sums[worst] - 1) > _FLOAT_ERROR:
        evidence = f"row {worst} gave {sums[worst]:.8g}"
        warnings.append(f"the rows of {name} were rescaled to sum to 1: {evidence}.")
        matrix = matrix / sums[:, None]
    return matrix


def undo_rounding(distribution: Array, name: str, warnings: list[str]) -> Array:
    """The distribution, rescaled if rounding has moved its sum away from 1."""
    total = distribution.sum()
    if _FLOAT_ERROR < abs(total - 1) <= _ROUNDING_ERROR:
        warnings.append(f"{name} was rescaled to sum to 1: it summed to {total:.8g}.")
        distribution = distribution / total
    return distribution


def _square_matrix(variable: Variable, kind: str) -> Array:
    name, shape = variable.label, variable.shape_text
    matrix = np.atleast_2d(real_array(name, variable.array.squeeze()))
    if matrix.ndim != 2 or len(matrix) != len(matrix.T) or not matrix.size:
        raise ValueError(f"the {kind} matrix must be square, but {name} is {shape}.")
    return matrix


def _sums_to_one(rows: Array, tolerance: float) -> bool:
    valid_entries = (rows.real > _LEAST_PROBABILITY).all()
    return bool(valid_entries and (abs(rows.sum(axis=1) - 1) <= tolerance).all())

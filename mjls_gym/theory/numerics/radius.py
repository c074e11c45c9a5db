"""The spectral radius of a second-moment operator T, between bounds that are proved.

An eigenvalue solver gives an estimate, which is not trusted. A well-conditioned eigenvector
confirms it. Failing that, the radius is below s exactly when T / s is stable, so Lyapunov
certificates for an s on either side of the estimate do. If they refute it, bisection takes over.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance
from scipy.linalg.lapack import dgesv

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.davidson import dominant_eigenpair
from mjls_gym.theory.numerics.doubling import radius_by_squaring
from mjls_gym.theory.numerics.lyapunov import certify
from mjls_gym.theory.numerics.moments import (
    MomentOperator,
    diagonal_matrices,
    diagonals,
    from_upper_triangles,
    strong_components,
    upper_triangles,
)

# The distance between the bounds; relative for a radius above 1. A larger one gets a warning.
RADIUS_TOLERANCE = 1e-7
# A radius that cannot be proved below 1, and is proved above 1 minus this, counts as 1.
MARGIN = 1e-12
# Up to this many unknowns, all eigenvalues of the dense matrix cost less than Davidson's one.
_DENSE_EIGENVALUES = 150
# The factor by which the distance from the estimate grows until a bound is proved.
_WIDENING = 30


class Radius(NamedTuple):
    """A spectral radius, and proved bounds on it."""

    value: float
    lower: float
    upper: float

    @property
    def accurate(self) -> bool:
        return not self.upper - self.lower > RADIUS_TOLERANCE * max(self.value, 1.0)


def bound_radius(
    operator: MomentOperator, tolerance: float = RADIUS_TOLERANCE, power: int = 1
) -> Radius:
    """The spectral radius of a `power` of T, with bounds `tolerance` apart if such can be proved.

    Modes or states that only feed others make the operator block triangular, and often
    defective, which ruins computed eigenvalues. The diagonal blocks are taken one by one.
    """
    radii = []
    with np.errstate(all="ignore"):
        if not np.isfinite(operator.M).all():
            return Radius(np.inf, np.inf, np.inf)
        for modes in strong_components(operator.transition):
            couplings = abs(operator.M[modes]) + operator.squared_terms[modes]
            for states in strong_components(couplings.max(axis=0)):
                block = operator.restricted(modes, states)
                radii.append(_bisect(block, _estimate(block), tolerance / power))
        return Radius(*map(float, np.max(radii, axis=0) ** power))


def _bisect(operator: MomentOperator, first: Radius, tolerance: float) -> Radius:
    """Narrow the bounds of `first`: outwards from its estimate at first, and then by halves."""
    estimate, lower, upper = first
    if not estimate < np.inf:
        return Radius(np.inf, np.inf, np.inf)
    nearness: dict[float, float] = {}  # The size of P at each s, which grows like 1 / |s − radius|.

    def test(s: float) -> bool:
        """Make s one of the bounds. Returns False if it could not be proved to be either."""
        nonlocal operator, lower, upper
        certificate = certify(operator.divided_by(s))
        if certificate.stable is None:
            return False
        # The basis that served for this s is a good start for the next.
        operator = replace(certificate.solution.solver.operator, transition=operator.transition)
        lower, upper = (lower, s) if certificate.stable else (s, upper)
        solution = certificate.solution
        nearness[s] = abs(diagonals(solution.P) / solution.solver.units).max()
        return True

    width = tolerance * max(estimate, 1.0)
    for side in (1, -1):
        distance = 0.49 * width  # The two sides together stay within the width after rounding.
        while upper - lower > width and lower < (s := estimate + side * distance) < upper:
            test(s)
            distance *= _WIDENING
    while tolerance * max(lower, 1.0) < upper - lower < np.inf:
        before = upper - lower
        if lower in nearness and upper in nearness:
            # Interpolate, and aim a little past the radius so that the farther bound moves in.
            part = nearness[upper] / (nearness[lower] + nearness[upper])
            s = lower + part * before + np.sign(0.5 - part) * max(0.4 * width, before / 100)
            if lower < s < upper and test(s) and upper - lower < before / 2:
                continue
        # The midpoint may be too near the radius to be decided, while the quarter points are not.
        if not any(test(lower + part * (upper - lower)) for part in (0.5, 0.75, 0.25)):
            break
    return Radius(estimate if lower <= estimate <= upper else (lower + upper) / 2, lower, upper)


def _estimate(operator: MomentOperator) -> Radius:
    """An eigenvalue solver's radius, with such bounds as come at no cost."""
    M, transition = operator.M, operator.transition
    if not (M.any() and transition.any()):
        return Radius(0.0, 0.0, np.inf)
    _, (scale, _) = matrix_balance(abs(M).max(axis=0), permute=False, separate=True)
    M = M / scale[:, None] * scale
    size = float(abs(M).max())
    balanced = MomentOperator(M / size, transition)
    X = None
    if (M[0] == M).all():
        radius = _largest_eigenvalue(transition) * _largest_eigenvalue(balanced.M[0]) ** 2
    elif balanced.unknowns <= _DENSE_EIGENVALUES:
        radius, X = _dense_eigenpair(balanced)
    elif np.count_nonzero(transition) > len(transition) and (pair := dominant_eigenpair(balanced)):
        radius, X = pair
    else:
        # Squaring is exact if the modes follow a fixed cycle, and close if they are so alike that
        # Davidson's method cannot tell the eigenvalues apart.
        radius = radius_by_squaring(balanced)
    bounds = (0.0, np.inf) if X is None else operator.collatz_wielandt(X / scale[:, None] / scale)
    return Radius(radius * size * size, *bounds)


def _largest_eigenvalue(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _dense_eigenpair(operator: MomentOperator) -> tuple[float, Array]:
    """The dominant eigenvalue, and its eigenvector from one step of inverse iteration."""
    matrix, (modes, states, _) = operator.dense(), operator.M.shape
    radius = _largest_eigenvalue(matrix)
    shifted = radius * (1 + MARGIN) * np.eye(len(matrix)) - matrix
    start = upper_triangles(diagonal_matrices(np.ones((modes, states)))).ravel()
    return radius, from_upper_triangles(dgesv(shifted, start)[2], states)

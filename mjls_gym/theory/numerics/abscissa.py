"""The spectral abscissa of the second moments in continuous time, between bounds that are proved.

The generator is L: P ↦ MᵢᵀPᵢ + PᵢMᵢ + Σⱼ λᵢⱼPⱼ, and E|x|² grows like exp(abscissa × t). Suppose
that sP − L(P) is positive definite, beyond round-off. Then the abscissa is below s if P is positive
definite, and at least s if it is not. As in `lyapunov`, it does not matter how P was found. It
comes from that module's solvers, through a Cayley transform, and is then checked against L itself.

A `MomentOperator` serves here only to hold M, with the rates λ in place of its transition matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.lyapunov import Certificate, better_basis, certify
from mjls_gym.theory.numerics.moments import (
    EPSILON,
    MomentOperator,
    definite,
    diagonal_matrices,
    diagonals,
    expected,
    from_upper_triangles,
    strong_components,
    transposed,
    upper_triangles,
)
from mjls_gym.theory.numerics.radius import MARGIN, RADIUS_TOLERANCE

# Up to this many unknowns, all eigenvalues of the dense matrix take about a second or less.
_DENSE_EIGENVALUES = 1000
# If ARPACK needs more restarts than these, as it does for a stiff plant, bisection is faster.
_ARPACK_TOLERANCE, _ARPACK_RESTARTS = 1e-11, 100
# The factor by which the distance from the estimate grows until a bound is proved.
_WIDENING = 10
# Nothing can be proved nearer to the abscissa than this share of the generator's size.
_RESOLUTION = 10 * EPSILON
# Each change of basis gains up to 12 decades, so a loop that needs more is beyond help.
_MOST_BASES = 4
# A change of basis with a smaller condition number than this gains too little to pay.
_WELL_CONDITIONED = 10
# The Cayley parameter is sought over 16 decades, in steps of half a decade.
_PARAMETERS_TRIED = 33
# Steps of the power iteration that exposes a plainly unstable loop, as in `lyapunov`.
_POWER_STEPS = 30


class Abscissa(NamedTuple):
    """A spectral abscissa, proved bounds on it, and the verdict, if they prove one."""

    value: float
    lower: float
    upper: float
    stable: bool | None
    accurate: bool


def bound_abscissa(M: MomentOperator) -> Abscissa:
    """The abscissa for the closed loop and the rates in `M`, block by block as for the radius."""
    blocks = []
    with np.errstate(all="ignore"):
        if not np.isfinite(M.squared_terms).all():
            raise ValueError("The closed loop's entries overflow. Use a shorter unit of time.")
        for modes in strong_components(M.transition):
            couplings = abs(M.M[modes]) + M.squared_terms[modes]
            for states in strong_components(couplings.max(axis=0)):
                blocks.append(_bound_block(M.restricted(modes, states)))
    value, lower, upper, margin = map(float, np.max(blocks, axis=0))
    # A block that cannot be proved to lie below 0, and is proved to lie within its own margin of
    # it, counts as 0. An integrator or an undamped oscillator is thus called unstable.
    unstable = any(high >= 0 and low >= -own_margin for _, low, high, own_margin in blocks)
    stable = True if upper < 0 else False if unstable else None
    near_zero = lower <= 0 <= upper and upper - lower <= 2 * margin
    accurate = near_zero or upper - lower <= RADIUS_TOLERANCE * abs(value)
    return Abscissa(0.0 if near_zero else value, lower, upper, stable, accurate)


def _bound_block(loop: MomentOperator) -> tuple[float, float, float, float]:
    """The abscissa, its bounds, and the distance from 0 within which it counts as 0."""
    _, (scale, _) = matrix_balance(abs(loop.M).max(axis=0), permute=False, separate=True)
    balanced = loop.M / scale[:, None] * scale
    terms = np.sqrt(loop.squared_terms) / scale[:, None] * scale
    size = 2 * terms.sum(axis=2).max() + abs(loop.transition).sum(axis=1).max()
    # No eigenvalue is beyond the generator's norm. The factor leaves room for round-off.
    norm = 2 * abs(balanced).sum(axis=1).max() + abs(loop.transition).sum(axis=1).max()
    lower, upper = -2 * (norm + size), 2 * (norm + size)
    if size == 0:
        return 0.0, 0.0, 0.0, 0.0

    def test(s: float) -> bool:
        """Make s one of the bounds. Returns False if it could not be proved to be either."""
        nonlocal loop, lower, upper
        below, in_better_basis = _is_below(loop, s)
        if below is not None:
            loop = in_better_basis  # The basis that served for this s is a good start for the next.
            lower, upper = (lower, s) if below else (s, upper)
        return below is not None

    def width(around: float) -> float:
        return float(max(RADIUS_TOLERANCE * abs(around), _RESOLUTION * size))

    estimate = _estimate(balanced, loop.transition)
    if estimate is not None:
        for side in (1, -1):
            distance = 0.49 * width(estimate)
            while lower < (s := estimate + side * distance) < upper:
                test(s)
                distance *= _WIDENING
    while upper - lower > width(min(abs(lower), abs(upper))):
        # The midpoint may be too near the abscissa to be decided, while the quarter points are not.
        if not any(test(lower + part * (upper - lower)) for part in (0.5, 0.75, 0.25)):
            break
    if estimate is None or not lower <= estimate <= upper:
        estimate = (lower + upper) / 2
    return estimate, lower, upper, MARGIN * size


def _generator(M: Array, rates: Array, P: Array) -> Array:
    half = P @ M
    image: Array = half + transposed(half) + expected(rates, P)
    return image


def _estimate(M: Array, rates: Array) -> float | None:
    """An eigenvalue solver's abscissa, or None if it does not converge."""
    modes, states, _ = M.shape
    if (M[0] == M).all():
        return float(np.linalg.eigvals(rates).real.max() + 2 * np.linalg.eigvals(M[0]).real.max())

    def apply(x: Array) -> Array:
        return upper_triangles(_generator(M, rates, from_upper_triangles(x, states))).ravel()

    start = upper_triangles(diagonal_matrices(np.ones((modes, states)))).ravel()
    if len(start) <= _DENSE_EIGENVALUES:
        return float(np.linalg.eigvals([apply(x) for x in np.eye(len(start))]).real.max())
    linear = LinearOperator((len(start), len(start)), matvec=apply, dtype=np.float64)
    try:
        values, _ = eigs(
            linear, 1, which="LR", v0=start, tol=_ARPACK_TOLERANCE, maxiter=_ARPACK_RESTARTS
        )
    except ArpackError:
        return None
    return float(values[0].real)


def _is_below(loop: MomentOperator, s: float) -> tuple[bool | None, MomentOperator]:
    """Whether the abscissa is below s, if that is proved, and the loop in a basis that suits."""
    for _ in range(_MOST_BASES):
        try:
            transform = _cayley(loop, s)
        except np.linalg.LinAlgError:
            break
        certificate = certify(transform)
        if (V := certificate.solution.solver.operator.basis.V) is not None:
            step: Array | None = V.astype(float)
        elif (verdict := _verdict(loop, s, certificate)) is not None:
            return verdict, loop
        else:
            step = better_basis(certificate)
        if step is None:
            break
        condition = np.linalg.cond(step / abs(step).max(axis=1, keepdims=True))
        if condition == np.inf or (V is None and condition < _WELL_CONDITIONED):
            break
        loop = loop.in_basis(loop.basis.followed_by(step))
    return None, loop


def _verdict(loop: MomentOperator, s: float, certificate: Certificate) -> bool | None:
    """What the certificate of the Cayley transform proves of L itself."""
    solver = certificate.solution.solver
    verdict = _what_it_proves(loop, s, certificate.solution.P)
    if verdict is not None or certificate.stable is not False:
        return verdict
    X = diagonal_matrices(solver.units)
    for _ in range(_POWER_STEPS):
        X = X + solver.operator(X)
        X /= abs(X).max()
    return _what_it_proves(loop, s, -X)


def _cayley(loop: MomentOperator, s: float) -> MomentOperator:
    """An operator in discrete time that is stable exactly when the abscissa is below s.

    Let Fᵢ = Mᵢ + (λᵢᵢ − s)/2 and Gᵢ = (p − Fᵢ)⁻¹, for some p > 0. Then L(P) = sP is the same as
    Pᵢ = (2pGᵢ − I)ᵀ Pᵢ (2pGᵢ − I) + 2p Gᵢᵀ (Σ λᵢⱼPⱼ over j ≠ i) Gᵢ. Each of these two terms gets a
    mode of its own, so the operator has twice the modes, and Pᵢ is the sum of two of its matrices.
    """
    rates, identity = loop.transition, np.eye(loop.M.shape[1])
    F = loop.M + (rates.diagonal() - s)[:, None, None] / 2 * identity
    p = np.array([_cayley_parameter(poles) for poles in np.linalg.eigvals(F)])
    scaled = np.linalg.inv(identity - F / p[:, None, None])  # This is pG.
    stay, jump = np.eye(len(rates)), 2 * (rates - np.diag(rates.diagonal())) / p[:, None]
    matrices = np.concatenate([2 * scaled - identity, scaled])
    return MomentOperator(matrices, np.block([[stay, stay], [jump, jump]]))


def _cayley_parameter(poles: Array) -> float:
    """The p that keeps every (p + pole) / (p − pole) farthest from the unit circle."""
    fastest = abs(poles).max()
    tried = fastest * np.geomspace(EPSILON, 1, _PARAMETERS_TRIED)[:, None]
    damping = np.maximum(abs(poles.real), EPSILON * fastest)
    distances = tried * damping / ((tried + damping) ** 2 + poles.imag**2)
    # An unstable pole at p itself would have no transform.
    return float(max(tried[distances.min(axis=1).argmax(), 0], 2 * poles.real.max()))


def _what_it_proves(loop: MomentOperator, s: float, halves: Array) -> bool | None:
    """Whether the P with these two halves proves the abscissa to be below s, or at least s."""
    rates = loop.transition
    P = halves[: len(rates)] + halves[len(rates) :]
    P = (P + transposed(P)) / 2
    decrease = s * P - _generator(loop.M, rates, P)
    terms = abs(s * P) + _generator(np.sqrt(loop.squared_terms), abs(rates), abs(P))
    # By Gershgorin's theorem the round-off lies between −D and D, in any units of the states.
    units = np.sqrt(abs(diagonals(decrease)))
    row_sums = (terms @ (1 / units)[:, :, None])[:, :, 0] * units
    D = diagonal_matrices((P.shape[1] + 2) * EPSILON * row_sums)
    if not definite(decrease - D):
        return None
    # Nearly singular, P could pass or fail Cholesky's test by round-off alone.
    doubt = diagonal_matrices(P.shape[1] * (P.shape[1] + 2) * EPSILON * abs(diagonals(P)))
    return True if definite(P - doubt) else None if definite(P + doubt) else False

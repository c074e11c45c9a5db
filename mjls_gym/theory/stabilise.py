"""Find gains that stabilise a system, or find that there are none."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import (
    ClosedLoop,
    action_terms,
    close_loop,
    discounted_operator,
    stage_weight,
)
from mjls_gym.theory.lyapunov import MARGIN
from mjls_gym.theory.moments import MomentOperator, diagonal_matrices, diagonals, transposed

# Above this many unknowns, a value that has grown by `_UNBOUNDED` is not examined further.
_LARGE, _UNBOUNDED = 20_000, 1e16
# Gains are tested once a further step of the horizon raises the value by less than this factor.
_SETTLING = 1.1


class UnstabilisableError(ValueError):
    """No controller gives the system a finite cost."""


def stabilise(system: JumpSystem) -> ClosedLoop:
    """A stable closed loop: close to the optimum where value iteration converges quickly."""
    if (radius := _radius_out_of_reach(system)) >= 1 - MARGIN:
        raise _unstabilisable(radius)
    gains = np.zeros_like(transposed(system.B))
    for step, (gains, P, growth) in enumerate(islice(_value_iteration(system), 12), 1):
        if step == 12 and growth < _SETTLING and (loop := close_loop(system, gains, P)):
            return loop
    # The user's cost may not see an unstable state, or may see it only after a long time.
    neutral, total = with_neutral_cost(system), 1.0
    large = discounted_operator(system, gains).unknowns > _LARGE
    for step, (gains, _, growth) in enumerate(islice(_value_iteration(neutral), 400), 1):
        total *= growth
        if large and total > _UNBOUNDED:
            raise _unstabilisable(growth)
        if step % 32 == 0 and growth < _SETTLING and (loop := close_loop(system, gains)):
            return loop
        if step >= 32 + system.n_states and (growth < _SETTLING or not large):
            break
    gains, radius = _lower_radius(neutral, gains)
    if loop := close_loop(system, gains):
        return loop
    raise _unstabilisable(radius)


def _unstabilisable(radius: float) -> UnstabilisableError:
    return UnstabilisableError(
        "No controller stabilises this system, as far as double precision can tell: γ × spectral "
        f"radius must be below 1, and it does not go below {radius:.6g}. Check that B reaches "
        "every unstable state, and that the modes in which it does not are left soon enough."
    )


def _radius_out_of_reach(system: JumpSystem) -> float:
    """γ × the radius of what zeros in A and B put beyond control: whole states, or whole modes."""
    jumps, feeds = system.gamma * system.transition, abs(system.A).max(axis=0) > 0
    driven = abs(system.B).max(axis=(0, 2)) > 0
    for _ in range(system.n_states):
        driven = driven | feeds @ driven
    idle, radius = ~system.B.any(axis=(1, 2)), 0.0
    if not driven.all():
        radius = MomentOperator(system.A[:, ~driven][:, :, ~driven], jumps).radius()
    if idle.any() and driven.any():
        radius = max(radius, MomentOperator(system.A[idle], jumps[np.ix_(idle, idle)]).radius())
    return radius


def _value_iteration(system: JumpSystem) -> Iterator[tuple[Array, Array, float]]:
    """The gains and P of ever longer horizons, and the factor by which P grew, until overflow."""
    P = system.Q
    while True:
        with np.errstate(all="ignore"):
            try:
                gains = np.linalg.solve(*action_terms(system, P))
            except np.linalg.LinAlgError:
                return
            before = diagonals(P).sum()
            P = stage_weight(system, gains) + discounted_operator(system, gains)(P)
        if not abs(P).max() < 1e200:
            return
        yield gains, P, float(diagonals(P).sum() / before) if before > 0 else 1.0


def with_neutral_cost(system: JumpSystem) -> JumpSystem:
    """The same dynamics, with each state weighed by how hard it is to move, whatever its unit."""
    A, one = abs(system.A).max(axis=0, keepdims=True), np.ones((1, 1))
    push = (system.B**2 / diagonals(system.R)[:, None]).sum(axis=(0, 2))
    reach = MomentOperator(transposed(A), one).units(push[None])
    weights = np.divide(1, reach, out=np.zeros_like(reach), where=reach > 1e-200)
    spread = MomentOperator(A, one).units(weights / (weights.max() or 1.0))
    Q = np.where(spread > 0, spread, 1.0)[0]
    R = (Q @ system.B**2).mean(axis=0)
    return system.replace(Q=np.diag(Q), R=diagonal_matrices(np.where(R > 0, R, 1.0)), N=None)


def _lower_radius(system: JumpSystem, gains: Array) -> tuple[Array, float]:
    """Gains that stabilise, or else those of the least γ × radius found; and that product.

    Any gains stabilise at a discount just under the inverse of their radius. There the cost is
    all due to the least stable motion, so a step of policy iteration damps that motion if any
    gains can. The discount moves closer to its limit while the radius does not fall.
    """
    radius = discounted_operator(system, gains).radius()
    zero = np.zeros_like(gains)
    if (open_loop := discounted_operator(system, zero).radius()) <= radius:
        gains, radius = zero, open_loop
    gap = 1e-2
    for _ in range(500):
        if radius < 1 - MARGIN or gap < MARGIN:
            break
        loop = close_loop(system.replace(gamma=system.gamma * (1 - gap) / max(radius, 1)), gains)
        if loop is None:
            break
        try:
            greedy = loop.greedy()
        except np.linalg.LinAlgError:
            break
        lower = discounted_operator(system, greedy).radius()
        if lower > radius * (1 - gap):
            gap /= 100
        if lower < radius:
            gains, radius = greedy, lower
    return gains, radius

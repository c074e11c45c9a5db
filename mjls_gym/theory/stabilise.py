"""Find gains that stabilise a system, or find that there are none."""

from __future__ import annotations

from collections.abc import Iterator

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


class UnstabilisableError(ValueError):
    """No controller gives the system a finite cost."""


def stabilise(system: JumpSystem) -> ClosedLoop:
    """A stable closed loop: close to the optimum where value iteration converges quickly."""
    *_, (gains, P) = _value_iteration(system, 12, every=12)
    if loop := close_loop(system, gains, P):
        return loop
    # The user's cost may not see an unstable state, or may see it only after a long time.
    neutral = with_neutral_cost(system)
    for gains, _ in _value_iteration(neutral, 32 + system.n_states, every=32):
        if loop := close_loop(system, gains):
            return loop
    gains, radius = _lower_radius(neutral, gains)
    if loop := close_loop(system, gains):
        return loop
    advice = f" The cost is finite only for gamma below about {system.gamma / radius:.4g}."
    raise UnstabilisableError(
        f"No controller stabilises this system: γ × spectral radius must be below 1, and the "
        f"least found is {radius:.6g}. Check that B reaches every unstable state, and that the "
        f"modes in which it does not are left soon enough.{advice if radius > 1.001 else ''}"
    )


def _value_iteration(system: JumpSystem, steps: int, every: int) -> Iterator[tuple[Array, Array]]:
    """Gains and P of ever longer horizons: every so many steps, and when it ends or blows up."""
    P, gains = system.Q, np.zeros_like(transposed(system.B))
    for step in range(1, steps + 1):
        with np.errstate(all="ignore"):
            try:
                greedy = np.linalg.solve(*action_terms(system, P))
            except np.linalg.LinAlgError:
                break
            longer = stage_weight(system, greedy) + discounted_operator(system, greedy)(P)
        if not abs(longer).max() < 1e200:
            break
        gains, P = greedy, longer
        if step % every == 0 and step < steps:
            yield gains, P
    yield gains, P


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
        if radius < 1 - MARGIN or gap < MARGIN or not system.B.any():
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

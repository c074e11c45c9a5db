"""States that no input can reach and that neither grow nor die out, such as a reference."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.moments import MomentOperator
from mjls_gym.theory.numerics.radius import Radius, bound_radius

# A radius this near 1 counts as 1: it allows for a rotation that was typed with four decimals.
_NEARLY_ONE = 2e-4


class Exogenous(NamedTuple):
    """The indices of such states, and the spectral radius of the loop on all the others."""

    states: Array
    others: Radius


def lasting_signal(loop: MomentOperator) -> Exogenous | None:
    """The signal that holds the radius of `loop` at 1 whatever the gains, if there is one."""
    assert loop.terms is not None
    A, B = loop.terms[:2]
    reached, couplings = abs(B).max(axis=(0, 2)) > 0, abs(A).max(axis=0) > 0
    for _ in range(len(reached)):
        reached = reached | couplings[:, reached].any(axis=1)
    if reached.all() or not reached.any():
        return None
    modes, states = np.arange(len(A)), np.flatnonzero(~reached)
    if abs(bound_radius(loop.restricted(modes, states)).value - 1) > _NEARLY_ONE:
        return None
    return Exogenous(states, bound_radius(loop.restricted(modes, np.flatnonzero(reached))))

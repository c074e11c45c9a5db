"""What the gap of a constrained controller is measured against."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mjls_gym.system import JumpSystem
from mjls_gym.theory.structured import StructuredSolution, solve_structured


class Reference(NamedTuple):
    """The best gains found under a constraint, which is "masked", "shared" or both in words."""

    constraint: str
    optimum: StructuredSolution


def constrained_reference(system: JumpSystem, subject: Any) -> Reference | None:
    """The local optimum under the constraint of `subject`, or None if it has no constraint.

    Args:
        system: The problem.
        subject: A `Structure`; a learner, whose `mask` and `shared` state its own; or gains,
            which count as masked if they obey the system's `gain_mask`.

    Raises:
        ValueError: If no stabilising gains are found under the constraint.
    """
    mask, shared = getattr(subject, "mask", None), bool(getattr(subject, "shared", False))
    if isinstance(subject, np.ndarray) and system.gain_mask is not None:
        mask = None if subject[~system.gain_mask].any() else system.gain_mask
    if mask is None:
        mask = np.ones(system.gains_shape, bool)
    words = ["masked"] * (not mask.all()) + ["shared"] * shared
    if not words:
        return None
    return Reference(" and ".join(words), solve_structured(system, mask=mask, shared=shared))

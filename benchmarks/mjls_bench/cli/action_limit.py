"""The note that --action-limit is no constraint, for a controller that goes past it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.controllers import as_controller
from mjls_gym.simulation.stepping import Stepper

# Enough to meet what one episode in a hundred does, in a fraction of a second.
_EPISODES, _STEPS = 300, 200


def check_controller(system: JumpSystem, policy: Any, keywords: dict[str, Any]) -> None:
    """Warn if the user gave an action limit, and `policy` passes it in sampled episodes.

    `policy` may also be gains for each step of a finite horizon.
    """
    if keywords.get("action_limit") is None:
        return
    by_step = isinstance(policy, np.ndarray) and policy.ndim == 4
    controller = as_controller(policy[0] if by_step else policy, system)
    rng, stepper, largest = np.random.default_rng(0), Stepper(system, _EPISODES), 0.0
    stepper.start(rng)
    controller.start(_EPISODES)
    for t in range(min(len(policy), _STEPS) if by_step else _STEPS):
        if by_step:
            actions = -np.einsum("eij,ej->ei", policy[t, stepper.modes], stepper.x)
        else:
            actions = controller.act({"x": stepper.outputs.copy(), "mode": stepper.reports.copy()})
        largest = max(largest, abs(actions).max())
        if stepper.step(actions, rng):
            break
    check_actions(largest, keywords, f"In {_EPISODES} sampled episodes this controller's inputs")


def check_actions(actions: Array | float, keywords: dict[str, Any], subject: str) -> None:
    """Warn if the user gave an action limit that `actions` pass. `subject` says whose they are."""
    limit, largest = keywords.get("action_limit"), np.abs(actions).max()
    if limit is not None and largest > limit:
        warnings.warn(
            f"--action-limit {limit:g} does not clip: it only sizes the action space that RL "
            f"libraries see. {subject} reach {largest:.3g}, and every result is for those "
            "unclipped inputs. For smaller inputs, raise R.",
            stacklevel=2,
        )

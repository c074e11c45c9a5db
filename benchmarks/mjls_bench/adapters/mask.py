"""Whether a policy obeys its system's gain mask, which the environment does not enforce."""

from __future__ import annotations

import numpy as np

from mjls_gym import Controller, JumpSystem
from mjls_gym.arrays import Array

# Each episode has this many steps, so that a forbidden state is found in a policy's memory too.
_STEPS = 8
# The episodes' states range from a thousandth of the start's size to ten times it, since clipping
# can hide a dependence at large states, and a dead zone at small ones.
_DECADES = (-3, 1)
# A network in float32 repeats its actions to about this share of their size.
_ROUNDING = 1e-6
# The largest of many random differences is seldom twice that of as many others.
_SCATTER_MARGIN = 2


def keeps_mask(system: JumpSystem, controller: Controller, episodes: int) -> bool:
    """Whether no input changes when the states that the mask forbids it are drawn anew."""
    assert system.gain_mask is not None
    rng = np.random.default_rng(0)
    modes = rng.integers(system.n_signals, size=(_STEPS, episodes))
    start = np.sqrt(np.trace(system.initial_moment) / system.n_states) or 1.0
    sizes = start * np.logspace(*_DECADES, episodes)[:, None]
    x, other = sizes * rng.standard_normal((2, _STEPS, episodes, system.n_outputs))
    usual = _actions(controller, modes, x)
    # A random policy does not repeat its actions either, which is no sign of a forbidden state.
    scatter = _SCATTER_MARGIN * abs(_actions(controller, modes, x) - usual).max()
    for index in range(system.n_inputs):
        redrawn = np.where(system.gain_mask[modes, index], x, other)
        change = abs(_actions(controller, modes, redrawn) - usual)[..., index]
        if not (change <= scatter + _ROUNDING * abs(usual[..., index]).max(axis=0)).all():
            return False
    return True


def _actions(controller: Controller, modes: Array, x: Array) -> Array:
    """On observations of the shape (steps, episodes, ...), which need not follow the dynamics."""
    size = 1 if getattr(controller, "one_at_a_time", False) else modes.shape[1]
    batches = []
    for first in range(0, modes.shape[1], size):
        controller.start(size)
        steps = zip(modes[:, first : first + size], x[:, first : first + size], strict=True)
        seen = ({"x": states.copy(), "mode": mode.copy()} for mode, states in steps)
        batches.append([np.array(controller.act(observations)) for observations in seen])
    return np.concatenate(batches, axis=1)

"""What a learner sees of a batch of episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mjls_gym.arrays import Array


@dataclass(frozen=True)
class Episodes:
    """N episodes of at most T steps under u = -gains[mode] @ x + sigma * draw, time first.

    All is zero after an episode's end. The step on which an episode diverged is left out, since an
    environment alters its state and cost. The arrays may be views in any memory order.
    With sensors, `states` and `modes` are what those report, so `states` is (T + 1, N, outputs).

    Attributes:
        states: (T + 1, N, states).
        modes: (T + 1, N), int32.
        actions: (T, N, inputs).
        draws: (T, N, inputs), the standard normal exploration.
        costs: (T, N).
        lengths: (N,), the steps recorded.
        diverged: (N,), true where the state passed its limit.
        steps: The environment steps that the batch took.
    """

    states: Array
    modes: Array
    actions: Array
    draws: Array
    costs: Array
    lengths: Array
    diverged: Array
    steps: int

    @property
    def recorded(self) -> Array:
        """(T, N), true for the steps that were recorded."""
        return np.arange(len(self.costs))[:, None] < self.lengths


def end_at_limit(
    states: Array, modes: Array, actions: Array, draws: Array, costs: Array, limit: float
) -> Episodes:
    """End each episode where its state passed `limit`, erasing what followed in place."""
    horizon = len(costs)
    past = ~((abs(states[1:]) <= limit).all(axis=2) & np.isfinite(costs))
    diverged = np.asarray(past.any(axis=0))
    lengths = np.where(diverged, past.argmax(axis=0), horizon)
    erased = np.arange(horizon)[:, None] >= lengths
    for array in (states[1:], modes[1:], actions, draws, costs):
        array[erased] = 0
    steps = int(lengths.sum() + diverged.sum())
    return Episodes(states, modes, actions, draws, costs, lengths, diverged, steps)


def as_reported(episodes: Episodes, outputs: Array, reports: Array) -> Episodes:
    """`episodes` with what the sensors report in place of the true states and modes."""
    if episodes.diverged.any():
        seen = np.arange(len(reports))[:, None] <= episodes.lengths
        outputs, reports = np.where(seen[:, :, None], outputs, 0), reports * seen
    return replace(episodes, states=outputs, modes=reports)

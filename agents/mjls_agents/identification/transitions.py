"""Single steps, from sampled episodes or from a user's log."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.sampling import Episodes
from mjls_gym.arrays import Array, count, real_array

# The quadratic features of this many steps fit in memory, even for the largest systems.
_BLOCK_STEPS = 4096


class Transitions(NamedTuple):
    """One row for each step; z is the state followed by the action."""

    z: Array
    modes: Array
    costs: Array
    next_states: Array
    next_modes: Array

    def select(self, rows: Array) -> Transitions:
        """Some of the steps."""
        return Transitions(*(part[rows] for part in self))

    def clipped(self, bounds: Array) -> Transitions:
        """The steps with their actions clipped to `bounds`, (2, inputs)."""
        x, u = np.hsplit(self.z, [self.next_states.shape[1]])
        return self._replace(z=np.hstack([x, u.clip(*bounds)]))

    def blocks(self) -> Iterator[Transitions]:
        """The steps in blocks, sorted by mode so that each block updates few regressions."""
        order = np.argsort(self.modes, kind="stable")
        for first in range(0, len(order), _BLOCK_STEPS):
            yield self.select(order[first : first + _BLOCK_STEPS])

    def relative_norms(self) -> Array:
        """(steps, 1): the size of z relative to its median, by which regressions divide a row.

        It is at least 2, so that the steps nearest the origin do not decide a fit.
        """
        typical = np.median(abs(self.z), axis=0)
        typical = np.where(typical > 0, typical, abs(self.z).max(axis=0))
        relative = self.z / np.where(typical > 0, typical, 1.0)
        return np.asarray(np.sqrt(4 + (relative**2).mean(axis=1, keepdims=True)))


def from_episodes(episodes: Episodes) -> Transitions:
    """The recorded steps of a batch."""
    kept, states, modes = episodes.recorded, episodes.states, episodes.modes
    z = np.hstack([states[:-1][kept], episodes.actions[kept]])
    return Transitions(z, modes[:-1][kept], episodes.costs[kept], states[1:][kept], modes[1:][kept])


def previous_steps(episodes: Episodes) -> Array:
    """For each row of `from_episodes`, the z of the step before, or zeros at an episode's start."""
    z = np.concatenate([episodes.states[:-2], episodes.actions[:-1]], axis=2)
    return np.asarray(np.pad(z, [(1, 0), (0, 0), (0, 0)])[episodes.recorded])


def from_log(
    states: ArrayLike,
    modes: ArrayLike,
    actions: ArrayLike,
    next_states: ArrayLike,
    next_modes: ArrayLike,
    costs: ArrayLike | None,
    n_modes: int | None,
) -> tuple[Transitions, int]:
    """A user's arrays, checked, and the number of modes."""
    x = _checked_rows("states", states, None)
    steps = len(x)
    x_next = _checked_rows("next_states", next_states, steps, x.shape[1])
    stage_costs = (
        np.zeros(steps) if costs is None else _checked_rows("costs", costs, steps, 1)[:, 0]
    )
    if stage_costs.mean() < 0:
        raise ValueError("costs are mostly negative. If they are rewards, pass -rewards.")
    named = {"modes": modes, "next_modes": next_modes}
    labels = np.array([_checked_rows(name, value, steps, 1)[:, 0] for name, value in named.items()])
    if (labels < 0).any() or (labels % 1).any():
        raise ValueError("modes and next_modes must be whole numbers that count from 0.")
    if n_modes is None:
        n_modes = int(labels.max()) + 1
        if len(seen := np.unique(labels)) < n_modes:
            absent = int(np.argmax(seen != np.arange(len(seen))))
            raise ValueError(
                f"Mode {absent} never occurs. Modes count from 0: subtract 1 from modes that count "
                "from 1, or pass n_modes if the log really misses a mode."
            )
    elif labels.max() >= count("n_modes", n_modes):
        raise ValueError(f"The log has mode {labels.max():g}, but modes end at {n_modes - 1}.")
    z = np.hstack([x, _checked_rows("actions", actions, steps)])
    now, after = labels.astype(np.intp)
    return Transitions(z, now, stage_costs, x_next, after), int(n_modes)


def _checked_rows(
    name: str, value: ArrayLike, steps: int | None, width: int | None = None
) -> Array:
    array = real_array(name, value)
    rows = array[:, None] if array.ndim == 1 else array
    if rows.ndim != 2 or not rows.size or steps not in (None, len(rows)):
        expected = "" if steps is None else f", {steps} as in states"
        raise ValueError(f"{name}: expected a row for each step{expected}; got {array.shape}.")
    if width not in (None, rows.shape[1]):
        raise ValueError(f"{name}: expected shape {(len(rows), width)}, got {array.shape}.")
    return rows

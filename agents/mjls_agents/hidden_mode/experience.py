"""The steps that a `HiddenModeLearner` keeps, since every fit by EM goes over all of them again."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mjls_agents.identification.switching import Samples
from mjls_agents.sampling import Episodes, Spaces
from mjls_gym.arrays import Array, real_array

# The latest steps are kept up to this many numbers, which is 32 MB in memory and in a saved agent.
_MOST_NUMBERS = 4_000_000


class Experience(NamedTuple):
    """One row for each step, episode after episode; z is the state followed by the action."""

    z: Array
    next_states: Array
    first: Array
    reports: Array
    costs: Array

    @classmethod
    def empty(cls, spaces: Spaces) -> Experience:
        d, size = spaces.n_states, spaces.n_states + spaces.n_inputs
        none = np.zeros(0)
        return cls(np.zeros((0, size)), np.zeros((0, d)), none > 0, none.astype(int), none)

    @property
    def capacity(self) -> int:
        return _MOST_NUMBERS // int(self.z.shape[1] + self.next_states.shape[1] + 3)

    @property
    def start_states(self) -> Array:
        return np.asarray(self.z[self.first, : self.next_states.shape[1]])

    def extended(self, episodes: Episodes) -> Experience:
        """With the steps of `episodes`, and without the oldest episodes beyond the capacity."""
        recorded = episodes.recorded
        first = np.zeros_like(recorded)
        first[0] = True
        z = np.concatenate([episodes.states[:-1], episodes.actions], axis=2)
        parts = z, episodes.states[1:], first, episodes.modes[:-1], episodes.costs
        new = (part.swapaxes(0, 1)[recorded.T] for part in parts)
        joined = Experience(*map(np.concatenate, zip(self, new, strict=True)))
        excess = max(len(joined.z) - self.capacity, 0)
        oldest = excess + int(joined.first[excess:].argmax()) if excess else 0
        return Experience(*(part[oldest:] for part in joined))

    def samples(self, signals: int) -> Samples:
        return Samples(self.z, self.next_states, self.first, self.reports, signals)

    def restored(self, saved: dict[str, Any], signals: int) -> Experience:
        """The saved steps, which must have the widths of these."""
        parts = []
        for name, own in self._asdict().items():
            part = real_array(name, saved[name]).astype(own.dtype)
            if part.shape != (len(saved["z"]), *own.shape[1:]):
                raise ValueError(f"{name} has the wrong shape")
            parts.append(part)
        restored = Experience(*parts)
        if ((restored.reports < 0) | (restored.reports >= signals)).any():
            raise ValueError("it has a report that does not exist")
        return restored

"""Compiled rollouts of a linear Gaussian policy."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from mjls_gym.arrays import Array
from mjls_gym.simulation import generator, kernels
from mjls_gym.simulation.episodes import Episodes, end_at_limit
from mjls_gym.simulation.simd import LOCAL_VECTORS, dimensions
from mjls_gym.simulation.tiles import HEIGHT, padded
from mjls_gym.simulation.workspace import Workspace, aligned
from mjls_gym.system import JumpSystem

# The closed loop as the kernels take it: their `maps` and `weights`.
Loop = tuple[Array, Array]


class Simulator:
    """Rolls one system out, a chunk of episodes at a time. Threads may share it."""

    def __init__(self, system: JumpSystem, state_limit: float) -> None:
        self._system, self._limit = system, state_limit
        n, d, k = system.B.shape
        self._sources: int = k + system.noise_matrix.shape[2]
        self.lanes = kernels.prefers_lanes(n, d, k) and d + self._sources <= LOCAL_VECTORS
        self._first_thresholds = _thresholds(system.initial_mode)
        self._thresholds = _thresholds(system.transition)
        self._start_factor = _factor(system.initial_moment[None])[0]

        # A diagonal cost is a weighted sum of the squares of x and u. Any other is |y|², with
        # y = factor @ (x, u), which doubles the outputs of a step.
        stage = np.block([[system.Q, system.N], [system.N.swapaxes(1, 2), system.R]])
        diagonal = np.einsum("nii->ni", stage)
        if np.count_nonzero(stage) == np.count_nonzero(diagonal):
            self._cost_factor = np.zeros((n, 0, d + k))
            self._weights = np.hstack([diagonal[:, :d], np.zeros((n, d)), diagonal[:, d:]])
        else:
            self._cost_factor = _factor(stage)
            self._weights = np.hstack([np.zeros((n, 2 * d + k)), np.ones((n, d + k))])

    def numbers_per_step(self) -> int:
        """How many numbers a rollout stores for each step."""
        return self._system.n_states + self._system.n_inputs + self._sources + 2

    def close_loop(self, gains: Array, sigma: Array, dtype: DTypeLike) -> Loop:
        """The loop under u = -gains[mode] @ x + sigma[mode] * draw; `sigma` is (modes, inputs)."""
        system = self._system
        n, d, k = system.B.shape
        outputs = self._weights.shape[1] - d
        maps = np.zeros((n, outputs, d + self._sources))
        action = maps[:, d : d + k]
        action[:, :, :d] = -gains
        action[:, range(k), range(d, d + k)] = sigma
        maps[:, :d] = system.B @ action
        maps[:, :d, :d] += system.A
        maps[:, :d, d + k :] = system.noise_matrix
        maps[:, d + k :] = self._cost_factor[:, :, d:] @ action
        maps[:, d + k :, :d] += self._cost_factor[:, :, :d]
        with np.errstate(over="ignore"):  # Gains past float32 show as a divergence.
            if self.lanes:
                return maps.astype(dtype), self._weights.astype(dtype)
            columns = padded(outputs, np.dtype(dtype).itemsize)
            transposed = aligned((n, maps.shape[2], columns), dtype)
            transposed[:, :, :outputs] = maps.swapaxes(1, 2)
        return transposed, np.pad(self._weights, [(0, 0), (0, columns - outputs)]).astype(dtype)

    def sample(
        self, loop: Loop, count: int, horizon: int, rng: np.random.Generator, workspace: Workspace
    ) -> Episodes:
        """`count` new episodes, which live in `workspace`."""
        box, shape = self._system.initial_box, (count, self._system.n_states)
        if box is None:
            starts = rng.standard_normal(shape) @ self._start_factor
        else:
            starts = (2 * rng.random(shape) - 1) * box
        state = generator.new_state(rng)

        modes = workspace.array("modes", (horizon + 1, count), np.int32)
        modes[0] = self._first_thresholds.searchsorted(rng.random(count), side="right")
        size, block = horizon * count * self._sources, 2 * generator.STREAMS
        normals = workspace.array("normals", (math.ceil(size / block) * block,), loop[0].dtype)
        generator.fill_modes_and_normals(state, self._thresholds, modes, normals)
        normals = self._time_first(normals[:size], horizon, count)
        return self.roll(loop, starts, modes, normals, workspace)

    def roll(
        self, loop: Loop, starts: Array, modes: Array, normals: Array, workspace: Workspace
    ) -> Episodes:
        """The episodes that given random numbers lead to, as `plain.rollout` takes them."""
        horizon, count, _ = normals.shape
        n, d, k = self._system.B.shape
        dtype = loop[0].dtype

        def buffer(name: str, steps: int, size: int) -> Array:
            flat = workspace.array(name, (steps * count * size,), dtype)
            return self._time_first(flat, steps, count)

        states, actions = buffer("states", horizon + 1, d), buffer("actions", horizon, k)
        costs = buffer("costs", horizon, 1)[:, :, 0]
        states[0] = starts
        if self.lanes:
            x, u = states.swapaxes(1, 2), actions.swapaxes(1, 2)
            draws = np.ascontiguousarray(normals.swapaxes(1, 2), dtype)
            sizes = dimensions(n, d, k, self._sources, loop[0].shape[1], steps=count * horizon)
            energy = kernels.roll_lanes(*loop, modes, draws, x, u, costs, sizes)
        else:
            _, depth, columns = loop[0].shape
            inputs, outputs = aligned((HEIGHT, depth), dtype), aligned((HEIGHT, columns), dtype)
            normals = np.ascontiguousarray(normals, dtype)
            energy = kernels.roll_rows(
                *loop, modes, normals, states, actions, costs, inputs, outputs
            )
        record = states, modes, actions, normals[:, :, :k], costs
        if math.sqrt(energy) <= self._limit:
            lengths = np.full(count, horizon)
            return Episodes(*record, lengths, np.zeros(count, bool), count * horizon)
        return end_at_limit(*record, self._limit)

    def _time_first(self, flat: Array, steps: int, count: int) -> Array:
        """A (steps, count, size) view of memory in the kernel's order."""
        if self.lanes:
            return flat.reshape(steps, -1, count).swapaxes(1, 2)
        return flat.reshape(steps, count, -1)


def _thresholds(laws: Array) -> Array:
    """Cumulative laws without their last entry, which round-off must not leave short of 1."""
    cumulative = np.cumsum(laws, axis=-1)
    return np.ascontiguousarray((cumulative / cumulative[..., -1:])[..., :-1])


def _factor(matrices: Array) -> Array:
    """F with FᵀF equal to each positive semidefinite matrix, accurate whatever its units."""
    scale = np.sqrt(abs(np.einsum("nii->ni", matrices)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrices / scale[:, :, None] / scale[:, None, :])
    root = (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.swapaxes(1, 2)
    factor: Array = root * scale[:, None, :]
    return factor

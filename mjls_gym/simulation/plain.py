"""Rollouts in plain NumPy: what the compiled ones are tested against and timed beside."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.episodes import Episodes, end_at_limit
from mjls_gym.system import JumpSystem


def mode_paths(system: JumpSystem, uniforms: Array) -> Array:
    """Modes (T + 1, N), by inverting the cumulative laws at `uniforms` of that shape."""
    modes = np.empty(uniforms.shape, np.int32)
    modes[0] = np.searchsorted(np.cumsum(system.initial_mode)[:-1], uniforms[0], side="right")
    thresholds = np.cumsum(system.transition, axis=1)[:, :-1]
    for t in range(1, len(modes)):
        modes[t] = (uniforms[t, :, None] >= thresholds[modes[t - 1]]).sum(axis=1)
    return modes


def rollout(
    system: JumpSystem,
    gains: Array,
    sigma: float | Array,
    starts: Array,
    modes: Array,
    normals: Array,
    limit: float = np.inf,
) -> Episodes:
    """Episodes from `starts` (N, states) along `modes` (T + 1, N).

    `normals` (T, N, inputs + noise sources) holds the exploration, then the process noise.
    """
    horizon, count, _ = normals.shape
    draws, noise = np.split(normals.copy(), [system.n_inputs], axis=2)
    sigma = np.broadcast_to(sigma, gains.shape[:2])
    states = np.empty((horizon + 1, count, system.n_states))
    actions, costs = np.empty(draws.shape), np.empty((horizon, count))
    states[0] = starts
    with np.errstate(over="ignore", invalid="ignore"):
        for t, mode in enumerate(modes[:-1]):
            x = states[t]
            u = actions[t] = sigma[mode] * draws[t] - _times(gains[mode], x)
            costs[t] = (x * _times(system.Q[mode], x)).sum(1)
            costs[t] += (u * _times(system.R[mode], u)).sum(1)
            if system.N.any():
                costs[t] += 2 * (x * _times(system.N[mode], u)).sum(1)
            states[t + 1] = _times(system.A[mode], x) + _times(system.B[mode], u)
            if noise.size:
                states[t + 1] += _times(system.noise_matrix[mode], noise[t])
    return end_at_limit(states, modes.copy(), actions, draws, costs, limit)


def _times(matrices: Array, vectors: Array) -> Array:
    products: Array = np.einsum("nij,nj->ni", matrices, vectors)
    return products

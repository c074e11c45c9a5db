"""The two rollout kernels. Both serve any dimensions; `prefers_lanes` says which is faster.

A step is one product: `maps[mode]` takes (x, normals) to (x', u, y). Its cost is a weighted sum of
squares, `weights[mode]` of (x, x', u, y). `Simulator` builds the two so that this is the system's
step and stage cost. Each kernel returns the sum of all |x'|², which bounds every state.
"""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.jit import inner_kernel, kernel
from mjls_gym.simulation.simd import (
    WIDE,
    fma,
    item,
    load,
    prefetch,
    store,
    times,
    total,
    where_equal,
    width,
    zeros,
)
from mjls_gym.simulation.tiles import HEIGHT, copy, multiply


def prefers_lanes(modes: int, states: int, inputs: int) -> bool:
    """Whether working out every mode's step costs less than sorting the episodes by mode."""
    return modes * (states + inputs) ** 2 <= 400


@kernel
def roll_lanes(
    maps: Array, weights: Array, modes: Array, normals: Array, states: Array, actions: Array,
    costs: Array,
) -> float:  # fmt: skip
    """For small systems. The episode is the last axis, as in `states` (T + 1, states, N).

    Each lane of a vector follows one episode. Every mode's step is worked out for all lanes, and
    each keeps its own mode's: that is cheaper than gathering a few coefficients lane by lane.
    """
    n, outputs, _ = maps.shape
    horizon, k, count = actions.shape
    d, sources = states.shape[1], normals.shape[1]
    energy = zero = zeros(states, WIDE)
    for t in range(horizon):
        for first in range(0, count, width(zero)):
            left = count - first
            x, e = t * d * count + first, t * sources * count + first
            mode = load(modes, t * count + first, left, zero)
            cost = zero
            for m in range(n):
                own = zero
                for j in range(d):
                    value = load(states, x + j * count, left, zero)
                    own = fma(item(weights, m * (d + outputs) + j), times(value, value), own)
                cost = where_equal(mode, m, own, cost)
            for i in range(outputs):
                value = weight = zero
                for m in range(n):
                    own, row = zero, (m * outputs + i) * (d + sources)
                    for j in range(d):
                        own = fma(item(maps, row + j), load(states, x + j * count, left, zero), own)
                    for j in range(sources):
                        normal = load(normals, e + j * count, left, zero)
                        own = fma(item(maps, row + d + j), normal, own)
                    value = where_equal(mode, m, own, value)
                if i < d:
                    store(states, x + (d + i) * count, left, value)
                    energy = fma(value, value, energy)
                    continue
                if i < d + k:
                    store(actions, (t * k + i - d) * count + first, left, value)
                for m in range(n):
                    weight = where_equal(mode, m, item(weights, m * (d + outputs) + d + i), weight)
                cost = fma(weight, times(value, value), cost)
            store(costs, t * count + first, left, cost)
    return float(total(energy))


@inner_kernel
def _squares(
    weights: Array, at: int, values: Array, start: int, count: int, sums: object
) -> object:
    for i in range(0, count, width(sums)):
        value = load(values, start + i, count - i, sums)
        sums = fma(load(weights, at + i, count - i, sums), times(value, value), sums)
    return sums


@kernel
def roll_rows(
    maps: Array, weights: Array, modes: Array, normals: Array, states: Array, actions: Array,
    costs: Array, inputs: Array, outputs: Array,
) -> float:  # fmt: skip
    """For all other systems. A state is a row, as in `states` (N, T + 1, states).

    `maps` is transposed and padded; `inputs` and `outputs` are scratch rows for one product.

    Episodes queue by mode, and each product takes a tile of them through one step. They need not
    keep time with each other, so a queue can wait until it fills a tile. In step, 500 episodes of
    100 modes would fill the tiles by half.
    """
    n, depth, columns = maps.shape
    count, horizon, k = actions.shape
    d, sources = states.shape[2], normals.shape[2]
    energy = zero = zeros(states, 1)
    clock, tile = np.zeros(count, np.int64), np.empty(HEIGHT, np.int64)
    # A queue is a linked list through `behind`.
    head, waiting, behind = np.zeros(n, np.int64), np.zeros(n, np.int64), np.empty(count, np.int64)
    for episode in range(count):
        m = modes[episode, 0]
        behind[episode], head[m] = head[m], episode
        waiting[m] += 1
    while waiting.any():
        enough = min(waiting.max(), HEIGHT)
        for m in range(n):
            matrix = maps[m]
            while waiting[m] >= enough:
                rows = min(waiting[m], HEIGHT)
                waiting[m] -= rows
                for r in range(rows):
                    tile[r] = episode = head[m]
                    head[m] = behind[episode]
                    step = episode * horizon + clock[episode]
                    copy(inputs, r * depth, states, (step + episode) * d, d)
                    copy(inputs, r * depth + d, normals, step * sources, sources)
                    for i in range(0, d, 8):
                        prefetch(states, (step + episode + 1) * d + i)
                    for i in range(0, sources, 8):
                        prefetch(normals, (step + 1) * sources + i)
                    for i in range(0, k, 8):
                        prefetch(actions, step * k + i)
                multiply(inputs, (0, depth, 1), matrix, depth, outputs, 0, rows)
                for r in range(rows):
                    episode, at = tile[r], m * (d + columns)
                    t = clock[episode]
                    step = episode * horizon + t
                    copy(states, (step + episode + 1) * d, outputs, r * columns, d)
                    copy(actions, step * k, outputs, r * columns + d, k)
                    for i in range(0, d, width(zero)):
                        value = load(outputs, r * columns + i, d - i, zero)
                        energy = fma(value, value, energy)
                    cost = _squares(weights, at, inputs, r * depth, d, zero)
                    cost = _squares(
                        weights, at + 2 * d, outputs, r * columns + d, columns - d, cost
                    )
                    costs[episode, t] = total(cost)
                    clock[episode] = t + 1
                    if t + 1 < horizon:
                        after = modes[episode, t + 1]
                        behind[episode], head[after] = head[after], episode
                        waiting[after] += 1
    return float(total(energy))

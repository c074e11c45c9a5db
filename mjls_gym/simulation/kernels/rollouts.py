"""The two rollout kernels. Both serve any dimensions; `prefers_lanes` says which is faster.

A step is one product: `maps[mode]` takes (x, normals) to (x', u, y). Its cost is a weighted sum of
squares, `weights[mode]` of (x, x', u, y). `Simulator` builds the two so that this is the system's
step and stage cost. Each kernel returns the sum of all |x'|², which bounds every state, or NaN if
a cost overflowed. There are n modes, d states and k inputs, and N episodes of T steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels import simd, tiles
from mjls_gym.simulation.kernels.jit import inner_kernel, kernel
from mjls_gym.simulation.kernels.simd import element, fma, load, store, where_equal, width

# Roughly the multiply-adds of a step in all modes, beyond which sorting by mode is faster.
_MOST_LANE_PRODUCTS = 400


def prefers_lanes(modes: int, states: int, inputs: int) -> bool:
    """Whether working out every mode's step costs less than sorting the episodes by mode."""
    return modes * (states + inputs) ** 2 <= _MOST_LANE_PRODUCTS


def rolls_in_lanes(modes: int, states: int, inputs: int, normals: int) -> bool:
    """Whether `roll_lanes` is the faster kernel, and a step's (x, normals) fit on its stack."""
    return prefers_lanes(modes, states, inputs) and states + normals <= simd.STACK_VECTORS


@kernel
def roll_lanes(
    maps: Array, weights: Array, modes: Array, normals: Array, states: Array, actions: Array,
    costs: Array, sizes: tuple[Any, ...],
) -> float:  # fmt: skip
    """For small systems. The episode is the last axis, as in `states` (T + 1, states, N).

    Each lane of a vector follows one episode. Every mode's step is worked out for all lanes, and
    each keeps its own mode's: that is cheaper than gathering a few coefficients lane by lane.
    `sizes` are the `simd.size_arguments` of modes, states, inputs, normals and outputs.
    """
    n, d, k = simd.size(sizes[0]), simd.size(sizes[1]), simd.size(sizes[2])
    sources, outputs = simd.size(sizes[3]), simd.size(sizes[4])
    horizon, count = costs.shape
    squared_norm = zero = simd.zeros(states, 2)
    inputs = simd.stack_vectors(zero)
    for t in range(horizon):
        for first in range(0, count, width(zero)):
            remaining = count - first
            mode = load(modes, t * count + first, remaining, zero)
            for j in range(d):
                inputs[j] = load(states, (t * d + j) * count + first, remaining, zero)
            for j in range(sources):
                inputs[d + j] = load(normals, (t * sources + j) * count + first, remaining, zero)
            cost = zero
            for j in range(d):
                weight = _select(mode, n, weights, j, d + outputs, zero)
                cost = fma(weight, simd.times(inputs[j], inputs[j]), cost)
            for i in range(outputs):
                value = zero
                for m in range(n):
                    in_mode, row = zero, (m * outputs + i) * (d + sources)
                    for j in range(d + sources):
                        in_mode = fma(element(maps, row + j), inputs[j], in_mode)
                    value = where_equal(mode, m, in_mode, value) if m else in_mode
                if i < d:
                    store(states, ((t + 1) * d + i) * count + first, remaining, value)
                    squared_norm = fma(value, value, squared_norm)
                else:
                    if i < d + k:
                        store(actions, (t * k + i - d) * count + first, remaining, value)
                    weight = _select(mode, n, weights, d + i, d + outputs, zero)
                    cost = fma(weight, simd.times(value, value), cost)
            store(costs, t * count + first, remaining, cost)
            squared_norm = fma(0, cost, squared_norm)  # Zero times an infinite cost is NaN.
    return float(simd.lane_sum(squared_norm))


@inner_kernel
def _select(mode: Any, n: int, table: Array, column: int, columns: int, chosen: Any) -> Any:
    """table[mode, column], lane by lane. `chosen` gives the type, and is overwritten."""
    for m in range(n):
        chosen = where_equal(mode, m, element(table, m * columns + column), chosen)
    return chosen


@inner_kernel
def _add_squares(weights: Array, row: int, values: Array, start: int, count: int, sums: Any) -> Any:
    """`sums` plus weights[row + i] · values[start + i]² for i < `count`, spread over the lanes."""
    for i in range(0, count, width(sums)):
        value = load(values, start + i, count - i, sums)
        sums = fma(load(weights, row + i, count - i, sums), simd.times(value, value), sums)
    return sums


@kernel
def roll_rows(
    maps: Array, weights: Array, modes: Array, normals: Array, states: Array, actions: Array,
    costs: Array, inputs: Array, outputs: Array,
) -> float:  # fmt: skip
    """For all other systems. A state is a row, as in `states` (T + 1, N, states).

    `maps` is transposed and padded; `inputs` and `outputs` are scratch rows for one product.

    Episodes queue by mode, and each product takes a tile of them through one step. They need not
    keep time with each other, so a queue can wait until it fills a tile, and those that stay in
    their mode go again while its matrix is in the cache.
    """
    n, depth, columns = maps.shape
    _, count, k = actions.shape
    d, sources = states.shape[2], normals.shape[2]
    squared_norm = zero = simd.zeros(states, 1)
    tile = np.empty(tiles.ROWS, np.int64)
    # A mode's queue is a ring buffer with `queued[mode]` entries from `head[mode]` on. An entry is
    # an episode's next step, numbered t · N + episode, so the step after it is N higher.
    queues = np.empty((n, count), np.int64)
    head, queued = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for episode in range(count):
        _enqueue(queues, head, queued, modes[0, episode], episode)
    upcoming = _next_mode(queued, 0)
    while True:
        m = upcoming if queued[upcoming] else _next_mode(queued, upcoming)
        if not queued[m]:
            return float(simd.lane_sum(squared_norm))
        # The mode to follow m is chosen now, as if m's queue were empty, to prefetch its matrix.
        rows, queued[m] = queued[m], 0
        upcoming = _next_mode(queued, m)
        queued[m] = rows
        matrix, next_matrix, offset = maps[m], maps[upcoming], m * (d + columns)
        while True:
            rows = tiles.ROWS if queued[m] >= tiles.ROWS else min(queued[m], tiles.HALF_ROWS)
            queued[m] -= rows
            for r in range(rows):
                tile[r] = step = queues[m, head[m]]
                head[m] = head[m] + 1 if head[m] + 1 < count else 0
                tiles.prefetch_range(states, step * d, d)
                tiles.prefetch_range(normals, step * sources, sources)
            for r in range(rows):
                step = tile[r]
                tiles.copy(inputs, r * depth, states, step * d, d)
                tiles.copy(inputs, r * depth + d, normals, step * sources, sources)
                tiles.prefetch_range(states, (step + count) * d, d)
                tiles.prefetch_range(normals, (step + count) * sources, sources)
                tiles.prefetch_range(actions, step * k, k)
                simd.prefetch(costs, step)
                simd.prefetch(modes, step + count)
            tiles.multiply(inputs, (0, depth, 1), matrix, depth, outputs, 0, rows, next_matrix)
            for r in range(rows):
                step, row = tile[r], r * columns
                tiles.copy(states, (step + count) * d, outputs, row, d)
                tiles.copy(actions, step * k, outputs, row + d, k)
                for i in range(0, d, width(zero)):
                    value = load(outputs, row + i, d - i, zero)
                    squared_norm = fma(value, value, squared_norm)
                cost = _add_squares(weights, offset, inputs, r * depth, d, zero)
                cost = _add_squares(weights, offset + 2 * d, outputs, row + d, columns - d, cost)
                costs.flat[step] = stage_cost = simd.lane_sum(cost)
                squared_norm = fma(stage_cost, zero, squared_norm)  # NaN if the cost is infinite.
                if step + count < costs.size:
                    _enqueue(queues, head, queued, element(modes, step + count), step + count)
            if queued[m] < tiles.HALF_ROWS:
                break


@inner_kernel
def _enqueue(queues: Array, head: Array, queued: Array, mode: int, step: int) -> None:
    tail, capacity = head[mode] + queued[mode], queues.shape[1]
    queues[mode, tail if tail < capacity else tail - capacity] = step
    queued[mode] += 1


@inner_kernel
def _next_mode(queued: Array, mode: int) -> int:
    """The next mode in turn whose queue fills a tile, or else the one with the longest queue."""
    longest = mode
    for _ in range(len(queued)):
        mode = mode + 1 if mode + 1 < len(queued) else 0
        if queued[mode] >= tiles.ROWS:
            return mode
        if queued[mode] > queued[longest]:
            longest = mode
    return longest

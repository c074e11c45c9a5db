"""The two rollout kernels. Both serve any dimensions; `prefers_lanes` says which is faster.

A step is one product: `maps[mode]` takes (x, normals) to (x', u, y). Its cost is a weighted sum of
squares, `weights[mode]` of (x, x', u, y). `Simulator` builds the two so that this is the system's
step and stage cost. Each kernel returns the sum of all |x'|², which bounds every state, or NaN if
a cost overflowed.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.jit import inner_kernel, kernel
from mjls_gym.simulation.simd import (
    fma,
    item,
    load,
    local,
    prefetch,
    size,
    store,
    times,
    total,
    where_equal,
    width,
    zeros,
)
from mjls_gym.simulation.tiles import HEIGHT, copy, fetch, multiply


def prefers_lanes(modes: int, states: int, inputs: int) -> bool:
    """Whether working out every mode's step costs less than sorting the episodes by mode.

    The bound also keeps the sums of `mjls_agents.moments` within `LOCAL_VECTORS`.
    """
    return modes * (states + inputs) ** 2 <= 400


@kernel
def roll_lanes(
    maps: Array, weights: Array, modes: Array, normals: Array, states: Array, actions: Array,
    costs: Array, sizes: tuple[Any, ...],
) -> float:  # fmt: skip
    """For small systems. The episode is the last axis, as in `states` (T + 1, states, N).

    Each lane of a vector follows one episode. Every mode's step is worked out for all lanes, and
    each keeps its own mode's: that is cheaper than gathering a few coefficients lane by lane.
    `sizes` are the `dimensions` of modes, states, inputs, normals and outputs.
    """
    n, d, k = size(sizes[0]), size(sizes[1]), size(sizes[2])
    sources, outputs = size(sizes[3]), size(sizes[4])
    horizon, count = costs.shape
    energy = zero = zeros(states, 2)
    inputs = local(zero)
    for t in range(horizon):
        for first in range(0, count, width(zero)):
            left = count - first
            mode = load(modes, t * count + first, left, zero)
            for j in range(d):
                inputs[j] = load(states, (t * d + j) * count + first, left, zero)
            for j in range(sources):
                inputs[d + j] = load(normals, (t * sources + j) * count + first, left, zero)
            cost = zero
            for j in range(d):
                weight = _select(mode, n, weights, j, d + outputs, zero)
                cost = fma(weight, times(inputs[j], inputs[j]), cost)
            for i in range(outputs):
                value = zero
                for m in range(n):
                    own, row = zero, (m * outputs + i) * (d + sources)
                    for j in range(d + sources):
                        own = fma(item(maps, row + j), inputs[j], own)
                    value = where_equal(mode, m, own, value) if m else own
                if i < d:
                    store(states, ((t + 1) * d + i) * count + first, left, value)
                    energy = fma(value, value, energy)
                else:
                    if i < d + k:
                        store(actions, (t * k + i - d) * count + first, left, value)
                    weight = _select(mode, n, weights, d + i, d + outputs, zero)
                    cost = fma(weight, times(value, value), cost)
            store(costs, t * count + first, left, cost)
            energy = fma(0, cost, energy)
    return float(total(energy))


@inner_kernel
def _select(mode: Any, n: int, table: Array, column: int, columns: int, zero: Any) -> Any:
    """table[mode, column], lane by lane."""
    for m in range(n):
        zero = where_equal(mode, m, item(table, m * columns + column), zero)
    return zero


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
    """For all other systems. A state is a row, as in `states` (T + 1, N, states).

    `maps` is transposed and padded; `inputs` and `outputs` are scratch rows for one product.

    Episodes queue by mode, and each product takes a tile of them through one step. They need not
    keep time with each other, so a queue can wait until it fills a tile, and those that stay in
    their mode go again while its matrix is in the cache.
    """
    n, depth, columns = maps.shape
    _, count, k = actions.shape
    d, sources = states.shape[2], normals.shape[2]
    energy = zero = zeros(states, 1)
    tile = np.empty(HEIGHT, np.int64)
    # A mode's queue is a ring of `count` places, of which `waiting` are taken from `head` on.
    # It holds steps, numbered t · N + episode.
    queues = np.empty((n, count), np.int64)
    head, waiting = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for episode in range(count):
        _join(queues, head, waiting, modes[0, episode], episode)
    following = _following(waiting, 0)
    while True:
        m = following if waiting[following] else _following(waiting, following)
        if not waiting[m]:
            return float(total(energy))
        rows, waiting[m] = waiting[m], 0
        following = _following(waiting, m)
        waiting[m] = rows
        matrix, soon, at = maps[m], maps[following], m * (d + columns)
        while True:
            rows = HEIGHT if waiting[m] >= HEIGHT else min(waiting[m], HEIGHT // 2)
            waiting[m] -= rows
            for r in range(rows):
                tile[r] = step = queues[m, head[m]]
                head[m] = head[m] + 1 if head[m] + 1 < count else 0
                fetch(states, step * d, d)
                fetch(normals, step * sources, sources)
            for r in range(rows):
                step = tile[r]
                copy(inputs, r * depth, states, step * d, d)
                copy(inputs, r * depth + d, normals, step * sources, sources)
                fetch(states, (step + count) * d, d)
                fetch(normals, (step + count) * sources, sources)
                fetch(actions, step * k, k)
                prefetch(costs, step)
                prefetch(modes, step + count)
            multiply(inputs, (0, depth, 1), matrix, depth, outputs, 0, rows, soon)
            for r in range(rows):
                step, row = tile[r], r * columns
                copy(states, (step + count) * d, outputs, row, d)
                copy(actions, step * k, outputs, row + d, k)
                for i in range(0, d, width(zero)):
                    value = load(outputs, row + i, d - i, zero)
                    energy = fma(value, value, energy)
                cost = _squares(weights, at, inputs, r * depth, d, zero)
                cost = _squares(weights, at + 2 * d, outputs, row + d, columns - d, cost)
                costs.flat[step] = stage = total(cost)
                energy = fma(stage, zero, energy)
                if step + count < costs.size:
                    _join(queues, head, waiting, item(modes, step + count), step + count)
            if waiting[m] < HEIGHT // 2:
                break


@inner_kernel
def _join(queues: Array, head: Array, waiting: Array, mode: int, step: int) -> None:
    place, places = head[mode] + waiting[mode], queues.shape[1]
    queues[mode, place if place < places else place - places] = step
    waiting[mode] += 1


@inner_kernel
def _following(waiting: Array, mode: int) -> int:
    """The next mode in turn whose queue fills a tile, or else the one with the longest queue."""
    best = mode
    for _ in range(len(waiting)):
        mode = mode + 1 if mode + 1 < len(waiting) else 0
        if waiting[mode] >= HEIGHT:
            return mode
        if waiting[mode] > waiting[best]:
            best = mode
    return best

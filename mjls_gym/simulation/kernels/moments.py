"""The kernels behind `simulation.moments`: sums over the steps spent in each mode.

There are n modes, d states and k inputs, and N episodes of T steps. Both kernels add Σ w x (x, Ψ
draw)ᵀ to `sums[mode]` and (Σ w, Σ w²) to `visits[:, mode]`, and return Σ w Ψ (|draw|² - k).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels import simd, tiles
from mjls_gym.simulation.kernels.jit import inner_kernel, kernel
from mjls_gym.simulation.kernels.rollouts import prefers_lanes
from mjls_gym.simulation.kernels.simd import element, fma, load, store, where_equal, width

# Steps that one product sums in the episodes' own precision, before float64 takes over.
BLOCK_STEPS = 64
# `sum_rows` sorts a slab of time steps at once: short enough to stay in the processor's cache, and
# long enough to fill this many blocks of an average mode.
_BLOCKS_PER_SLAB = 6
# Sums larger than this do not stay in that cache, so they are better gone through only once.
_CACHED_SUMS_BYTES = 2**20


def sums_in_lanes(n: int, d: int, k: int) -> bool:
    """Whether `sum_lanes` is the faster kernel, and its partial sums fit on its stack."""
    return prefers_lanes(n, d, k) and n * d * (d + k) <= simd.STACK_VECTORS


@kernel
def _fill_lower_triangle(sums: Array) -> None:
    """Σ w x xᵀ is symmetric, so the kernels sum its upper triangle alone."""
    for matrix in sums:
        for i in range(len(matrix)):
            for j in range(i):
                matrix[i, j] = matrix[j, i]


@kernel
def sum_lanes(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array, sizes: tuple[Any, ...],
) -> float:  # fmt: skip
    """For small systems. The episode is the last axis, and each lane of a vector follows one."""
    n, d, k = simd.size(sizes[0]), simd.size(sizes[1]), simd.size(sizes[2])
    horizon, count = psi.shape
    zero = simd.zeros(states, 1)
    # The sums of one time step are kept lane by lane, and a mode takes the lanes that are in it.
    values, partial = simd.stack_vectors(zero), simd.stack_vectors(zero)
    step_counts = simd.stack_vectors(zero)
    sigma_score = 0.0
    for t in range(horizon):
        for m in range(n):
            step_counts[m] = zero
            for i in range(d):
                for j in range(d + k):
                    partial[(m * d + i) * (d + k) + j] = zero
        squares = zero
        for first in range(0, count, width(zero)):
            remaining = count - first
            mode = load(modes, t * count + first, remaining, zero)
            advantage = load(psi, t * count + first, remaining, zero)
            squares = fma(-k, advantage, squares)
            for j in range(d):
                values[j] = load(states, (t * d + j) * count + first, remaining, zero)
            for j in range(k):
                draw = load(draws, (t * k + j) * count + first, remaining, zero)
                values[d + j] = simd.times(advantage, draw)
                squares = fma(values[d + j], draw, squares)
            for m in range(n):
                step_counts[m] = fma(1, where_equal(mode, m, 1, zero), step_counts[m])
                for i in range(d):
                    x = where_equal(mode, m, values[i], zero)
                    for j in range(d + k):
                        if j >= i:
                            entry = (m * d + i) * (d + k) + j
                            partial[entry] = fma(x, values[j], partial[entry])
        w = weights[t]
        sigma_score += w * simd.lane_sum(squares)
        for m in range(n):
            # The lanes past the last episode read as mode 0.
            steps = simd.lane_sum(step_counts[m]) - (0 if m else -count % width(zero))
            visits[0, m] += w * steps
            visits[1, m] += w * w * steps
            for i in range(d):
                for j in range(d + k):
                    if j >= i:
                        sums[m, i, j] += w * simd.lane_sum(partial[(m * d + i) * (d + k) + j])
    _fill_lower_triangle(sums)
    return sigma_score


@kernel
def sum_rows(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array, left: Array, right: Array, out: Array,
) -> float:  # fmt: skip
    """For the rest. A state is a row, and steps sorted by mode make each sum a matrix product."""
    horizon, count, k = draws.shape
    n, d, _ = sums.shape
    zero = simd.zeros(states, 1)
    sums_are_cached = sums.nbytes <= _CACHED_SUMS_BYTES
    slab = -(-_BLOCKS_PER_SLAB * BLOCK_STEPS * n // count) if sums_are_cached else horizon
    order = np.empty((slab * count, 2), np.int64)
    sigma_score = 0.0
    for start in range(0, horizon, slab):
        ends = _sort_by_mode(modes, start, min(start + slab, horizon), n, order)
        for m in range(n):
            for first in range(ends[m], ends[m + 1], BLOCK_STEPS):
                depth = min(BLOCK_STEPS, ends[m + 1] - first)
                squares = zero
                advantages = weight = weight_squared = 0.0
                for p in range(depth):
                    step, w = order[first + p, 0], weights[order[first + p, 1]]
                    score, row = w * element(psi, step), p * right.shape[1]
                    tiles.copy(left, p * d, states, step * d, d)
                    tiles.copy_scaled(right, row, states, step * d, d, w)
                    for j in range(0, k, width(zero)):
                        draw = load(draws, step * k + j, k - j, zero)
                        store(right, row + d + j, k - j, simd.times(score, draw))
                        squares = fma(simd.times(score, draw), draw, squares)
                    advantages += score
                    weight += w
                    weight_squared += w * w
                sigma_score += simd.lane_sum(squares) - k * advantages
                visits[0, m] += weight
                visits[1, m] += weight_squared
                prefetched = int(first + depth)
                for i in range(0, d, tiles.ROWS):
                    # The next block's rows lie all over memory: prefetch a part with each tile.
                    goal = min(first + depth + BLOCK_STEPS * (i + tiles.ROWS) // d, ends[n])
                    for q in range(prefetched, goal):
                        tiles.prefetch_range(states, order[q, 0] * d, d)
                        tiles.prefetch_range(draws, order[q, 0] * k, k)
                        simd.prefetch(psi, order[q, 0])
                    prefetched = int(goal)
                    rows, column = min(tiles.ROWS, d - i), i - i % width(zero)
                    tiles.multiply(left, (i, 1, d), right, depth, out, column, rows, right)
                    _add_rows(sums, m * d + i, out, rows, column)
    _fill_lower_triangle(sums)
    return sigma_score


@kernel
def _sort_by_mode(modes: Array, start: int, stop: int, n: int, order: Array) -> Array:
    """Put (step, time) pairs in `order`, mode m's from place ends[m] to ends[m + 1]."""
    count = modes.shape[1]
    sizes = np.zeros(n + 1, np.int64)  # The steps that were not recorded, of mode -1, come first.
    for step in range(start * count, stop * count):
        sizes[element(modes, step) + 1] += 1
    ends = np.cumsum(sizes) - sizes
    for t in range(start, stop):
        for step in range(t * count, (t + 1) * count):
            slot = element(modes, step) + 1
            order[ends[slot], 0], order[ends[slot], 1] = step, t
            ends[slot] += 1
    return ends


@inner_kernel
def _add_rows(sums: Array, row: int, tile: Array, rows: int, column: int) -> None:
    """Add a tile to the rows of `sums` from `row` on, in float64."""
    zero, columns = simd.zeros(sums, 1), sums.shape[-1]
    for r in range(rows):
        for j in range(column, columns, width(zero)):
            offset, remaining = (row + r) * columns + j, columns - j
            addend = load(tile, r * tile.shape[1] + j, remaining, zero)
            store(sums, offset, remaining, fma(1, addend, load(sums, offset, remaining, zero)))

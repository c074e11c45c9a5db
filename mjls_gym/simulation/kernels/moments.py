"""The sums over a chunk of episodes from which policy gradients are made, compiled."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.episodes import Episodes
from mjls_gym.simulation.jit import JIT_ENABLED, fused_kernel, inner_kernel, kernel
from mjls_gym.simulation.kernels import prefers_lanes
from mjls_gym.simulation.simd import (
    dimensions,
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
from mjls_gym.simulation.tiles import HEIGHT, copy, copy_scaled, fetch, multiply, padded
from mjls_gym.simulation.workspace import aligned

# Steps that one product sums in the episodes' own precision, before float64 takes over.
_BLOCK = 64


class Moments(NamedTuple):
    """Sums over the steps spent in each mode, in float64. w is the weight of a time step.

    Attributes:
        states: (modes, states, states), Σ w x xᵀ.
        scores: (modes, inputs, states), Σ w Ψ draw xᵀ.
        spread: Σ w Ψ (|draw|² - inputs), over all modes.
        visits: (2, modes), Σ w and Σ w².
    """

    states: Array
    scores: Array
    spread: float
    visits: Array


def moments(episodes: Episodes, modes: int, weights: Array, psi: Array) -> Moments:
    """The `Moments` of a chunk, for time weights (T,) and advantages Ψ (T, N)."""
    states, draws, labels = episodes.states, episodes.draws, episodes.modes
    horizon, _, k = draws.shape
    d, dtype = states.shape[2], states.dtype
    if episodes.lengths.min() < horizon:
        recorded = episodes.recorded
        labels, psi = np.where(recorded, labels[:-1], -1), np.where(recorded, psi, 0)
    sums, visits = np.zeros((modes, d, d + k)), np.zeros((2, modes))
    labels, psi = np.ascontiguousarray(labels, np.int32), np.ascontiguousarray(psi, dtype)
    if not JIT_ENABLED:
        spread = _sum_in_numpy(states, draws, labels, weights, psi, sums, visits)
    elif prefers_lanes(modes, d, k):
        states, draws = (np.ascontiguousarray(array.swapaxes(1, 2)) for array in (states, draws))
        sizes = dimensions(modes, d, k, steps=psi.size)
        spread = _sum_lanes(states, draws, labels, weights, psi, sums, visits, sizes)
    else:
        states, draws = np.ascontiguousarray(states), np.ascontiguousarray(draws)
        columns = padded(d + k, dtype.itemsize)
        scratch = [(_BLOCK + HEIGHT, d), (_BLOCK, columns), (HEIGHT, columns)]
        left, right, out = (aligned(shape, dtype) for shape in scratch)
        spread = _sum_rows(states, draws, labels, weights, psi, sums, visits, left, right, out)
    return Moments(sums[:, :, :d], sums[:, :, d:].swapaxes(1, 2), spread, visits)


@np.errstate(over="ignore", invalid="ignore")
def _sum_in_numpy(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array,
) -> float:  # fmt: skip
    """What `_sum_lanes` and `_sum_rows` compute, for when the compiler is off."""
    for mode in range(len(sums)):
        steps = np.nonzero(modes[: len(psi)] == mode)
        x, w = states[steps], weights[steps[0]]
        sums[mode] = (x.T * w) @ np.hstack([x, psi[steps][:, None] * draws[steps]])
        visits[:, mode] = w.sum(), w @ w
    return float(weights @ (psi * ((draws**2).sum(axis=2) - draws.shape[2])).sum(axis=1))


@fused_kernel
def baseline_advantages(costs: Array, gamma: float) -> tuple[Array, float]:
    """Q̂ₜ - bₜ, (T, N): each cost to go, less the mean of the other episodes'. Then ΣQ̂₀."""
    horizon, count = costs.shape
    psi = np.empty((horizon, count), costs.dtype)
    to_go, summed = np.zeros(count), 0.0
    own = count / (count - 1) if count > 1 else 1.0
    for t in range(horizon - 1, -1, -1):
        for i in range(count):
            to_go[i] = costs[t, i] + gamma * to_go[i]
        summed = _sum(to_go) if JIT_ENABLED else to_go.sum()
        mean = summed / count if count > 1 else 0.0
        for i in range(count):
            psi[t, i] = own * (to_go[i] - mean)
    return psi, summed


@inner_kernel
def _sum(values: Array) -> float:
    sums = zeros(values, 2)
    for i in range(0, len(values), width(sums)):
        sums = fma(1, load(values, i, len(values) - i, sums), sums)
    return float(total(sums))


@kernel
def _mirror(sums: Array) -> None:
    for matrix in sums:
        for i in range(len(matrix)):
            for j in range(i):
                matrix[i, j] = matrix[j, i]


@kernel
def _sum_lanes(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array, sizes: tuple[Any, ...],
) -> float:  # fmt: skip
    """`sums[mode]` gets the upper triangle of Σ w x (x, Ψ draw)ᵀ. The episode is the last axis."""
    n, d, k = size(sizes[0]), size(sizes[1]), size(sizes[2])
    horizon, count = psi.shape
    zero = zeros(states, 1)
    # The sums of one time step are kept lane by lane, and a mode takes the lanes that are in it.
    values, partial, here = local(zero), local(zero), local(zero)
    spread = 0.0
    for t in range(horizon):
        for m in range(n):
            here[m] = zero
            for i in range(d):
                for j in range(d + k):
                    partial[(m * d + i) * (d + k) + j] = zero
        squares = zero
        for first in range(0, count, width(zero)):
            left = count - first
            mode = load(modes, t * count + first, left, zero)
            advantage = load(psi, t * count + first, left, zero)
            squares = fma(-k, advantage, squares)
            for j in range(d):
                values[j] = load(states, (t * d + j) * count + first, left, zero)
            for j in range(k):
                draw = load(draws, (t * k + j) * count + first, left, zero)
                values[d + j] = times(advantage, draw)
                squares = fma(values[d + j], draw, squares)
            for m in range(n):
                here[m] = fma(1, where_equal(mode, m, 1, zero), here[m])
                for i in range(d):
                    x = where_equal(mode, m, values[i], zero)
                    for j in range(d + k):
                        if j >= i:
                            at = (m * d + i) * (d + k) + j
                            partial[at] = fma(x, values[j], partial[at])
        w = weights[t]
        spread += w * total(squares)
        for m in range(n):
            # The lanes past the last episode read as mode 0.
            steps = total(here[m]) - (0 if m else -count % width(zero))
            visits[0, m] += w * steps
            visits[1, m] += w * w * steps
            for i in range(d):
                for j in range(d + k):
                    if j >= i:
                        sums[m, i, j] += w * total(partial[(m * d + i) * (d + k) + j])
    _mirror(sums)
    return spread


@kernel
def _sum_rows(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array, left: Array, right: Array, out: Array,
) -> float:  # fmt: skip
    """As `_sum_lanes`, with a state in each row: steps sorted by mode make each sum a product."""
    horizon, count, k = draws.shape
    n, d, _ = sums.shape
    zero = zeros(states, 1)
    # A slab of time stays in the cache, and still fills some blocks of each mode. But where `sums`
    # is too large for the cache, it is better to go through that only once.
    slab = horizon if sums.nbytes > 2**20 else -(-6 * _BLOCK * n // count)
    order = np.empty((slab * count, 2), np.int64)
    spread = 0.0
    for start in range(0, horizon, slab):
        ends = _sort_by_mode(modes, start, min(start + slab, horizon), n, order)
        for m in range(n):
            for first in range(ends[m], ends[m + 1], _BLOCK):
                depth = min(_BLOCK, ends[m + 1] - first)
                squares = zero
                advantages = weight = weight_squared = 0.0
                for p in range(depth):
                    step, w = order[first + p, 0], weights[order[first + p, 1]]
                    score, row = w * item(psi, step), p * right.shape[1]
                    copy(left, p * d, states, step * d, d)
                    copy_scaled(right, row, states, step * d, d, w)
                    for j in range(0, k, width(zero)):
                        draw = load(draws, step * k + j, k - j, zero)
                        store(right, row + d + j, k - j, times(score, draw))
                        squares = fma(times(score, draw), draw, squares)
                    advantages += score
                    weight += w
                    weight_squared += w * w
                spread += total(squares) - k * advantages
                visits[0, m] += weight
                visits[1, m] += weight_squared
                ahead = int(first + depth)
                for i in range(0, d, HEIGHT):
                    # The next block's rows lie all over memory: fetch a share with each tile.
                    share = min(first + depth + _BLOCK * (i + HEIGHT) // d, ends[n])
                    for q in range(ahead, share):
                        fetch(states, order[q, 0] * d, d)
                        fetch(draws, order[q, 0] * k, k)
                        prefetch(psi, order[q, 0])
                    ahead = int(share)
                    rows, column = min(HEIGHT, d - i), i - i % width(zero)
                    multiply(left, (i, 1, d), right, depth, out, column, rows, right)
                    _add_rows(sums, m * d + i, out, rows, column)
    _mirror(sums)
    return spread


@kernel
def _sort_by_mode(modes: Array, start: int, stop: int, n: int, order: Array) -> Array:
    """Put (step, time) pairs in `order`, mode m's from place ends[m] to ends[m + 1]."""
    count = modes.shape[1]
    sizes = np.zeros(n + 1, np.int64)  # The steps that were not recorded, of mode -1, come first.
    for step in range(start * count, stop * count):
        sizes[item(modes, step) + 1] += 1
    ends = np.cumsum(sizes) - sizes
    for t in range(start, stop):
        for step in range(t * count, (t + 1) * count):
            slot = item(modes, step) + 1
            order[ends[slot], 0], order[ends[slot], 1] = step, t
            ends[slot] += 1
    return ends


@inner_kernel
def _add_rows(sums: Array, row: int, tile: Array, rows: int, column: int) -> None:
    """Add a tile to the rows of `sums` from `row` on, in float64."""
    zero, columns = zeros(sums, 1), sums.shape[-1]
    for r in range(rows):
        for j in range(column, columns, width(zero)):
            at, left = (row + r) * columns + j, columns - j
            more = load(tile, r * tile.shape[1] + j, left, zero)
            store(sums, at, left, fma(1, more, load(sums, at, left, zero)))

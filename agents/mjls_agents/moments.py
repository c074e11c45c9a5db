"""The sums over a chunk of episodes from which policy gradients are made, compiled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.episodes import Episodes
from mjls_gym.simulation.jit import kernel
from mjls_gym.simulation.kernels import prefers_lanes
from mjls_gym.simulation.simd import (
    WIDE,
    fma,
    load,
    prefetch,
    store,
    times,
    total,
    where_equal,
    width,
    zeros,
)
from mjls_gym.simulation.tiles import HEIGHT, copy, copy_scaled, multiply, padded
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
        labels = np.where(np.arange(horizon + 1)[:, None] < episodes.lengths, labels, -1)
    sums, visits = np.zeros((modes, d, d + k)), np.zeros((2, modes))
    if prefers_lanes(modes, d, k):
        arrays = states.swapaxes(1, 2), draws.swapaxes(1, 2), psi
        states, draws, psi = (np.ascontiguousarray(array, dtype) for array in arrays)
        labels = np.ascontiguousarray(labels, np.int32)
        spread = _sum_lanes(states, draws, labels, weights, psi, sums, visits)
    else:
        arrays = states.swapaxes(0, 1), draws.swapaxes(0, 1), psi.T
        states, draws, psi = (np.ascontiguousarray(array, dtype) for array in arrays)
        labels = np.ascontiguousarray(labels.T, np.int32)
        columns = padded(d + k, dtype.itemsize)
        scratch = [(_BLOCK + HEIGHT, d), (_BLOCK, columns), (HEIGHT, columns)]
        left, right, out = (aligned(shape, dtype) for shape in scratch)
        spread = _sum_rows(states, draws, labels, weights, psi, sums, visits, left, right, out)
    upper = np.triu(sums[:, :, :d])
    symmetric = upper + np.triu(upper, 1).swapaxes(1, 2)
    return Moments(symmetric, sums[:, :, d:].swapaxes(1, 2), spread, visits)


@kernel
def _sum_lanes(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array,
) -> float:  # fmt: skip
    """`sums[mode]` gets the upper triangle of Σ w x (x, Ψ draw)ᵀ. The episode is the last axis."""
    horizon, k, count = draws.shape
    n, d, _ = sums.shape
    zero = zeros(states, WIDE)
    lanes = width(zero)
    # Each sum is kept lane by lane, and added up only every `_BLOCK` steps.
    terms = d * (d + 1) // 2 + d * k
    partial = np.zeros(n * terms * lanes + lanes, states.dtype)
    scored = np.zeros(k * lanes, states.dtype)
    spread = 0.0
    for t in range(horizon):
        w = weights[t]
        squares = zero
        for first in range(0, count, lanes):
            left = count - first
            advantage = load(psi, t * count + first, left, zero)
            squares = fma(-k, advantage, squares)
            for j in range(k):
                draw = load(draws, (t * k + j) * count + first, left, zero)
                squares = fma(times(advantage, draw), draw, squares)
        spread += w * total(squares)
        for m in range(n):
            here = 0
            for mode in modes[t]:
                here += mode == m
            visits[0, m] += w * here
            visits[1, m] += w * w * here
            at = m * terms * lanes
            for i in range(d):
                for j in range(i, d + k):
                    s = zero
                    for first in range(0, count, lanes):
                        left = count - first
                        a = load(states, (t * d + i) * count + first, left, zero)
                        if j < d:
                            b = load(states, (t * d + j) * count + first, left, zero)
                        else:
                            b = load(draws, (t * k + j - d) * count + first, left, zero)
                            b = times(load(psi, t * count + first, left, zero), b)
                        s = where_equal(
                            load(modes, t * count + first, left, zero), m, fma(a, b, s), s
                        )
                    sums[m, i, j] += w * total(s)
    return spread


@kernel
def _sum_rows(
    states: Array, draws: Array, modes: Array, weights: Array, psi: Array, sums: Array,
    visits: Array, left: Array, right: Array, out: Array,
) -> float:  # fmt: skip
    """As `_sum_lanes`, with the episode first: steps sorted by mode make each sum a product."""
    count, horizon, k = draws.shape
    n, d, _ = sums.shape
    columns = right.shape[1]
    zero, double = zeros(states, 1), zeros(sums, 1)
    ends = np.zeros(n + 1, np.int64)
    for episode in range(count):
        for t in range(horizon):
            ends[modes[episode, t] + 1] += 1
    filled = np.cumsum(ends) - ends
    ends += filled
    order = np.empty((count * horizon, 2), np.int32)
    for episode in range(count):
        for t in range(horizon):
            slot = modes[episode, t] + 1
            order[filled[slot], 0], order[filled[slot], 1] = episode, t
            filled[slot] += 1
    spread = 0.0
    for m in range(n):
        for first in range(ends[m], ends[m + 1], _BLOCK):
            depth = min(_BLOCK, ends[m + 1] - first)
            squares = zero
            advantages = 0.0
            for p in range(depth):
                episode, t = order[first + p, 0], order[first + p, 1]
                step, w = episode * horizon + t, weights[t]
                score = w * psi[episode, t]
                copy(left, p * d, states, (step + episode) * d, d)
                copy_scaled(right, p * columns, states, (step + episode) * d, d, w)
                for j in range(0, k, width(zero)):
                    draw = load(draws, step * k + j, k - j, zero)
                    store(right, p * columns + d + j, k - j, times(score, draw))
                    squares = fma(times(score, draw), draw, squares)
                advantages += score
                visits[0, m] += w
                visits[1, m] += w * w
            spread += total(squares) - k * advantages
            ahead = first + depth
            stop = min(ahead + _BLOCK, len(order))
            for i in range(0, d, HEIGHT):
                # The next block's rows lie all over memory: fetch a share of them with each tile.
                share = min(ahead + _BLOCK * HEIGHT // d + 1, stop)
                for q in range(ahead, share):
                    step = order[q, 0] * horizon + order[q, 1]
                    for j in range(0, d, 64 // states.itemsize):
                        prefetch(states, (step + order[q, 0]) * d + j)
                    for j in range(0, k, 64 // states.itemsize):
                        prefetch(draws, step * k + j)
                    prefetch(psi, step)
                ahead = share
                rows, column = min(HEIGHT, d - i), i - i % width(zero)
                multiply(left, (i, 1, d), right, depth, out, column, rows)
                for r in range(rows):
                    at = (m * d + i + r) * (d + k)
                    for j in range(column, d + k, width(double)):
                        more = load(out, r * columns + j, d + k - j, double)
                        more = fma(1.0, more, load(sums, at + j, d + k - j, double))
                        store(sums, at + j, d + k - j, more)
    return spread

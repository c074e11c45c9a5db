"""Matrix products a few rows high.

Grouping episodes by mode leaves a handful of rows for each matrix. A BLAS call would spend more on
dispatch and packing than on the arithmetic, so a tile of sums is held in registers here.
"""

from __future__ import annotations

from typing import Any

from mjls_gym.arrays import Array
from mjls_gym.simulation.jit import inner_kernel
from mjls_gym.simulation.simd import (
    REGISTER_BYTES,
    WIDE,
    fma,
    item,
    line_length,
    load,
    prefetch,
    store,
    width,
    zeros,
)

HEIGHT = 6


def padded(columns: int, itemsize: int) -> int:
    """`columns` rounded up to whole registers."""
    lanes = REGISTER_BYTES // itemsize
    return -(-columns // lanes) * lanes


@inner_kernel
def _tile(
    left: Array, at: tuple[int, int, int], right: Array, depth: int, out: Array, column: int,
    rows: int, soon: Array, zero: Any,
) -> int:  # fmt: skip
    start, down, along = at
    n, stride = width(zero), right.shape[-1]
    s0 = s1 = s2 = s3 = s4 = s5 = zero
    for p in range(depth):
        for line in range(0, n, line_length(soon)):
            prefetch(soon, column * depth + p * n + line)
        b, a = load(right, p * stride + column, n, zero), start + p * along
        s0 = fma(item(left, a), b, s0)
        s1 = fma(item(left, a + down), b, s1)
        s2 = fma(item(left, a + 2 * down), b, s2)
        if rows > 3:
            s3 = fma(item(left, a + 3 * down), b, s3)
            s4 = fma(item(left, a + 4 * down), b, s4)
            s5 = fma(item(left, a + 5 * down), b, s5)
    for i, sums in enumerate((s0, s1, s2, s3, s4, s5)):
        store(out, column + i * stride, n, sums)
    return int(column + n)


@inner_kernel
def multiply(
    left: Array, at: tuple[int, int, int], right: Array, depth: int, out: Array, column: int,
    rows: int, soon: Array,
) -> None:  # fmt: skip
    """out[i, j] = Σₚ L[i, p] · right[p, j], for i < `rows` ≤ HEIGHT, j ≥ `column` and p < `depth`.

    With `at` = (start, down, along), L[i, p] is element start + i · down + p · along of `left`,
    which must have room for HEIGHT rows. `right` and `out` have the same `padded` width.
    Meanwhile `soon`, the `right` of a later call, is brought into the cache.
    """
    wide, half, one = zeros(out, WIDE), zeros(out, 2), zeros(out, 1)
    columns = right.shape[-1]
    while columns - column >= width(wide):
        column = _tile(left, at, right, depth, out, column, rows, soon, wide)
    if columns - column >= width(half):
        column = _tile(left, at, right, depth, out, column, rows, soon, half)
    if column < columns:
        _tile(left, at, right, depth, out, column, rows, soon, one)


@inner_kernel
def fetch(array: Array, start: int, count: int) -> None:
    """Start to bring `count` elements into the cache."""
    for i in range(0, count, line_length(array)):
        prefetch(array, start + i)
    prefetch(array, start + count - 1)


@inner_kernel
def copy(out: Array, to: int, source: Array, start: int, count: int) -> None:
    """Copy `count` elements between flat offsets."""
    one = zeros(out, 1)
    for i in range(0, count, width(one)):
        store(out, to + i, count - i, load(source, start + i, count - i, one))


@inner_kernel
def copy_scaled(out: Array, to: int, source: Array, start: int, count: int, factor: float) -> None:
    """As `copy`, times `factor`."""
    one = zeros(out, 1)
    for i in range(0, count, width(one)):
        store(out, to + i, count - i, fma(factor, load(source, start + i, count - i, one), one))

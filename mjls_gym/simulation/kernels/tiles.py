"""Matrix products a few rows high.

Grouping episodes by mode leaves a handful of rows for each matrix. A BLAS call would spend more on
dispatch and packing than on the arithmetic, so a tile of sums is held in registers here.
"""

from __future__ import annotations

from typing import Any

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels import simd
from mjls_gym.simulation.kernels.jit import inner_kernel
from mjls_gym.simulation.kernels.simd import WIDEST, element, fma, load, store, width

# Six rows of sums, of the widest vectors, leave just enough registers for the operands.
# `_multiply_columns` names one sum for each row, so the two must change together.
ROWS = 6
HALF_ROWS = ROWS // 2


def padded_width(columns: int, itemsize: int) -> int:
    """`columns` rounded up to whole registers."""
    lanes = simd.REGISTER_BYTES // itemsize
    return -(-columns // lanes) * lanes


@inner_kernel
def multiply(
    left: Array, left_layout: tuple[int, int, int], right: Array, depth: int, out: Array,
    column: int, rows: int, prefetch_matrix: Array,
) -> None:  # fmt: skip
    """out[i, j] = Σₚ L[i, p] · right[p, j], for i < `rows` ≤ ROWS, j ≥ `column` and p < `depth`.

    `left_layout` is (start, row stride, column stride) of L within `left`, in elements, and `left`
    must have room for ROWS rows. `right` and `out` have the same `padded_width`. Meanwhile
    `prefetch_matrix`, the `right` of a later call, is brought into the cache.
    """
    wide, double, single = simd.zeros(out, WIDEST), simd.zeros(out, 2), simd.zeros(out, 1)
    columns, layout, ahead = right.shape[-1], left_layout, prefetch_matrix
    while columns - column >= width(wide):
        column = _multiply_columns(left, layout, right, depth, out, column, rows, ahead, wide)
    if columns - column >= width(double):
        column = _multiply_columns(left, layout, right, depth, out, column, rows, ahead, double)
    if column < columns:
        _multiply_columns(left, layout, right, depth, out, column, rows, ahead, single)


@inner_kernel
def _multiply_columns(
    left: Array, left_layout: tuple[int, int, int], right: Array, depth: int, out: Array,
    column: int, rows: int, prefetch_matrix: Array, zero: Any,
) -> int:  # fmt: skip
    """`multiply`, for as many columns as the vector `zero` has lanes. Returns the next column."""
    start, row_stride, column_stride = left_layout
    lanes, stride = width(zero), right.shape[-1]
    s0 = s1 = s2 = s3 = s4 = s5 = zero
    for p in range(depth):
        for line in range(0, lanes, simd.line_length(prefetch_matrix)):
            simd.prefetch(prefetch_matrix, column * depth + p * lanes + line)
        right_row, top = load(right, p * stride + column, lanes, zero), start + p * column_stride
        s0 = fma(element(left, top), right_row, s0)
        s1 = fma(element(left, top + row_stride), right_row, s1)
        s2 = fma(element(left, top + 2 * row_stride), right_row, s2)
        if rows > HALF_ROWS:
            s3 = fma(element(left, top + 3 * row_stride), right_row, s3)
            s4 = fma(element(left, top + 4 * row_stride), right_row, s4)
            s5 = fma(element(left, top + 5 * row_stride), right_row, s5)
    for i, sums in enumerate((s0, s1, s2, s3, s4, s5)):
        store(out, column + i * stride, lanes, sums)
    return int(column + lanes)


@inner_kernel
def prefetch_range(array: Array, start: int, count: int) -> None:
    """Start to bring `count` elements into the cache."""
    for i in range(0, count, simd.line_length(array)):
        simd.prefetch(array, start + i)
    simd.prefetch(array, start + count - 1)


@inner_kernel
def copy(out: Array, to: int, source: Array, start: int, count: int) -> None:
    """Copy `count` elements between flat offsets."""
    zero = simd.zeros(out, 1)
    for i in range(0, count, width(zero)):
        store(out, to + i, count - i, load(source, start + i, count - i, zero))


@inner_kernel
def copy_scaled(out: Array, to: int, source: Array, start: int, count: int, factor: float) -> None:
    """As `copy`, times `factor`."""
    zero = simd.zeros(out, 1)
    for i in range(0, count, width(zero)):
        store(out, to + i, count - i, fma(factor, load(source, start + i, count - i, zero), zero))

"""Matrix products a few rows high.

Grouping episodes by mode leaves a handful of rows for each matrix. A BLAS call would spend more on
dispatch and packing than on the arithmetic, so a tile of sums is held in registers here.
"""

from __future__ import annotations

from typing import Any

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels import simd
from mjls_gym.simulation.kernels.jit import inner_kernel
from mjls_gym.simulation.kernels.simd import WIDEST, element, fma, load, width

# Six rows of sums, of the widest vectors, leave just enough registers for the operands.
# `add_product` names one sum for each row, so the two must change together.
ROWS = 6
HALF_ROWS = ROWS // 2

# A vector of sums for each row, and a number for each row.
Tile = tuple[Any, Any, Any, Any, Any, Any]
Rows = tuple[int, int, int, int, int, int]


def padded_width(columns: int, itemsize: int) -> int:
    """`columns` rounded up to whole registers."""
    lanes = simd.REGISTER_BYTES // itemsize
    return -(-columns // lanes) * lanes


def panel_edges(start: int, stop: int, itemsize: int) -> list[int]:
    """Where each tile ends, if the widest that fit cover the columns from `start` to `stop`."""
    edges = []
    for registers in (WIDEST, 2, 1):
        while stop - start >= (lanes := registers * simd.REGISTER_BYTES // itemsize):
            start += lanes
            edges.append(start)
    return edges


@inner_kernel
def add_product(
    tile: Tile, rows: int, depth: int, left: Array, left_rows: Rows, left_strides: tuple[int, int],
    right: Array, right_start: int, right_stride: int, prefetch_distance: int,
) -> Tile:  # fmt: skip
    """`tile` plus the product L R, in its first `rows` rows at least. The inner size is `depth`.

    L[i, p] lies in `left` at the offset (left_rows[i], p) · left_strides, and row p of R in `right`
    from right_start + p · right_stride on. Meanwhile what lies `prefetch_distance` beyond R is
    brought into the cache, unless that distance is 0.
    """
    s0, s1, s2, s3, s4, s5 = tile
    row_stride, column_stride = left_strides
    for p in range(depth):
        start, column = right_start + p * right_stride, p * column_stride
        if prefetch_distance:
            simd.prefetch(right, start + prefetch_distance, s0)
        right_row = load(right, start, width(s0), s0)
        s0 = fma(element(left, left_rows[0] * row_stride + column), right_row, s0)
        s1 = fma(element(left, left_rows[1] * row_stride + column), right_row, s1)
        s2 = fma(element(left, left_rows[2] * row_stride + column), right_row, s2)
        if rows > HALF_ROWS:
            s3 = fma(element(left, left_rows[3] * row_stride + column), right_row, s3)
            s4 = fma(element(left, left_rows[4] * row_stride + column), right_row, s4)
            s5 = fma(element(left, left_rows[5] * row_stride + column), right_row, s5)
    return s0, s1, s2, s3, s4, s5

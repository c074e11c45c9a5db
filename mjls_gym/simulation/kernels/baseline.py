"""The paper's costs to go and their baseline, compiled because every sampled step needs them."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels import simd
from mjls_gym.simulation.kernels.jit import JIT_ENABLED, fused_kernel, inner_kernel


def baseline_advantages(costs: Array, gamma: float) -> tuple[Array, float]:
    """Q̂ₜ - bₜ, (T, N): each cost to go, less the mean of the other episodes'. Then ΣQ̂₀."""
    # numba runs Python code to return an array, and would turn a Ctrl-C there into a SystemError.
    psi = np.empty(costs.shape, costs.dtype)
    return psi, _fill_advantages(costs, gamma, psi)


@fused_kernel
def _fill_advantages(costs: Array, gamma: float, psi: Array) -> float:
    horizon, count = costs.shape
    to_go, total = np.zeros(count), 0.0
    # This factor turns a difference from the mean of all into one from the mean of the others.
    leave_one_out = count / (count - 1) if count > 1 else 1.0
    for t in range(horizon - 1, -1, -1):
        for i in range(count):
            to_go[i] = costs[t, i] + gamma * to_go[i]
        total = _sum(to_go) if JIT_ENABLED else to_go.sum()
        mean = total / count if count > 1 else 0.0
        for i in range(count):
            psi[t, i] = leave_one_out * (to_go[i] - mean)
    return total


@inner_kernel
def _sum(values: Array) -> float:
    sums = simd.zeros(values, 2)
    for i in range(0, len(values), simd.width(sums)):
        sums = simd.fma(1, simd.load(values, i, len(values) - i, sums), sums)
    return float(simd.lane_sum(sums))

"""The paper's Algorithm 1: estimates of the policy gradient and of χ from sampled episodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mjls_agents.moments import moments
from mjls_agents.sampling import Episodes, Sampler
from mjls_gym.arrays import Array
from mjls_gym.simulation import simd
from mjls_gym.simulation.jit import fused_kernel, inner_kernel


@dataclass(frozen=True)
class Estimate:
    """Means over a batch.

    Attributes:
        gradient: (modes, inputs, states), of ∂C/∂K.
        sigma_gradient: Of ∂C/∂σ.
        chi: (modes, states, states), the blocks of χ = Σ γᵗ E[x xᵀ 1(mode)].
        cost: Of C(K, σ), up to the horizon.
        visits: (modes,), the effective number of steps in each mode, (Σ γᵗ)² / Σ γ²ᵗ.
        diverged: Whether an episode passed the state limit, or a sum overflowed.
        steps: The environment steps taken.
    """

    gradient: Array
    sigma_gradient: float
    chi: Array
    cost: float
    visits: Array
    diverged: bool
    steps: int


@fused_kernel
def baseline_advantages(costs: Array, gamma: float) -> tuple[Array, float]:
    """Q̂ₜ - bₜ, (T, N): each cost to go, less the mean of the other episodes'. Then ΣQ̂₀."""
    horizon, count = costs.shape
    psi = np.empty((horizon, count), costs.dtype)
    to_go, total = np.zeros(count), 0.0
    own = count / (count - 1) if count > 1 else 1.0
    for t in range(horizon - 1, -1, -1):
        for i in range(count):
            to_go[i] = costs[t, i] + gamma * to_go[i]
        total = _sum(to_go)
        mean = total / count if count > 1 else 0.0
        for i in range(count):
            psi[t, i] = own * (to_go[i] - mean)
    return psi, total


@inner_kernel
def _sum(values: Array) -> float:
    sums = simd.zeros(values, 2)
    for i in range(0, len(values), simd.width(sums)):
        sums = simd.fma(1, simd.load(values, i, len(values) - i, sums), sums)
    return float(simd.total(sums))


def estimate(
    sampler: Sampler,
    gains: Array,
    sigma: float,
    gamma: float,
    *,
    episodes: int,
    horizon: int,
    rng: np.random.Generator,
    dtype: str = "float64",
    advantages: Callable[[Episodes], Array] | None = None,
) -> Estimate:
    """Algorithm 1. `advantages` gives a chunk's Ψ, (T, N); by default the paper's Q̂ₜ - bₜ.

    With u + Kx = σ · draw, the paper's scores are Ĝₜ = -draw xᵀ / σ and Ŝₜ = (|draw|² - k) / σ.
    """
    discounts = gamma ** np.arange(sampler.horizon(horizon))

    def sums(chunk: Episodes) -> list[Array | float]:
        psi, cost = baseline_advantages(chunk.costs, gamma)
        if advantages:
            with np.errstate(over="ignore", invalid="ignore"):
                psi = advantages(chunk)
        counts = len(chunk.lengths), int(np.count_nonzero(chunk.diverged)), chunk.steps
        return [*moments(chunk, len(gains), discounts, psi), cost, *counts]

    chunks = sampler.map(
        sums, gains, sigma, episodes=episodes, horizon=horizon, rng=rng, dtype=dtype
    )
    totals = next(chunks)
    with np.errstate(over="ignore", invalid="ignore"):
        for more in chunks:
            totals = [a + b for a, b in zip(totals, more, strict=True)]
        states, scores, spread, (first, second), cost, count, diverged, steps = map(
            np.asarray, totals
        )
        return Estimate(
            gradient=-scores / (sigma * count),
            sigma_gradient=float(spread / (sigma * count)),
            chi=states / count,
            cost=float(cost / count),
            visits=first**2 / np.maximum(second, np.finfo(float).tiny),
            diverged=bool(diverged) or not all(np.isfinite(total).all() for total in totals),
            steps=int(steps),
        )

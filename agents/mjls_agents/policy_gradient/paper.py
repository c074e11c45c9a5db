"""The paper's method: `estimate` is its Algorithm 1, and `PaperUpdate.iterate` its update."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mjls_agents.gain_learner import GainLearner
from mjls_agents.learner import LearningError
from mjls_agents.policy_gradient.actor_critic.batch import enough_visits, ratio
from mjls_agents.policy_gradient.advantages import FROM_RETURNS, advantages
from mjls_agents.policy_gradient.monitor import CostMonitor
from mjls_agents.policy_gradient.settings import UNSTABLE_START_ADVICE, Settings
from mjls_agents.sampling import Episodes, Sampler
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array, positive
from mjls_gym.simulation.kernels.baseline import baseline_advantages
from mjls_gym.simulation.moments import moments
from mjls_gym.structure import Structure
from mjls_gym.system import SENSOR_DESCRIPTIONS

# The settings of the paper's small example, which stand in for those left out.
_BATCH_SIZE, _HORIZON, _SIGMA, _SIGMA_DECAY = 1000, 500, 0.5, 0.99
# The least σ over σ₀. The scores divide by σ, and a noisy step of σ could make it negative.
_LEAST_DECAYED_SIGMA, _LEAST_LEARNED_SIGMA = 1e-30, 1e-3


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
        sample: A few of the steps themselves, if they were asked for.
    """

    gradient: Array
    sigma_gradient: float
    chi: Array
    cost: float
    visits: Array
    diverged: bool
    steps: int
    sample: Episodes | None = None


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
    sample: Callable[[Episodes], Episodes] | None = None,
) -> Estimate:
    """Algorithm 1. `advantages` gives a chunk's Ψ, (T, N); by default the paper's Q̂ₜ - bₜ.

    With u + Kx = σ · draw, the paper's scores are Ĝₜ = -draw xᵀ / σ and Ŝₜ = (|draw|² - k) / σ.
    `sample` copies out a part of a chunk, which plays no role in the algorithm.
    """
    discounts = gamma ** np.arange(sampler.horizon(horizon))

    def sums(chunk: Episodes) -> tuple[list[Array | float], Episodes | None]:
        """Σ γᵗ x xᵀ, Σ γᵗ Ψ draw xᵀ and Σ γᵗ Ψ (|draw|² - k), then the visits, cost and counts."""
        psi, cost = baseline_advantages(chunk.costs, gamma)
        if advantages:
            with np.errstate(over="ignore", invalid="ignore"):
                psi = advantages(chunk)
        counts = len(chunk.lengths), int(np.count_nonzero(chunk.diverged)), chunk.steps
        return [*moments(chunk, len(gains), discounts, psi), cost, *counts], sample and sample(
            chunk
        )

    chunks = sampler.map(
        sums, gains, sigma, episodes=episodes, horizon=horizon, rng=rng, dtype=dtype
    )
    totals, sampled = next(chunks)
    with np.errstate(over="ignore", invalid="ignore"):
        for more, _ in chunks:
            totals = [a + b for a, b in zip(totals, more, strict=True)]
        chi, scores, sigma_score, (weight, weight2), cost, count, diverged, steps = map(
            np.asarray, totals
        )
        return Estimate(
            gradient=-scores / (sigma * count),
            sigma_gradient=float(sigma_score / (sigma * count)),
            chi=chi / count,
            cost=float(cost / count),
            visits=weight**2 / np.maximum(weight2, np.finfo(float).tiny),
            diverged=bool(diverged) or not all(np.isfinite(total).all() for total in totals),
            steps=int(steps),
            sample=sampled,
        )


class PaperUpdate:
    """Natural gradient steps of a given size, or with a `structure` projected gradient steps."""

    def __init__(self, sampler: Sampler, given: Settings, structure: Structure | None) -> None:
        self._sampler, self._given, self._structure = sampler, given, structure
        if not sampler.spaces.reports_markov_state and given.advantage not in (None, *FROM_RETURNS):
            raise ValueError(
                f"advantage={given.advantage!r} needs a critic, which is biased with "
                f'{SENSOR_DESCRIPTIONS[sampler.spaces.sensor_kind]}. Use "baseline".'
            )
        self._episodes, self._horizon = given.batch_size or _BATCH_SIZE, given.horizon or _HORIZON
        self.sigma = self._first_sigma = given.sigma or _SIGMA
        self._good_gains, self._least_cost = np.zeros(sampler.spaces.gains_shape), math.inf
        self.monitor = CostMonitor(sampler.spaces)

    def next_steps(self, agent: GainLearner) -> int:
        return self._sampler.steps(self._episodes, self._horizon)

    def iterate(self, agent: GainLearner, rng: np.random.Generator) -> dict[str, Any]:
        """Run Algorithm 1, update the agent's gains and σ, and return the entry for `history`."""
        given, sigma, gamma, (n, k, d) = self._given, self.sigma, agent.gamma, agent.gains.shape
        assert given.step_size is not None
        psi = None  # This selects Algorithm 1's own Ψ, which is Q̂ₜ - bₜ.
        if given.advantage not in (None, "baseline"):
            delayed = self.monitor.delayed
            psi = partial(advantages, given.advantage, modes=n, gamma=gamma, delayed=delayed)
        found = estimate(
            self._sampler, agent.gains, sigma, gamma, episodes=self._episodes,
            horizon=self._horizon, rng=rng, dtype=given.dtype, advantages=psi,
            sample=self.monitor.sampler(agent),
        )  # fmt: skip
        agent.num_timesteps += found.steps
        self._stop_if_diverged(agent, found)
        self.monitor.add(found.sample)

        # K ← K - η σ² ∇C χ⁻¹, or under a structure K ← K - η σ² ∇C in the free gains.
        visited = found.visits >= enough_visits(d)
        if self._structure is None:
            direction = _natural_gradient(found, np.flatnonzero(visited), given.dtype)
        else:
            direction = self._structure.pooled(found.gradient * visited[:, None, None])
        step = given.step_size * (sigma / self._first_sigma) ** 2
        agent.gains = agent.gains - step * direction

        if given.sigma_step_size is None:
            decay = given.sigma_decay or _SIGMA_DECAY
            self.sigma = max(sigma * decay, _LEAST_DECAYED_SIGMA * self._first_sigma)
        else:
            # σ ← σ - α σ² ∂C/∂σ (1 - γ) / 2k
            fall = given.sigma_step_size * (sigma**2 * found.sigma_gradient * (1 - gamma) / (2 * k))
            self.sigma = max(sigma - fall, _LEAST_LEARNED_SIGMA * self._first_sigma)
        skipped = np.flatnonzero(~visited).tolist()
        return {"cost": found.cost, "sigma": sigma, "step_size": step, "skipped_modes": skipped}

    def _stop_if_diverged(self, agent: GainLearner, found: Estimate) -> None:
        if not found.diverged:
            # Unstable gains can stay under the state limit for a batch, so gains count as good
            # only if they also cost at most three times the least cost seen.
            if found.cost <= self._least_cost + 2 * abs(self._least_cost):
                self._good_gains, self._least_cost = agent.gains, min(found.cost, self._least_cost)
            return
        if self._least_cost == math.inf:
            raise LearningError(
                "Rollouts diverged at once: the start is unstable, or sigma is far too large. "
                f"Leave out step_size, {UNSTABLE_START_ADVICE}."
            )
        agent.gains = self._good_gains
        raise LearningError(
            f"Rollouts diverged in iteration {len(agent.history) + 1}, and the last good gains are "
            "kept. Use a smaller step_size or a larger batch_size, or leave out step_size. If the "
            f"start is unstable, {UNSTABLE_START_ADVICE}."
        )

    def state(self) -> dict[str, Any]:
        state = {"sigma": self.sigma, "good_gains": self._good_gains, "cost": self._least_cost}
        return state | self.monitor.state()

    def restore(self, state: dict[str, Any], gains: Array) -> None:
        self.monitor.restore(state, gains)
        self.sigma, self._least_cost = positive("sigma", state["sigma"]), float(state["cost"])
        self._good_gains = checked_saved_array(self._good_gains, "good_gains", state)


def _natural_gradient(found: Estimate, modes: Array, dtype: str) -> Array:
    """∇C χ⁻¹ in each of `modes` whose χ is not singular to round-off, and zero elsewhere."""
    scale = ratio(1.0, np.sqrt(np.einsum("mii->mi", found.chi[modes])))
    least = np.linalg.eigvalsh(scale[:, :, None] * found.chi[modes] * scale[:, None, :])[:, 0]
    modes = modes[least > 10 * np.finfo(dtype).eps * found.chi.shape[1] ** 0.5]
    direction = np.zeros_like(found.gradient)
    transposed = np.linalg.solve(found.chi[modes], found.gradient[modes].swapaxes(1, 2))
    direction[modes] = transposed.swapaxes(1, 2)
    return direction

"""Natural policy gradient: the paper's update, on the estimates of its Algorithm 1."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.estimator import Estimate, estimate
from mjls_agents.learner import Learner, LearningError
from mjls_agents.sampling import Env
from mjls_agents.settings import Settings
from mjls_gym.arrays import Array


class NPG(Learner, kind="NPG"):
    """Natural policy gradient for u = -gains[mode] @ x + σ · draw."""

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        initial_gains: ArrayLike | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
        horizon: int | None = None,
        step_size: float | None = None,
        sigma: float | None = None,
        sigma_decay: float | None = None,
        sigma_step_size: float | None = None,
        advantage: str | None = None,
        dtype: str = "float64",
    ) -> None:
        super().__init__(env, gamma=gamma, initial_gains=initial_gains, seed=seed)
        self._given = Settings(
            batch_size, horizon, step_size, sigma, sigma_decay, sigma_step_size, advantage, dtype
        )
        self._paper = self._given.as_in_the_paper()
        self.sigma = self._paper.sigma
        self._last_good: Array | None = None

    def _next_steps(self) -> int:
        return self._sampler.steps(self._paper.batch_size, self._paper.horizon)

    def _iterate(self) -> dict[str, Any]:
        paper, sigma = self._paper, self.sigma
        if paper.step_size is None or paper.advantage != "baseline":
            raise NotImplementedError
        found = estimate(
            self._sampler,
            self.gains,
            sigma,
            self.gamma,
            episodes=paper.batch_size,
            horizon=paper.horizon,
            rng=self._rng,
            dtype=paper.dtype,
        )
        self.num_timesteps += found.steps
        if found.diverged:
            if self._last_good is None:
                raise LearningError(
                    "The start is unstable. Pass stabilising initial_gains, or use "
                    "CertaintyEquivalence."
                )
            self.gains = self._last_good
            raise LearningError("Rollouts diverged. Use a smaller step_size or larger batch_size.")
        step = paper.step_size * (sigma / paper.sigma) ** 2
        self._last_good = self.gains
        self.gains = self.gains - step * self._direction(found)
        if paper.sigma_step_size is None:
            self.sigma = max(sigma * paper.sigma_decay, 1e-30 * paper.sigma)
        else:
            fisher = 2 * self.gains.shape[1] / (1 - self.gamma)
            sigma_step = paper.sigma_step_size * sigma**2 * found.sigma_gradient / fisher
            self.sigma = max(sigma - sigma_step, 1e-3 * paper.sigma)
        return {"cost": found.cost, "sigma": sigma, "step_size": step}

    def _direction(self, found: Estimate) -> Array:
        """∇C χ⁻¹, mode by mode; zero where the batch says too little about a mode."""
        modes = np.flatnonzero(self._visited(found))
        scale = np.sqrt(np.einsum("mii->mi", found.chi[modes])) + np.finfo(float).tiny
        correlation = found.chi[modes] / scale[:, :, None] / scale[:, None, :]
        least = np.linalg.eigvalsh(correlation)[:, 0]
        modes = modes[least > 10 * np.finfo(self._given.dtype).eps * scale.shape[1] ** 0.5]
        direction = np.zeros_like(found.gradient)
        direction[modes] = np.linalg.solve(
            found.chi[modes], found.gradient[modes].swapaxes(1, 2)
        ).swapaxes(1, 2)
        return direction

    def _visited(self, found: Estimate) -> Array:
        return found.visits >= max(30, 5 * self.gains.shape[2])

    def _exploration(self) -> float | Array:
        return self.sigma

    def _settings(self) -> dict[str, Any]:
        return asdict(self._given)

    def _state(self) -> dict[str, Any]:
        return {"sigma": self.sigma, "last_good": self._last_good}

    def _restore(self, state: dict[str, Any]) -> None:
        self.sigma, self._last_good = state["sigma"], state["last_good"]

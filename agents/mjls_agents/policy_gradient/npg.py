"""Natural policy gradient: `_paper_iteration` is the update, and `estimate` is Algorithm 1."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.learner import Learner, LearningError, listed
from mjls_agents.policy_gradient.actor_critic.update import Adaptive
from mjls_agents.policy_gradient.actor_critic.batch import enough_visits, ratio
from mjls_agents.policy_gradient.advantages import advantages
from mjls_agents.policy_gradient.paper import Estimate, estimate
from mjls_agents.policy_gradient.settings import Settings
from mjls_agents.sampling import Env
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array, positive

# The iterations on which `learn` judges, as it ends, whether its gains can be trusted.
_RECENT = 8
_FROM_UNSTABLE = "pass stabilising initial_gains, or use CertaintyEquivalence, which needs none"


class NPG(Learner, kind="NPG"):
    """Natural policy gradient for the policy u = -gains[mode] @ x + σ · draw.

    With `step_size` it is the paper's method, with nothing adaptive, and a setting left out takes
    the value in brackets. Without, it is a natural actor-critic that chooses from the data each
    setting left out, takes back a step that makes things worse, and tries to stabilise an
    unstable start.

    Args:
        batch_size: Episodes in an iteration, the paper's N [1000].
        horizon: Steps in an episode [500], at most the environment's time limit.
        step_size: The first step, η σ₀². Later steps shrink with σ².
        sigma: The first standard deviation of the exploration, σ₀ [0.5].
        sigma_decay: The factor on σ after each iteration [0.99].
        sigma_step_size: The paper's α. In place of `sigma_decay`, σ then follows its own natural
            gradient, down to σ₀ / 1000.
        advantage: Ψ: "total_return", "reward_to_go", "baseline", "q_function", "advantage", "td"
            or "gae" ["baseline"].
        dtype: Of the rollouts, "float64" or "float32".
    """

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
        given = self._given = Settings(
            batch_size, horizon, step_size, sigma, sigma_decay, sigma_step_size, advantage, dtype
        )
        if sigma_step_size is not None and self.gamma == 1:
            raise ValueError("The σ update has a factor 1 - gamma: at gamma = 1 use sigma_decay.")
        self._adaptive = Adaptive(self._sampler, given)
        # The rest serves the paper's update alone.
        self._batch_size, self._horizon = given.batch_size or 1000, given.horizon or 500
        self._sigma = self._first_sigma = given.sigma or 0.5
        self._good_gains, self._least_cost = self.gains, math.inf

    @property
    def sigma(self) -> float | Array:
        """The exploration: a number in the paper's method, and (modes, inputs) otherwise."""
        return self._sigma if self._given.step_size else self._adaptive.tuning.sigma

    def _iterate(self) -> dict[str, Any]:
        if self._given.step_size:
            return self._paper_iteration(self._given.step_size)
        self.gains, steps, entry = self._adaptive.iterate(
            self.gains, self.gamma, self.num_timesteps, len(self.history), self._rng
        )
        self.num_timesteps += steps
        return entry

    def _paper_iteration(self, first_step: float) -> dict[str, Any]:
        given, sigma, (n, k, _) = self._given, self._sigma, self.gains.shape
        psi = None  # Algorithm 1's own, Q̂ₜ - bₜ.
        if given.advantage not in (None, "baseline"):
            psi = partial(advantages, given.advantage, modes=n, gamma=self.gamma)
        found = estimate(
            self._sampler, self.gains, sigma, self.gamma, episodes=self._batch_size,
            horizon=self._horizon, rng=self._rng, dtype=given.dtype, advantages=psi,
        )  # fmt: skip
        self.num_timesteps += found.steps
        self._stop_if_diverged(found)

        # K ← K - η σ² ∇C χ⁻¹
        step = first_step * (sigma / self._first_sigma) ** 2
        self.gains = self.gains - step * self._direction(found)

        if given.sigma_step_size is None:
            self._sigma = max(sigma * (given.sigma_decay or 0.99), 1e-30 * self._first_sigma)
        else:
            # σ ← σ - α σ² ∂C/∂σ (1 - γ) / 2k
            slope = sigma**2 * found.sigma_gradient * (1 - self.gamma) / (2 * k)
            self._sigma = max(sigma - given.sigma_step_size * slope, 1e-3 * self._first_sigma)
        skipped = np.flatnonzero(found.visits < enough_visits(self.gains.shape[2])).tolist()
        return {"cost": found.cost, "sigma": sigma, "step_size": step, "skipped_modes": skipped}

    def _direction(self, found: Estimate) -> Array:
        """∇C χ⁻¹ by mode; zero in a mode that was barely visited or whose χ is singular."""
        d = self.gains.shape[2]
        modes = np.flatnonzero(found.visits >= enough_visits(d))
        scale = ratio(1.0, np.sqrt(np.einsum("mii->mi", found.chi[modes])))
        least = np.linalg.eigvalsh(scale[:, :, None] * found.chi[modes] * scale[:, None, :])[:, 0]
        modes = modes[least > 10 * np.finfo(self._given.dtype).eps * d**0.5]
        direction = np.zeros_like(found.gradient)
        transposed = np.linalg.solve(found.chi[modes], found.gradient[modes].swapaxes(1, 2))
        direction[modes] = transposed.swapaxes(1, 2)
        return direction

    def _stop_if_diverged(self, found: Estimate) -> None:
        if not found.diverged:
            # Unstable gains can stay under the state limit for a batch, but not at a usual cost.
            if found.cost <= self._least_cost + 2 * abs(self._least_cost):
                self._good_gains, self._least_cost = self.gains, min(found.cost, self._least_cost)
            return
        if self._least_cost == math.inf:
            raise LearningError(
                "Rollouts diverged at once: the start is unstable, or sigma is far too large. "
                f"Leave out step_size, {_FROM_UNSTABLE}."
            )
        self.gains = self._good_gains
        raise LearningError(
            f"Rollouts diverged in iteration {len(self.history) + 1}, and the last good gains are "
            "kept. Use a smaller step_size or a larger batch_size, or leave out step_size. If the "
            f"start is unstable, {_FROM_UNSTABLE}."
        )

    def _finish(self) -> None:
        if self._adaptive.tuning.doubted or self._newly_stable():
            raise LearningError(
                f"The start is unstable, as far as the data show, and {self.num_timesteps:,} steps "
                f"gave no gains shown to be stable. Learn for longer, {_FROM_UNSTABLE}."
            )
        recent = [set(entry.get("skipped_modes", ())) for entry in self.history[-_RECENT:]]
        if skipped := sorted(set.intersection(*recent)):
            warnings.warn(
                f"Modes {listed(skipped)} have too few steps in an iteration to learn from. They "
                "keep their gains, and nothing is known of their stability. Use a larger "
                "batch_size or horizon, or give more steps.",
                stacklevel=3,
            )

    def _newly_stable(self) -> bool:
        """Whether an unstable start is so recent that one noisy step could have brought it back."""
        unstable = (entry.get("discount", self.gamma) < self.gamma for entry in self.history)
        at_first = sum(takewhile(bool, unstable))
        return at_first > 1 and len(self.history) - at_first < _RECENT

    def _next_steps(self) -> int:
        if self._given.step_size:
            return self._sampler.steps(self._batch_size, self._horizon)
        return self._adaptive.steps(self.num_timesteps)

    def _exploration(self) -> float | Array:
        return self.sigma

    def _settings(self) -> dict[str, Any]:
        return asdict(self._given)

    def _state(self) -> dict[str, Any]:
        if self._given.step_size:
            return {"sigma": self._sigma, "good_gains": self._good_gains, "cost": self._least_cost}
        return asdict(self._adaptive.tuning)

    def _restore(self, state: dict[str, Any]) -> None:
        if self._given.step_size:
            self._sigma, self._least_cost = positive("sigma", state["sigma"]), float(state["cost"])
            self._good_gains = checked_saved_array(self.gains, "good_gains", state)
        else:
            self._adaptive.tuning = self._adaptive.tuning.restored(state)

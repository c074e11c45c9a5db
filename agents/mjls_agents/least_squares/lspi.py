"""Least-squares policy iteration (Lagoudakis and Parr, 2003) with a quadratic Q for each mode."""

from __future__ import annotations

from typing import Any

import numpy as np

from mjls_agents.identification.regression import Regression
from mjls_agents.identification.transitions import Transitions
from mjls_agents.learner import LearningError
from mjls_agents.least_squares.bellman import Bellman, project
from mjls_agents.least_squares.learner import LeastSquaresLearner
from mjls_agents.quadratic import quadratic_features, triangle_size, unpack
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array

# Policy evaluation is a dense solve in nearly this many unknowns.
_MAX_FEATURES = 4000
# Gains count as stable if they are so in this many resamplings of the data.
_RESAMPLES = 12
# Policy iteration converges in a few steps. The rest allow for raising the discount.
_MAX_POLICY_STEPS = 40
# Each trial halves the logarithmic distance to the last safe discount, so these get very near it.
_DISCOUNT_TRIALS = 12


class LSPI(LeastSquaresLearner, kind="LSPI"):
    """Model-free policy iteration on Qᵢ(x, u) = [x; u]ᵀΘᵢ[x; u] + constant.

    Each iteration samples a batch, then alternates LSTD-Q on all samples so far with the greedy
    step. No dynamics are estimated. Since the next mode does not depend on x or u, each sample's
    target is averaged over all the modes seen to follow its own, which removes most of its noise.

    From an unstable start it works at a discount that the data show to be safe, and raises it as
    the gains improve. `gains` changes only to gains that the data show to be stable at `gamma`;
    if there are none, `learn` ends with a `LearningError`.

    Args:
        env: A Gymnasium environment, single or vector, with observations Dict(x, mode) and minus
            the cost as its reward.
        gamma: The discount, in (0, 1]. By default the environment's.
        initial_gains: (modes, inputs, states), or one matrix for every mode. Zero by default.
        seed: Makes learning repeatable.
        batch_size: Episodes in an iteration. By default about a fifth of the steps so far.
        horizon: Their length. By default 5 to 20 until the gains are stable, then 5 to 100.
        sigma: The exploration noise. By default it is set from the Q-function, and may leave the
            action space.

    Raises:
        ValueError: An argument is invalid, or the Q-function has more than 4,000 features.

    Example:
        >>> import gymnasium as gym
        >>> import mjls_gym
        >>> from mjls_agents import LSPI
        >>> env = gym.make("MJLS-small-v0")
        >>> agent = LSPI(env, seed=0).learn(2_000)
        >>> mjls_gym.evaluate(env.unwrapped.system, agent).gap_percent < 1
        True
    """

    def _create_sums(self) -> None:
        n, k, d = self.gains.shape
        if self._unknowns() > _MAX_FEATURES:
            raise ValueError(
                f"This system is too large for LSPI: a quadratic Q-function of {d} states and {k} "
                f"inputs in each of {n} modes has {self._unknowns():,} features, and the limit is "
                f"{_MAX_FEATURES:,}. Use CertaintyEquivalence or NPG."
            )
        self._regression = Regression(n, self._unknowns() // n, 1 + triangle_size(d))
        self._start = self.gains.copy()
        self._candidate = self.gains.copy()  # The latest gains, stable at `gamma` or not.

    def _unknowns(self) -> int:
        n, k, d = self.gains.shape
        return int(n * (triangle_size(d + k) + 1))

    def _sampling_gains(self) -> Array:
        return self.gains if self._stable else self._candidate

    def _add(self, steps: Transitions) -> None:
        features, next_features = quadratic_features(steps.z), quadratic_features(steps.next_states)
        rows = np.column_stack([features, np.ones(len(features)), steps.costs, next_features])
        # Under process noise the error in φ(x') grows like |z|.
        self._regression.add(steps.modes, rows / steps.relative_norms())

    def _fit(self) -> dict[str, Any]:
        bellman = project(self._regression, self._jumps, self.gains.shape[2])
        if bellman is None:
            return {"discount": 0.0}
        self._learned = np.isin(np.arange(len(self.gains)), bellman.modes)
        current, sampling = bellman.scaled(self.gains), bellman.scaled(self._sampling_gains())
        gains, discount, theta = _policy_iteration(bellman, sampling, self.gamma)
        self._candidate = bellman.unscaled(gains, self.gains)
        # A mode that was seen but not learned may be unstable too, if the start is so elsewhere.
        seen_unlearned = self._jumps[:, ~self._learned].any()
        if seen_unlearned and bellman.evaluate(bellman.scaled(self._start), self.gamma) is None:
            self._stable = False
        elif discount == self.gamma and self._stable_in_resamples(bellman, gains):
            self.gains, self._stable = self._candidate.copy(), True
        else:
            self._stable = self._stable_in_resamples(bellman, current)
        self._tune_exploration(bellman, theta)
        return {"discount": discount}

    def _stable_in_resamples(self, bellman: Bellman, gains: Array) -> bool:
        return bellman.evaluate(gains, self.gamma) is not None and all(
            bellman.resampled(self._rng).evaluate(gains, self.gamma) is not None
            for _ in range(_RESAMPLES)
        )

    def _tune_exploration(self, bellman: Bellman, theta: Array) -> None:
        d, squares = self.gains.shape[2], np.outer(bellman.units, bellman.units)
        cost = unpack(bellman.cost)
        H = np.maximum(theta, cost)[:, d:, d:].mean(axis=0) / squares[d:, d:]
        gains = bellman.scaled(self._candidate)
        P = (theta[:, :d, :d] - theta[:, :d, d:] @ gains).mean(axis=0) / squares[:d, :d]
        self._tune_sigma(P, H.diagonal(), bellman.noise)

    def _finish(self) -> None:
        if self._stable:
            self._warn_of_unlearned_modes()
        elif not self._learned.any() or self.history[-1]["discount"] == self.gamma:
            raise LearningError(
                f"{self.num_timesteps:,} steps are too few to show that any gains are stable, and "
                "the start may be unstable. Learn for longer, pass stabilising initial_gains, or "
                "use CertaintyEquivalence, which needs fewer steps and no stable start."
            )
        else:
            raise LearningError(
                f"The start is unstable, and {self.num_timesteps:,} steps gave no gains that are "
                f"stable at gamma = {self.gamma:g}. Learn for longer, pass stabilising "
                "initial_gains, or use CertaintyEquivalence, which needs no stable start."
            )

    def _state(self) -> dict[str, Any]:
        gains = {"start": self._start, "trial": self._candidate}
        return super()._state() | gains | {"regression": self._regression.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._regression.restore(state["regression"])
        self._start = checked_saved_array(self._start, "start", state)
        self._candidate = checked_saved_array(self._candidate, "trial", state)


def _policy_iteration(bellman: Bellman, gains: Array, gamma: float) -> tuple[Array, float, Array]:
    """The last gains that could be evaluated, the discount at which they were, and their Θ."""
    result = gains, 0.0, unpack(bellman.cost)
    # Until `gamma` is reached every state is given a cost, or the greedy step could ignore one.
    state_cost = float(unpack(bellman.cost).diagonal(axis1=1, axis2=2).mean())
    for _ in range(_MAX_POLICY_STEPS):
        previous, safe, _ = result
        discount, theta = gamma, bellman.evaluate(gains, gamma)
        for _ in range(0 if safe == gamma else _DISCOUNT_TRIALS):
            if theta is not None:
                break
            discount = float(np.sqrt(safe * discount)) if safe else discount / 4
            theta = bellman.evaluate(gains, discount, state_cost)
        if theta is None:
            break
        result = gains, discount, theta
        if safe == gamma and abs(gains - previous).max() <= 1e-6 * abs(gains).max():
            break
        gains = bellman.improve(gains, theta)
    return result

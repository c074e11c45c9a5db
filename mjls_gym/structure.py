"""The set of gains with a mask, or shared among modes, and the best step within it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mjls_agents.policy_gradient.actor_critic.batch import ratio
from mjls_gym.arrays import Array


@dataclass(frozen=True)
class Structure:
    """Gains that are zero where `mask` is false and, if `shared`, the same in every mode."""

    mask: Array
    shared: bool

    def pooled(self, slopes: Array) -> Array:
        """The slope of the cost in each free gain, given its slopes in all gains."""
        return np.where(self.mask, slopes.sum(axis=0) if self.shared else slopes, 0.0)

    def project(self, gains: Array) -> Array:
        if self.shared and (gains != gains[0]).any():
            gains = gains.mean(axis=0)
        return np.where(self.mask, gains, 0.0)

    def best_step(self, L: Array, H: Array, chi: Array) -> Array:
        """The step D within the set that minimises Σ tr(DᵀHDχ - 2 DᵀLχ) over the modes.

        That is the change in cost from K to K - D, were χ to stay as it is.
        """
        curvature = np.einsum("maa,mbb->mab", H, chi)
        scale = ratio(1.0, np.sqrt(self.pooled(curvature)))

        def product(vector: Array) -> Array:
            step = scale * vector.reshape(L.shape)
            return np.asarray((scale * self.pooled(H @ step @ chi)).ravel() + 1e-9 * vector)

        operator = LinearOperator((L.size, L.size), product, dtype=float)
        solution, _ = cg(operator, (scale * self.pooled(L @ chi)).ravel(), rtol=1e-5, maxiter=50)
        return self.project(scale * solution.reshape(L.shape))

"""The Bellman equation of a quadratic Q-function, as least squares projects it from samples."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mjls_agents.identification.regression import Regression
from mjls_agents.quadratic import pack, pair_products, unpack, variable_units
from mjls_gym.arrays import Array
from mjls_gym.theory.lyapunov import definite


@dataclass(frozen=True)
class Bellman:
    """Θᵢ = costᵢ + γ propagationᵢ(Σⱼ pᵢⱼ Vⱼ), where Qᵢ(z) = zᵀΘᵢz and the next value is x'ᵀVⱼx'.

    It covers the modes with enough samples, and measures z = (x, u) in `units`. Symmetric
    matrices are packed. Constants are left out: they do not affect the greedy gains.

    Attributes:
        modes: The modes covered.
        units: (states + inputs,).
        cost: (modes, features), the projection of the stage cost on the features of z.
        propagation: (modes, features, state features), the projection of the features of x'.
        noise: (states, states), the part of E[x'x'ᵀ] that does not depend on z.
        counts: (modes, modes), how often each mode followed each.
        error_factors: For each mode (F, G), where `propagation` errs like F·(standard normal)·G.
    """

    modes: Array
    units: Array
    cost: Array
    propagation: Array
    noise: Array
    counts: Array
    error_factors: list[tuple[Array, Array]]

    def scaled(self, gains: Array) -> Array:
        """The covered modes' gains, in `units`."""
        d = gains.shape[2]
        return np.asarray(gains[self.modes] * self.units[:d] / self.units[d:, None])

    def unscaled(self, scaled: Array, others: Array) -> Array:
        """The inverse of `scaled`, taking the modes not covered from `others`."""
        gains, d = others.copy(), others.shape[2]
        gains[self.modes] = scaled / self.units[:d] * self.units[d:, None]
        return gains

    def evaluate(self, gains: Array, gamma: float, state_cost: float = 0.0) -> Array | None:
        """LSTD-Q: Θ for `gains` with `state_cost`·|x|² added to the cost; None if unstable.

        The value of the cost |x|² is solved for as well. It is at least |x|² exactly when the
        gains stabilise at this discount.
        """
        n, _, d = gains.shape
        lift = np.concatenate([np.broadcast_to(np.eye(d), (n, d, d)), -gains], axis=1)

        def on_policy(forms: Array) -> Array:
            return pack(lift.swapaxes(1, 2)[:, None] @ unpack(forms) @ lift[:, None])

        discounted = gamma * self.counts / self.counts.sum(axis=1, keepdims=True).clip(min=1e-300)
        step = on_policy(self.propagation.swapaxes(1, 2)).swapaxes(1, 2)
        size = n * step.shape[1]
        operator = (discounted[:, None, :, None] * step[:, :, None]).reshape(size, size)
        costs = np.stack([on_policy(self.cost[:, None]).ravel(), np.tile(pack(np.eye(d)), n)], 1)
        try:
            value, lyapunov = np.linalg.solve(np.eye(size) - operator, costs).T.reshape(2, n, -1)
        except np.linalg.LinAlgError:
            return None
        if not definite(unpack(lyapunov) - np.eye(d) / 2):
            return None
        expected = discounted @ (value + state_cost * lyapunov)
        return unpack(self.cost + np.einsum("nfs,ns->nf", self.propagation, expected))

    def improve(self, gains: Array, theta: Array) -> Array:
        """The greedy gains. A mode keeps its own where sampling error hides Θ's curvature in u."""
        d = gains.shape[2]
        greedy, R = gains.copy(), unpack(self.cost)[:, d:, d:]
        for i, (H, G) in enumerate(zip(theta[:, d:, d:], theta[:, d:, :d], strict=True)):
            if definite(H) and definite(H - R[i] / 2):
                greedy[i] = np.linalg.solve(H, G)
        return greedy

    def resampled(self, rng: np.random.Generator) -> Bellman:
        """The equation that another set of samples might have given."""
        errors = [F @ rng.standard_normal((F.shape[1], len(G))) @ G for F, G in self.error_factors]
        counts = rng.standard_gamma(self.counts)  # Normalised, each row is a Dirichlet draw.
        return replace(self, propagation=self.propagation + errors, counts=counts)


def project(regression: Regression, counts: Array, states: int) -> Bellman | None:
    """From rows [φ(z), 1, cost, φ(x')] for each mode. None if no mode has enough of them."""
    f = regression.features
    sizes = regression.column_norms()
    units = variable_units(sizes[: f - 1])
    z_units, x_units = pair_products(units), pair_products(units[:states])
    scale = np.append(z_units, sizes[f - 1])
    modes, fits, error_factors = [], [], []
    for mode, samples in enumerate(regression.counts):
        fit = regression.solve(mode, scale)
        if regression.determines(mode, fit):
            modes.append(mode)
            fits.append(fit)
            residuals = regression.triangles[mode, f:, f + 1 :] / np.sqrt(samples - f)
            inverse = regression.inverse(mode, scale)[:-1]
            error_factors.append((inverse * z_units[:, None], residuals / x_units))
    if not modes:
        return None
    table = np.array(fits)
    return Bellman(
        np.array(modes),
        units,
        cost=table[:, :-1, 0] * z_units,
        propagation=table[:, :-1, 1:] * z_units[:, None] / x_units,
        noise=unpack(np.average(table[:, -1, 1:], axis=0, weights=regression.counts[modes])),
        counts=counts[np.ix_(modes, modes)],
        error_factors=error_factors,
    )

"""A jump system identified from samples, together with its sampling error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mjls_agents.identification.delay import only_reported
from mjls_agents.identification.regression import Regression
from mjls_agents.identification.resampling import (
    resampled_counts,
    resampled_factor,
    resampled_moment,
)
from mjls_agents.identification.weights import ROUND_OFF
from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem
from mjls_gym.theory.costs import close_reported_loop

# Relative effects and residuals below these are the round-off of double precision.
_NO_EFFECT, _NO_NOISE = 1e-13, 1e-12
# An entry of B within this many standard errors of zero may be due to the noise alone.
_CHANCE_ERRORS = 4.0


@dataclass(frozen=True)
class Model:
    """An identified system, on which gains can be judged.

    Attributes:
        system: The estimate. Modes that are not learned have A = B = 0.
        learned: (modes,), true where the samples determine the dynamics.
        error_factors: (modes, states + inputs, states + inputs). With the noise matrix Γ, [A B]
            errs like Γ·(standard normal)·this.
        counts: (modes, modes), how often each mode followed each.
        start_counts: (modes,), how often each came first. A log has none.
    """

    system: JumpSystem
    learned: Array
    error_factors: Array
    counts: Array
    start_counts: Array

    def cost(self, gains: Array) -> float | None:
        loop = close_reported_loop(self.system, gains)
        return None if loop is None else loop.cost()

    def improved(self, gains: Array) -> Array:
        loop = close_reported_loop(self.system, gains)
        n, _, d = gains.shape  # Under a delay, the lifted loop has further modes and states.
        return gains if loop is None else loop.lifted.greedy()[:n, :, :d]

    @property
    def gamma(self) -> float:
        return self.system.gamma

    def discounted(self, gamma: float) -> Model:
        return replace(self, system=self.system.replace(gamma=gamma))

    def with_counts(self, counts: Array) -> Model:
        system = self.system.replace(transition=_frequencies(counts))
        return replace(self, system=system, counts=counts)

    def without_chance_inputs(self) -> JumpSystem:
        """The system with zeros for the entries of B that the samples cannot tell from zero."""
        system = self.system
        rows = np.linalg.norm(system.noise_matrix, axis=2)
        columns = np.linalg.norm(self.error_factors[:, :, system.n_states :], axis=1)
        errors = rows[:, :, None] * columns[:, None, :]
        return system.replace(B=np.where(abs(system.B) > _CHANCE_ERRORS * errors, system.B, 0.0))

    def resampled(self, rng: np.random.Generator, spread: float) -> Model:
        system, changes = self.system, {}
        if (noise := system.noise_matrix).size:
            n, d, k = system.B.shape
            error = spread * noise @ rng.standard_normal((n, d, d + k)) @ self.error_factors
            changes = {"A": system.A + error[:, :, :d], "B": system.B + error[:, :, d:]}
            steps = self.counts.sum(axis=1 if system.fully_observed else 0)
            samples = zip(noise, steps, strict=True)
            changes["noise"] = np.array([resampled_factor(*sample, rng) for sample in samples])
        if starts := self.start_counts.sum():
            changes["initial_mode"] = resampled_counts(self.start_counts, rng, spread) / starts
            changes["initial_covariance"] = resampled_moment(system.initial_moment, starts, rng)
        transition = _frequencies(resampled_counts(self.counts, rng, spread))
        return replace(self, system=system.replace(transition=transition, **changes))


def identify(
    regression: Regression,
    weights: dict[str, Array],
    gamma: float,
    counts: Array,
    start_counts: Array,
    start_moment: Array,
    delayed: bool,
) -> Model:
    """From rows [x, u, x'] for each acting mode, and the cost weights Q, R and N."""
    n, size, d = len(counts), regression.features, len(start_moment)
    maps, noise, factors = np.zeros((n, d, size)), np.zeros((n, d, d)), np.zeros((n, size, size))
    learned = np.zeros(n, bool)
    # With no discount any noise makes the cost infinite, so float32's round-off must not count.
    least_noise = ROUND_OFF if gamma == 1 else _NO_NOISE
    for mode, triangle in enumerate(regression.triangles):
        scale, target_scale = np.split(regression.column_norms(mode), [size])
        fit = regression.solve(mode, scale)
        # The triangle's diagonal is the part of an input that earlier columns do not explain.
        excited = (abs(triangle.diagonal()[d:size]) > ROUND_OFF * scale[d:]).all()
        learned[mode] = excited and regression.determines(mode, fit)
        if learned[mode]:
            # Round-off must not pass for a way to reach a state that no input moves.
            maps[mode] = np.where(abs(fit) * scale[:, None] / target_scale > _NO_EFFECT, fit, 0.0).T
            if regression.relative_error(mode, fit).max() > least_noise:
                root = np.asarray(np.linalg.qr(regression.residuals(mode, fit), "r"))
                noise[mode] = root.T / np.sqrt(regression.counts[mode] - size)
                factors[mode] = regression.inverse(mode, scale).T
    starts = start_counts.sum()
    system = JumpSystem(
        maps[:, :, :d],
        maps[:, :, d:],
        weights["Q"],
        weights["R"],
        _frequencies(counts),
        N=weights["N"],
        gamma=gamma,
        noise=noise if noise.any() else 0.0,
        initial_mode=start_counts / starts if starts else None,
        initial_covariance=start_moment if starts else None,
        mode_sensor="delayed" if delayed else "exact",
    )
    learned |= delayed & only_reported(counts)
    return Model(system, learned, factors, counts, start_counts)


def _frequencies(counts: Array) -> Array:
    """The transition matrix. A mode that has no steps may be followed by any."""
    counts = np.where(counts.any(axis=1, keepdims=True), counts, 1.0)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))

"""The Bellman equation of a quadratic Q-function, as least squares projects it from samples."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs

from mjls_agents.identification.delay import only_reported
from mjls_agents.identification.regression import Regression
from mjls_agents.identification.resampling import resampled_counts, resampled_moment
from mjls_agents.identification.weights import ROUND_OFF
from mjls_agents.quadratic import pack, pair_products, quadratic_features, unpack, variable_units
from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.lyapunov import definite

# A discounted growth rate this close to 1 cannot be told from 1 after a regression's round-off.
_MARGIN = 1e-9
# The relative error of the residuals' deviation, times the root of the number of samples. It is √2
# for a product of two Gaussians, and more since the state's size varies.
_SCATTER_ERROR = 2.0
# Above this many unknowns, Arnoldi's method finds one eigenvalue faster than LAPACK finds all.
_DENSE_EIGENVALUES = 100


@dataclass(frozen=True)
class Noise:
    """The process noise w of a mode, as the scatter of φ(x') about its projection shows it.

    The projection's constant is E[wwᵀ] too, but it is a small difference of large numbers, since
    exploration moves the state much further than the noise does.

    Attributes:
        next_moment: The mean of φ(x').
        scatter: F such that FᵀF is the covariance of the residuals of φ(x').
        confounded: Whether a constant state takes a share of the projection's constant. Only that
            constant then tells what is left of the noise.
    """

    next_moment: Array
    scatter: Array
    confounded: bool

    def cost(self, P: Array, constant: Array) -> float:
        """E[wᵀPw], summed over the eigenvectors v of P.

        If vᵀw is Gaussian with variance s, and (vᵀx')² has the mean m, then the residual of
        (vᵀx')² has the variance 4ms − 2s². That is solved for s. Where s is most of m, the
        solution is ill-conditioned, and the projection's `constant` is the better estimate.
        """
        weights, vectors = np.linalg.eigh(P)
        directions = quadratic_features(vectors.T).T
        mean, fitted = self.next_moment @ directions, constant @ directions
        half_variance = ((self.scatter @ directions) ** 2).sum(axis=0) / 2
        root = np.sqrt((mean**2 - half_variance).clip(min=0))
        solved = half_variance / (mean + root).clip(min=np.finfo(float).tiny)
        return float(weights @ np.where(self.confounded | (2 * solved > mean), fitted, solved))


@dataclass(frozen=True)
class Bellman:
    """Qᵢ(z) = c + γ Σⱼ pᵢⱼ Vⱼ(x'), projected on the features φ(z) and a constant; z = (x, u).

    Qᵢ(z) is zᵀΘᵢz and Vⱼ(x) is xᵀPⱼx, each plus a constant. The equation covers the modes with
    enough samples. Its methods take and give the gains of all modes in the plant's units, but Θ
    and P are in `units`, in which all variables are of like size.

    Attributes:
        gamma: The discount.
        modes: The modes covered.
        units: (states + inputs,).
        projections: (modes, features + 1, 1 + state features), the coefficients of c and φ(x')
            on φ(z) and the constant.
        error_factors: For each mode (F, G), where its projection errs like F·(standard normal)·G.
        noise: For each mode, what its samples show of the process noise.
        counts: (modes, modes), how often each mode followed each.
        start_counts: (modes,), how often each came first.
        start_moment: (states, states), the mean of x₀x₀ᵀ, in the plant's units.
        delayed: Whether the mode is reported late. Q and V then belong to reports, the projections
            to acting modes, and Qₛ(z) = Σᵢ pₛᵢ (cᵢ + γ Vᵢ(x')).
    """

    gamma: float
    modes: Array
    units: Array
    projections: Array
    error_factors: list[tuple[Array, Array]]
    noise: list[Noise]
    counts: Array
    start_counts: Array
    start_moment: Array
    delayed: bool

    @cached_property
    def transition(self) -> Array:
        """The observed frequencies of the next mode."""
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True).clip(min=1e-300))

    def _by_report(self, values: Array) -> Array:
        """The expectation, given each report, of `values` that belong to the acting modes."""
        return np.tensordot(self.transition, values, 1) if self.delayed else values

    def _following(self, values: Array, discount: float) -> Array:
        """The discounted expectation of the next report's `values`, given each acting mode."""
        return discount * values if self.delayed else discount * self.transition @ values

    @cached_property
    def stage_cost(self) -> Array:
        """(modes, states + inputs, states + inputs), the Θ of a single step."""
        return self._by_report(unpack(self.projections[:, :-1, 0]))

    @cached_property
    def _next_features(self) -> Array:
        """For each mode and feature of x', its expectation as a quadratic form in z."""
        return unpack(self.projections[:, :-1, 1:].swapaxes(1, 2))

    def _on_policy(self, gains: Array) -> tuple[Array, Array]:
        """The packed cost and operator of P = cost + γ operator @ P, under `gains`."""
        n, d = len(self.modes), gains.shape[2]
        scaled = gains[self.modes] * self.units[:d] / self.units[d:, None]
        lift = np.concatenate([np.broadcast_to(np.eye(d), (n, d, d)), -scaled], axis=1)[:, None]
        if self.delayed:
            cost = pack(lift.swapaxes(2, 3) @ self.stage_cost[:, None] @ lift).ravel()
            moved = np.array(
                [pack(part.swapaxes(1, 2) @ self._next_features @ part) for part in lift]
            )
            operator = np.einsum("si,siba->saib", self.transition, moved)
            return cost, operator.reshape(len(cost), len(cost))
        forms = np.concatenate([self.stage_cost[:, None], self._next_features], axis=1)
        packed = pack(lift.swapaxes(2, 3) @ forms @ lift).swapaxes(1, 2)
        cost = packed[:, :, 0].ravel()
        operator = self.transition[:, None, :, None] * packed[:, :, None, 1:]
        return cost, operator.reshape(len(cost), len(cost))

    def growth(self, gains: Array) -> float:
        """The factor by which the state's second moment grows in a step, in the long run."""
        return _dominant_eigenvalue(self._on_policy(gains)[1])

    def values(self, gains: Array, discount: float, state_cost: float = 0.0) -> Array | None:
        """LSTD: the P of `gains`, with `state_cost`·|x|² added to the cost; None if unstable."""
        n, d = len(self.modes), gains.shape[2]
        cost, operator = self._on_policy(gains)
        costs = np.column_stack([cost, np.tile(pack(np.eye(d)), n)])
        try:
            solutions = np.linalg.solve(np.eye(len(cost)) - discount * operator, costs)
        except np.linalg.LinAlgError:
            return None
        P, lyapunov = unpack(solutions.T.reshape(2, n, -1))
        # A definite value of the cost |x|² proves stability cheaply. The converse fails, since
        # sampling error can make the value indefinite in a mode or direction that has few samples.
        proved = definite(lyapunov - np.eye(d) / 2) and abs(lyapunov).max() < 1 / _MARGIN
        if proved or discount * _dominant_eigenvalue(operator) < 1 - _MARGIN:
            return np.asarray(P + state_cost * lyapunov)
        return None

    def q_function(self, P: Array, discount: float) -> Array:
        """The Θ of the values P.

        No cost is negative, so negative curvature in P or in the future cost is sampling error. It
        is removed, or the greedy step would steer the state towards it.
        """
        expected, d = self._following(pack(_semidefinite(P)), discount), P.shape[1]
        future = self._by_report(np.einsum("ns,nsab->nab", expected, self._next_features))
        future[:, d:, d:] = _semidefinite(future[:, d:, d:])
        return np.asarray(self.stage_cost + future)

    def greedy(self, gains: Array, P: Array, discount: float) -> Array:
        """`gains`, with those that minimise the Q-function of P where it has a minimum."""
        greedy, d, theta = gains.copy(), gains.shape[2], self.q_function(P, discount)
        for mode, H, G in zip(self.modes, theta[:, d:, d:], theta[:, d:, :d], strict=True):
            if definite(H):
                greedy[mode] = np.linalg.solve(H, G) / self.units[:d] * self.units[d:, None]
        return greedy

    def improved(self, gains: Array) -> Array:
        P = self.values(gains, self.gamma)
        return gains if P is None else self.greedy(gains, P, self.gamma)

    def cost(self, gains: Array) -> float | None:
        P = self.values(gains, self.gamma)
        if P is None:
            return None
        costs, each_step = self.start_costs(P), self.noise_costs(P)
        if self.gamma < 1:
            # A stage cost may have a constant too.
            each_step += self._by_report(self.projections[:, -1, 0])
            costs += np.linalg.solve(np.eye(len(P)) - self.gamma * self.transition, each_step)
        elif each_step.any():
            return np.inf
        return float(self.start_counts @ costs / max(self.start_counts.sum(), 1))

    def start_costs(self, P: Array) -> Array:
        """E[x₀ᵀPx₀] in each mode."""
        units = self.units[: P.shape[1]]
        return np.asarray((P * self.start_moment / np.outer(units, units)).sum(axis=(1, 2)))

    def noise_costs(self, P: Array) -> Array:
        """What one step's process noise adds to the value, in each mode."""
        expected = unpack(self._following(pack(P), self.gamma))
        modes = zip(self.noise, expected, self.projections[:, -1, 1:], strict=True)
        return self._by_report(np.array([noise.cost(P, constant) for noise, P, constant in modes]))

    def discounted(self, gamma: float) -> Bellman:
        return replace(self, gamma=gamma)

    def with_counts(self, counts: Array) -> Bellman:
        return replace(self, counts=counts)

    def resampled(self, rng: np.random.Generator, spread: float) -> Bellman:
        errors = [F @ rng.standard_normal((F.shape[1], len(G))) @ G for F, G in self.error_factors]
        deviations = _SCATTER_ERROR / np.sqrt(
            self.counts.sum(axis=0 if self.delayed else 1).clip(min=1)
        )
        factors = zip(self.noise, rng.lognormal(0, deviations), strict=True)
        return replace(
            self,
            noise=[replace(noise, scatter=noise.scatter * factor) for noise, factor in factors],
            projections=self.projections + spread * np.array(errors),
            counts=resampled_counts(self.counts, rng, spread),
            start_counts=resampled_counts(self.start_counts, rng, spread),
            start_moment=resampled_moment(self.start_moment, self.start_counts.sum(), rng),
        )


def project(
    regression: Regression,
    gamma: float,
    counts: Array,
    start_counts: Array,
    start_moment: Array,
    delayed: bool,
) -> Bellman | None:
    """From rows [φ(z), 1, c, φ(x')] for each mode. None if no mode has enough of them."""
    f, norms = regression.features, regression.column_norms()
    units = variable_units(norms[: f - 1])
    feature_units = np.append(pair_products(units), 1.0)[:, None]
    target_units = np.append(1.0, pair_products(units[: len(start_moment)]))
    scale = np.append(pair_products(units), norms[f - 1])
    modes, projections, error_factors, noise = [], [], [], []
    for mode, samples in enumerate(regression.counts):
        fit = regression.solve(mode, scale)
        if regression.determines(mode, fit):
            modes.append(mode)
            projections.append(fit * feature_units / target_units)
            residuals = regression.triangles[mode, f:, f:] / np.sqrt(samples - f) / target_units
            error_factors.append((regression.inverse(mode, scale) * feature_units, residuals))
            # With no discount any noise makes the cost infinite, so round-off must not count.
            noisy = gamma < 1 or regression.relative_error(mode, fit)[1:].max() > ROUND_OFF
            columns = regression.triangles[mode].T
            constant, weight = columns[f - 1], np.linalg.norm(columns[f - 1])
            next_moment = columns[f + 1 :] @ constant / weight**2 / target_units[1:]
            scatter = noisy * residuals[:, 1:] * np.sqrt(samples) / weight
            noise.append(Noise(next_moment, scatter, abs(constant[f - 1]) < ROUND_OFF * weight))
        elif delayed and only_reported(counts)[mode]:
            modes.append(mode)
            projections.append(np.zeros_like(fit))
            error_factors.append((np.zeros((f, 1)), np.zeros((1, len(target_units)))))
            noise.append(Noise(0 * target_units[1:], 0 * target_units[None, 1:], False))
    if not regression.counts[modes].any():
        return None
    chain = counts[np.ix_(modes, modes)], start_counts[modes], start_moment, delayed
    return Bellman(
        gamma, np.array(modes), units, np.array(projections), error_factors, noise, *chain
    )


def _semidefinite(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * values.clip(min=0)[:, None] @ vectors.swapaxes(1, 2))


def _dominant_eigenvalue(operator: Array) -> float:
    """A second-moment operator's dominant eigenvalue is real, so larger complex ones are errors."""
    if len(operator) > _DENSE_EIGENVALUES:
        with suppress(ArpackError):
            start = np.ones(len(operator))
            return float(eigs(operator, 1, which="LR", v0=start, maxiter=100)[0].real[0])
    return float(np.linalg.eigvals(operator).real.max())

"""A critic that keeps every step sampled so far, and can value any gains from them.

It is least-squares temporal differences on a quadratic Q-function (LSTD-Q). Let z = (x, u), and let
φ list the products of a vector's entries. In each mode, the cost and φ(x') are regressed on φ(z)
and a constant. The temporal difference target c + γ V(x') is linear in those, so the one regression
serves every V, and the Bellman equation of any gains becomes a linear system.

Because the critic bootstraps, an episode may be far shorter than the time in which cost is paid.

Under a delay a step's own mode is its next report, so the steps are grouped by that. The Q-function
of a report is then the mean over the modes that follow it, each with the V of its own report.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from mjls_agents.identification.delay import only_reported
from mjls_agents.identification.regression import Regression
from mjls_agents.policy_gradient.actor_critic.batch import MOST_TERMS, enough_visits, first, ratio
from mjls_agents.policy_gradient.actor_critic.critic import spectral_radius
from mjls_agents.quadratic import pack, quadratic_features, triangle_size, unpack
from mjls_agents.sampling import Episodes, Spaces
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array

# The values of all modes come from one dense solve, which is repeated hundreds of times in a run.
_MOST_UNKNOWNS = 1000
# The squared size of a state counts as at least this share of a start's. Without noise, states
# decay to nothing, and their weights would overflow.
_LEAST_SIZE = 1e-6
# Beyond this multiple of a batch's usual squared size, round-off outweighs the plant's noise.
_ROUND_OFF_SIZE = 1e4
# The weights only roughly even out the noise, so the regression understates its errors. This is
# the factor measured on the plants in benchmarks/plants.
_ERROR_FACTOR = 1.3
# The largest discount at which values are computed. It stands in for γ = 1.
LARGEST_DISCOUNT = 1 - 1e-9
# At that discount, noise that never ends costs at least this many times what the start does.
_LASTING_NOISE = 1e3
_SAVED = ("units", "jumps", "start_modes")


def fits_in_memory(spaces: Spaces) -> bool:
    """Whether the system is small enough for a `ReplayCritic`."""
    n, k, d = spaces.gains_shape
    return triangle_size(d + k) < MOST_TERMS and n * triangle_size(d) <= _MOST_UNKNOWNS


class ReplayCritic:
    """The sums over all steps. Their size does not grow with the number of steps.

    Attributes:
        units: (states,), the size of each state in the first episodes, by which it is divided.
        jumps: (modes, modes), how often the second has followed the first.
        start_modes: (modes,), how many episodes have begun in each.
        delayed: Whether the mode is reported one step late.
    """

    def __init__(self, spaces: Spaces, delayed: bool = False) -> None:
        n, k, d = spaces.gains_shape
        self.delayed = delayed
        self._steps = Regression(n, triangle_size(d + k) + 1, 1 + triangle_size(d))
        self._starts = Regression(1, 1, triangle_size(d))  # It gives the mean of φ(x₀).
        self.units, self.jumps, self.start_modes = np.zeros(d), np.zeros((n, n)), np.zeros(n)

    def add(self, episodes: Episodes) -> None:
        """Add the recorded steps of a batch, and its starts."""
        states, modes, recorded = episodes.states, episodes.modes, episodes.recorded
        np.add.at(self.jumps, (modes[:-1][recorded], modes[1:][recorded]), 1)
        np.add.at(self.start_modes, modes[0], 1)
        if not self.units.any():
            starts, early = (abs(part).mean(axis=(0, 1)) for part in (states[:1], states[:5]))
            self.units = np.where(starts > 0, starts, np.where(early > 0, early, 1.0)).astype(float)
        starts = quadratic_features(states[0] / self.units)
        self._starts.add(0 * modes[0], np.column_stack([np.ones(len(starts)), starts]))
        if not recorded.any():
            return

        roots = _weights(states / self.units, recorded) ** 0.5
        modes = modes[1:] if self.delayed else modes[:-1]
        for mode in np.unique(modes[recorded]):
            i, t = np.nonzero((recorded & (modes == mode)).T)
            t, i = first((t, i), self._steps.features)
            z = np.hstack([states[t, i] / self.units, episodes.actions[t, i]])
            following = quadratic_features(states[t + 1, i] / self.units)
            columns = quadratic_features(z), np.ones(len(z)), episodes.costs[t, i], following
            self._steps.add(modes[t, i], np.column_stack(columns) * roots[t, i, None])

    def fits(self, rng: np.random.Generator | None = None) -> Iterator[Fit]:
        """The fit, then with `rng` endless others that the data would support as well.

        These perturb the regressions by their standard errors, and redraw the counts of modes.
        """
        n, d, steps = len(self.jumps), len(self.units), self._steps
        solved = [_solve(steps, mode) for mode in range(n)]
        coefficients, inverses, residuals = map(np.array, zip(*solved, strict=True))
        learned = np.array([steps.determines(mode, coefficients[mode]) for mode in range(n)])
        learned &= steps.counts >= enough_visits(d)
        learned |= (self.delayed and learned.any()) & only_reported(self.jumps)
        start, start_inverse, start_residuals = _solve(self._starts, 0)
        fit = Fit(
            coefficients, self.jumps, self.start_modes, start[0], learned, self.units, self.delayed
        )
        yield fit
        while rng:
            draws = _ERROR_FACTOR * rng.standard_normal(coefficients.shape)
            start_error = start_inverse @ rng.standard_normal(start.shape) @ start_residuals
            yield replace(
                fit,
                coefficients=coefficients + inverses @ draws @ residuals,
                jumps=rng.gamma(self.jumps),
                start_modes=rng.gamma(self.start_modes),
                start=(start + start_error)[0],
            )

    def state(self) -> dict[str, Any]:
        counts = {name: getattr(self, name) for name in _SAVED}
        return counts | {"steps": self._steps.state(), "starts": self._starts.state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, checked_saved_array(getattr(self, name), name, state))
        self._steps.restore(state["steps"])
        self._starts.restore(state["starts"])


def _weights(states: Array, recorded: Array) -> Array:
    """(T, N), the inverse of each step's variance, up to a factor that all batches share.

    The variance of a temporal difference grows with |x'|². A weight that depended on the step's own
    x' would bias the fit, so x and the batch's usual x' stand in. Sizes are relative to each
    state's median, and batches compare by the geometric mean of those, so units do not matter.
    """
    medians = np.maximum(np.median(states[1:][recorded] ** 2, axis=0), _LEAST_SIZE)
    sizes = 1 + (states[:-1] ** 2 / medians).mean(axis=2)
    return np.asarray(np.exp(-np.log(medians).mean()) / (sizes + sizes**2 / _ROUND_OFF_SIZE))


def _solve(regression: Regression, group: int) -> tuple[Array, Array, Array]:
    """The coefficients, and two factors: left @ normal draws @ right is a sample of their error."""
    f, triangle = regression.features, regression.triangles[group]
    left = regression.inverse(group, regression.column_norms(group)[:f])
    right = triangle[f:, f:] / np.sqrt(max(regression.counts[group] - f, 1))
    return left @ triangle[:f, f:], left, right


@dataclass(frozen=True)
class Value:
    """What the critic says of some gains, in the user's units. Modes come first in each array.

    Attributes:
        L, H: The advantage of e = u + Kx is -2 eᵀLx + eᵀHe, and 2L is the natural gradient.
        chi: The paper's χ, Σ γᵗ E[x xᵀ 1(mode)].
        cost: The discounted cost.
        objective: The cost, with the noise's estimated covariance made semidefinite. That biases
            it, but makes sure that it falls whenever P does.
        state_value: The mean value xᵀPx of the starts, plus the value of ten steps' noise.
    """

    L: Array
    H: Array
    chi: Array
    cost: float
    objective: float
    state_value: float


@dataclass(frozen=True)
class Fit:
    """The solved regression. Modes that are not `learned` are left out, as if never entered.

    Attributes:
        coefficients: (modes, φ(z) and a constant, the cost and φ(x')).
        start: The mean of φ(x₀).
    """

    coefficients: Array
    jumps: Array
    start_modes: Array
    start: Array
    learned: Array
    units: Array
    delayed: bool

    def under(self, gains: Array) -> Bellman:
        return Bellman(self, gains)


class Bellman:
    """The equation P = cost + γ · onward · P of some gains, for the packed P of all modes.

    Attributes:
        radius: The spectral radius of `onward`, by which second moments grow in a step. The value
            is finite at discounts below its inverse.
    """

    def __init__(self, fit: Fit, gains: Array) -> None:
        self._fit, self.gains, (n, _, d) = fit, gains, gains.shape
        self._transition = _shares(fit.jumps * np.outer(fit.learned, fit.learned))
        self._coefficients = fit.coefficients * fit.learned[:, None, None]
        self._lift = np.concatenate([np.tile(np.eye(d), (n, 1, 1)), -gains * fit.units], axis=1)
        # With z = lift @ x, each entry of φ(z) is a combination of the entries of φ(x).
        basis = unpack(np.eye(triangle_size(d)))
        lift = self._lift[:, None]
        lifted, slopes = pack(lift @ basis @ lift.swapaxes(2, 3)), self._coefficients[:, :-1]
        if fit.delayed:
            closed = np.tensordot(lifted, slopes, (2, 1)) * self._transition[:, None, :, None]
            self._cost, onward = closed[..., 0].sum(axis=2).ravel(), closed[..., 1:]
        else:
            closed = lifted @ slopes
            self._cost = closed[:, :, 0].ravel()
            onward = np.einsum("iab,ij->iajb", closed[:, :, 1:], self._transition)
        self._onward = onward.reshape(len(self._cost), -1)
        self.radius = spectral_radius(self._onward)

    def is_stable(self, gamma: float) -> bool:
        return min(gamma, LARGEST_DISCOUNT) * self.radius < 1

    def value(self, gamma: float) -> Value | None:
        """The value at the discount `gamma`, or None if it is infinite."""
        gamma, fit, (n, _, d) = min(gamma, LARGEST_DISCOUNT), self._fit, self.gains.shape
        if not self.is_stable(gamma):
            return None
        factors = lu_factor(np.eye(len(self._cost)) - gamma * self._onward)
        P = lu_solve(factors, self._cost).reshape(n, -1)
        following = gamma * P if fit.delayed else gamma * self._transition @ P
        targets = np.column_stack([np.ones(n), following])
        q_function = np.einsum("mft,mt->mf", self._coefficients, targets)
        q_function = self._transition @ q_function if fit.delayed else q_function
        input_rows = unpack(q_function[:, :-1])[:, d:]

        # States enter a mode at the start of an episode, and by the noise of every later step.
        first_modes = _shares(fit.start_modes * fit.learned)
        visits = np.linalg.solve(np.eye(n) - gamma * self._transition.T, first_modes)
        noise = _semidefinite(self._coefficients[:, -1, 1:])
        starts = np.outer(first_modes, _semidefinite(fit.start))
        from_noise = gamma * self._transition.T @ (visits[:, None] * noise)
        if fit.delayed:
            from_noise = gamma * (visits @ self._transition)[:, None] * noise
        chi = lu_solve(factors, (starts + from_noise).ravel(), trans=1).reshape(n, -1)
        of_start, of_noise = first_modes @ P @ fit.start, visits @ q_function[:, -1]
        endless = gamma == LARGEST_DISCOUNT and of_noise > _LASTING_NOISE * abs(of_start)
        return Value(
            L=-input_rows @ self._lift / fit.units,
            H=input_rows[:, :, d:],
            chi=unpack(_semidefinite(chi)) * np.outer(fit.units, fit.units),
            cost=np.inf if endless else float(of_start + of_noise),
            objective=float((P * (starts + from_noise)).sum()),
            state_value=float(abs(P * (starts + 10 * ratio(from_noise, visits.sum()))).sum()),
        )


def _shares(counts: Array) -> Array:
    return ratio(counts, counts.sum(axis=-1, keepdims=True))


def _semidefinite(packed: Array) -> Array:
    """The nearest packed matrices without a negative eigenvalue."""
    values, vectors = np.linalg.eigh(unpack(packed))
    return pack(vectors * values.clip(min=0)[..., None, :] @ vectors.swapaxes(-1, -2))

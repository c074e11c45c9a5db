"""What the error of a filter adds to the cost: exactly for a table of gains, sampled for Kalman's.

An error of covariance Σ in the estimate adds tr(MΣ) to the cost of a step. M = KᵀHK is called the
weights here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.filters.covariance import ErrorModel
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import close_loop
from mjls_gym.theory.moments import expected, symmetric, transposed

# Mode paths are sampled in a first batch of this many. If the relative standard error is above the
# aim, a second batch of at most the next number follows.
_FIRST_PATHS, _MOST_PATHS, _AIM = 200, 3000, 3e-4
# Above this many states there are fewer paths, but never fewer than these.
_FEW_STATES, _FEWEST_PATHS = 6, 16
# Paths end once a bound on the rest is this share of the sum, or at this step. The rest is then
# extrapolated.
_NEGLIGIBLE, _MOST_STEPS = 2e-3, 10_000
# Before a covariance overflows, this factor moves from it into its path's weight. At that size the
# noise no longer counts, so the cost is proportional to the covariance.
_HUGE = 1e60


@dataclass(frozen=True, eq=False)
class ErrorCost:
    """The cost to go of a filter's error. The last row holds for all later steps.

    An error of covariance Σ before the measurement costs tr(P[t, mode] Σ) + offsets[t, mode].
    """

    P: Array
    offsets: Array

    def total(self, system: JumpSystem) -> float:
        by_mode = (self.P[0] * system.initial_moment).sum(axis=(1, 2)) + self.offsets[0]
        return max(float(system.initial_mode @ by_mode), 0.0)


def error_cost(
    system: JumpSystem, weights: Array, gains: Array, predictor: Array | None = None
) -> ErrorCost | None:
    """That of a table of `gains` L, or None unless its last row is proved stable.

    With r = y − Cx̄, the estimate is x̄ + Lr, and the next x̄ is Ax̄ + Bu + Gr. G is AL, unless a
    `predictor` is given.
    """
    errors, (n, d, _) = ErrorModel(system), system.A.shape
    jumps, (values, vectors) = system.gamma * system.transition, np.linalg.eigh(weights)
    # Products of this factor stay semidefinite, however much cancels in them.
    root = np.sqrt(values.clip(min=0))[:, :, None] * transposed(vectors)
    P, offsets = np.empty((len(gains), n, d, d)), np.zeros((len(gains), n))
    for t in reversed(range(len(gains))):
        L, last = gains[t], t == len(gains) - 1
        G = system.A @ L if predictor is None else predictor
        factor = root @ (np.eye(d) - L @ errors.C)
        Q = symmetric(transposed(factor) @ factor)
        if last:
            R = np.zeros((system.n_outputs, system.n_outputs))
            plant = JumpSystem(system.A, G, Q, R, system.transition, gamma=system.gamma)
            if (loop := close_loop(plant, errors.C)) is None:
                return None
            P[t] = loop.P
        ahead, M = expected(jumps, P[t if last else t + 1]), system.A - G @ errors.C
        P[t] = Q + transposed(M) @ ahead @ M
        if system.gamma < 1:  # Otherwise there is no noise, or the cost is infinite anyway.
            noise = weights * (L @ errors.V @ transposed(L))
            each = (noise + ahead * (errors.W + G @ errors.V @ transposed(G))).sum(axis=(1, 2))
            offsets[t] = (
                np.linalg.solve(np.eye(n) - jumps, each) if last else each + jumps @ offsets[t + 1]
            )
    return ErrorCost(P, offsets)


def kalman_cost(
    system: JumpSystem, weights: Array, bound: ErrorCost, state_cost: float
) -> tuple[float, float]:
    """`state_cost` + E Σ γᵗ tr(MΣₜ) for the Kalman filter, and the standard error of that."""
    if np.isinf(state_cost):
        return np.inf, 0.0
    rng, fewer = np.random.default_rng(0), min(_FEW_STATES / system.n_states, 1.0) ** 2

    def sample(paths: float) -> tuple[float, float]:
        sums, doubt = _sample(system, weights, bound, max(int(paths), _FEWEST_PATHS), rng)
        error = np.hypot(sums.std(ddof=1) / np.sqrt(len(sums)), doubt)
        return float(state_cost + sums.mean()), float(error)

    cost, error = sample(fewer * _FIRST_PATHS)
    if error > _AIM * cost:
        return sample(fewer * min(2 * _FIRST_PATHS * (error / (_AIM * cost)) ** 2, _MOST_PATHS))
    return cost, error


def _sample(
    system: JumpSystem, weights: Array, bound: ErrorCost, paths: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Each path's weighted Σ γᵗ tr(MΣₜ), and how much their mean depends on the extrapolation.

    The mean can rest on rare paths, such as long losses of an unstable plant's sensor. So each next
    mode is drawn in proportion to its probability times `bound`, and the path is weighted to make
    up for that. No sum then exceeds the total of `bound`, and only what the Kalman filter saves
    against that is left to chance.
    """
    errors, rows = ErrorModel(system), np.arange(paths)
    covariance, laws = np.tile(system.initial_moment, (paths, 1, 1)), system.initial_mode
    weight, paid, history = np.ones(paths), np.zeros(paths), []
    for t in range(_MOST_STEPS):
        row = min(t, len(bound.P) - 1)
        ahead = covariance.reshape(paths, -1) @ bound.P[row].reshape(system.n_modes, -1).T
        ahead = np.maximum(ahead + bound.offsets[row], 0)
        cumulative = np.cumsum(laws * ahead, axis=1)
        rest = weight * cumulative[:, -1]
        history.append((paid, rest))
        if rest.sum() <= _NEGLIGIBLE * paid.sum():
            break
        modes = (cumulative[:, :-1] <= rng.random((paths, 1)) * cumulative[:, -1:]).sum(axis=1)
        weight = rest / np.where(rest > 0, ahead[rows, modes], 1.0)
        covariance = errors.measured(covariance, modes, errors.gain(covariance, modes))
        paid = paid + weight * np.einsum("pij,pij->p", weights[modes], covariance)
        covariance, laws = errors.stepped(covariance, modes), system.transition[modes]
        weight *= system.gamma
        covariance[weight == 0] = 0
        huge = covariance.max(axis=(1, 2)) > _HUGE**2
        covariance[huge], weight[huge] = covariance[huge] / _HUGE, weight[huge] * _HUGE

    def extrapolated(since: int) -> Array:
        """Each path goes on paying the share of its falling bound that it paid `since` a step."""
        (paid_then, rest_then), (paid, rest) = history[since], history[-1]
        fall = rest_then - rest
        share = np.divide(paid - paid_then, fall, out=np.ones(paths), where=fall > 0)
        return np.asarray(paid + share.clip(0, 1) * rest)

    sums = extrapolated(len(history) // 2)
    return sums, abs(sums.mean() - extrapolated(3 * len(history) // 4).mean())

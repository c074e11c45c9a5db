"""Measured outputs: the optimal controller, and what the error of its estimate costs.

The optimum applies the gains for the whole state to the Kalman filter's estimate. An error of
covariance Σ in the estimate adds tr(MΣ) to the cost of a step, where M = KᵀHK.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.filters import JumpFilter, KalmanFilter
from mjls_gym.filters.covariance import ErrorModel
from mjls_gym.system import JumpSystem, refuse_sensors
from mjls_gym.theory.closed_loop import close_loop
from mjls_gym.theory.controllers import EstimateController
from mjls_gym.theory.detectability import stable_predictor
from mjls_gym.theory.lifting import fully_observed_plant
from mjls_gym.theory.lyapunov import certify
from mjls_gym.theory.moments import MomentOperator, expected, symmetric, transposed
from mjls_gym.theory.policy_iteration import solve_riccati
from mjls_gym.theory.regret import EstimateRegret, Regret
from mjls_gym.theory.solution import Solution

# The number of mode paths. Above this many states there are fewer, but never fewer than these.
_PATHS, _FEW_STATES, _FEWEST_PATHS = 1000, 6, 32
# Paths end once a bound on the rest is this share of the sum, or at this step. The rest is then
# extrapolated.
_NEGLIGIBLE, _MOST_STEPS = 1e-3, 10_000
# A sampled optimum with a larger relative standard error than this gets a warning.
_LARGEST_ERROR = 5e-3


@dataclass(frozen=True, eq=False)
class _ErrorCost:
    """Under a stable filter with constant gains, an error of covariance Σ before the measurement
    in mode i costs tr(PᵢΣ) + offsetᵢ from then on."""

    P: Array
    offset: Array
    operator: MomentOperator


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredSolution(Solution):
    """The `Solution` for measured outputs.

    Attributes:
        state_cost: The optimal cost if the whole state were observed.
    """

    state_cost: float
    _error: float
    _system: JumpSystem
    _jump_filter: JumpFilter
    _steady: _ErrorCost | None = field(repr=False)

    @property
    def average_cost(self) -> float | None:
        if np.isinf(self.cost):  # The error of the estimate adds to it, and is not computed.
            refuse_sensors(self._system, "The optimal average cost")
        return super().average_cost

    @property
    def cost_error(self) -> float:
        return self._error

    @property
    def controller(self) -> EstimateController:
        return EstimateController(KalmanFilter(self._system), self.gains)

    @property
    def jump_controller(self) -> EstimateController:
        """A new controller with the same `gains` on the jump filter, its `filter`."""
        return EstimateController(copy(self._jump_filter), self.gains)

    @cached_property
    def jump_cost(self) -> float:
        """The exact cost of `jump_controller`. It is infinite unless its last gains are stable."""
        if self._steady is None or np.isinf(self.state_cost):
            return np.inf
        system, errors = self._system, ErrorModel(self._system)
        modes, weights = np.arange(system.n_modes), transposed(self.gains) @ self.H @ self.gains
        # γᵗ Pr(mode) and γᵗ E[eeᵀ 1(mode)], which follow linear recursions.
        law, cost = system.initial_mode, self.state_cost
        moments, backward = (
            law[:, None, None] * system.initial_moment,
            system.gamma * system.transition.T,
        )
        for gain in self._jump_filter.gains[:-1]:
            covariance = errors.measured(
                moments / np.where(law, law, 1)[:, None, None], modes, gain
            )
            cost += law @ (weights * covariance).sum(axis=(1, 2))
            moments = expected(backward, law[:, None, None] * errors.stepped(covariance, modes))
            law = backward @ law
        return float(cost + (self._steady.P * moments).sum() + law @ self._steady.offset)

    def _regret(self, episodes: int) -> Regret:
        return EstimateRegret(self._system, self.gains, self.H, episodes)

    @cached_property
    def _cautions(self) -> list[str]:
        cautions, gamma = [], self._system.gamma
        if self.cost_error > _LARGEST_ERROR * self.cost:
            cautions.append(
                f"The optimal cost {self.cost:.6g} is sampled, with a standard error of "
                f"{self.cost_error:.2g}. The controller is exact all the same."
            )
        if gamma < 1 and self._steady and not certify(self._steady.operator).stable:
            cautions.append(
                "The optimal controller may have a finite cost only thanks to the discount: the "
                "error of the jump filter does not die out. Check that the state_sensor sees "
                "every state that does not decay by itself."
            )
        return cautions

    def __repr__(self) -> str:
        return f"Solution(cost={self.cost:.6g} ± {self.cost_error:.2g}, with a Kalman filter)"


def measured_optimum(system: JumpSystem) -> MeasuredSolution:
    riccati, jump_filter = solve_riccati(fully_observed_plant(system)), JumpFilter(system)
    noisy = np.any(system.noise) or np.any(system.sensor_noise)
    if system.gamma == 1 and noisy and np.isfinite(riccati.cost):
        raise ValueError(
            "With gamma = 1, the cost of estimating a state under noise may or may not be finite, "
            "and is not computed. Use a gamma below 1, or no noise and no sensor_noise."
        )
    weights, last = transposed(riccati.gains) @ riccati.H @ riccati.gains, jump_filter.gains[-1]
    bound = steady = _error_cost(system, weights, last, system.A @ last)
    if bound is None:
        bound = _error_cost(system, weights, np.zeros_like(last), stable_predictor(system))
    if bound is None:
        raise ValueError(
            "The state can be estimated from these outputs, but the filter is too ill-conditioned "
            "for double precision. Check that the state_sensor sees every unstable state firmly."
        )
    extra, error = _kalman_cost(system, weights, bound) if np.isfinite(riccati.cost) else (0.0, 0.0)
    return MeasuredSolution(
        riccati.gains, riccati.P, riccati.H, riccati.cost + extra, riccati.residual, riccati,
        riccati.cost, error, system, jump_filter, steady,
    )  # fmt: skip


def _error_cost(system: JumpSystem, weights: Array, L: Array, G: Array) -> _ErrorCost | None:
    """For the estimate x̄ + Lr and the prediction Ax̄ + Bu + Gr, where r = y − Cx̄.

    It is None unless the error is proved stable.
    """
    errors, (n, d, _) = ErrorModel(system), system.A.shape
    kept = np.eye(d) - L @ errors.C
    # The factor keeps the weight semidefinite, however much cancels in it.
    values, vectors = np.linalg.eigh(weights)
    factor = np.sqrt(values.clip(min=0))[:, :, None] * transposed(vectors) @ kept
    Q, R = symmetric(transposed(factor) @ factor), np.zeros((system.n_outputs,) * 2)
    if not (np.isfinite(G).all() and np.isfinite(Q).all()):
        return None
    loop = close_loop(
        JumpSystem(system.A, G, Q, R, system.transition, gamma=system.gamma), errors.C
    )
    if loop is None:
        return None
    jumps, offset = system.gamma * system.transition, np.zeros(n)
    if system.gamma < 1:
        each_step = weights * (L @ errors.V @ transposed(L))
        each_step += expected(jumps, loop.P) * (errors.W + G @ errors.V @ transposed(G))
        offset = np.linalg.solve(np.eye(n) - jumps, each_step.sum(axis=(1, 2)))
    return _ErrorCost(
        loop.P, offset, MomentOperator.of_feedback(system.A, G, errors.C, system.transition)
    )


def _kalman_cost(system: JumpSystem, weights: Array, bound: _ErrorCost) -> tuple[float, float]:
    """E Σ γᵗ tr(MΣₜ) for the Kalman filter, and its standard error, from sampled mode paths.

    The mean can rest on rare paths, such as long losses of an unstable plant's sensor. So each next
    mode is drawn in proportion to its probability times `bound`, and the path is weighted to make
    up for that. No path's sum then exceeds the first bound, and the standard error can be trusted.
    """
    errors, rng, d = ErrorModel(system), np.random.default_rng(0), system.n_states
    paths = max(_PATHS * _FEW_STATES**2 // max(d, _FEW_STATES) ** 2, _FEWEST_PATHS)
    covariance, laws = np.tile(system.initial_moment, (paths, 1, 1)), system.initial_mode
    P, rows = bound.P.reshape(system.n_modes, -1).T, np.arange(paths)
    weight, paid, history = np.ones(paths), np.zeros(paths), []
    for _ in range(_MOST_STEPS):
        ahead = np.maximum(covariance.reshape(paths, -1) @ P + bound.offset, 0)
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

    def extrapolated(since: int) -> Array:
        """Each path goes on paying the share of its falling bound that it paid `since` a step."""
        (paid_then, rest_then), (paid, rest) = history[since], history[-1]
        fall = rest_then - rest
        share = np.divide(paid - paid_then, fall, out=np.ones(paths), where=fall > 0)
        return np.asarray(paid + share.clip(0, 1) * rest)

    sums, doubt = extrapolated(len(history) // 2), extrapolated(3 * len(history) // 4)
    error = np.hypot(sums.std(ddof=1) / np.sqrt(paths), sums.mean() - doubt.mean())
    return float(sums.mean()), float(error)

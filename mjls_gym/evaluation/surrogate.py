"""An affine policy that is fitted to a controller's episodes, and whose cost is known exactly.

It serves as a control variate: only the controller's advantage over it has to be sampled. The
offset matters since a network's action seldom vanishes at x = 0, and is then paid at every step.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from mjls_gym.arrays import Array
from mjls_gym.controllers.linear import times_mode
from mjls_gym.evaluation.sampling import Sample
from mjls_gym.evaluation.stress import StressTest
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import ClosedLoop, close_loop

# The ridge penalties that cross-validation chooses from, relative to the data of one episode. The
# first leaves a good fit alone; the last is for a system with far more gains than data.
_PENALTIES = 10.0 ** np.array([-9, -5, -3, -1, 1, 3])


def fit_surrogates(
    system: JumpSystem, halves: list[Sample], stress: StressTest, optimum: Array
) -> list[Array]:
    """For each half of a sample, the gains on [x, 1] that predict the other half's actions.

    A half is never scored against gains that were fitted to it, which would bias its advantage.
    The gains are shrunk towards a multiple of the `optimum`'s, so a mode with few data stays sane.
    """
    moments = [_moments(system, half) for half in halves]
    if stress.sample is not None and stress.rare_modes.size:
        # Only the stress test shows what the controller does in these modes.
        for own in moments:
            for total, extra in zip(own, _moments(system, stress.sample), strict=True):
                total[stress.rare_modes] = extra[stress.rare_modes]
    xx, ux = (first + second for first, second in zip(*moments, strict=True))
    optimum = np.pad(optimum, ((0, 0), (0, 0), (0, 1)))
    size = np.sum(optimum @ xx * optimum)
    prior = optimum * (-np.sum(optimum * ux) / size if size > 0 else 1.0)
    per_episode = xx.sum(axis=0).diagonal() / sum(half.modes.shape[1] for half in halves)
    ridge = np.diag(np.where(per_episode > 0, per_episode, 1.0))

    def fit(xx: Array, ux: Array, penalty: float) -> Array:
        change = np.linalg.solve(xx + penalty * ridge, (ux + prior @ xx).swapaxes(1, 2))
        gains: Array = prior - change.swapaxes(1, 2)
        return gains

    def squared_error(gains: Array, xx: Array, ux: Array) -> float:
        """Σ γᵗ |u + Kx|², less the part that does not depend on K."""
        return float(np.sum((gains @ xx + 2 * ux) * gains))

    candidates = [[fit(*other, penalty) for other in moments[::-1]] for penalty in _PENALTIES]
    return min(
        candidates,
        key=lambda pair: sum(squared_error(K, *own) for K, own in zip(pair, moments, strict=True)),
    )


def close_affine_loop(system: JumpSystem, gains: Array) -> ClosedLoop | None:
    """The closed loop under gains on [x, 1], as that of a system with a constant last state."""
    if system.gamma == 1:  # An offset would cost infinity, so none is fitted.
        return close_loop(system, gains[:, :, :-1])
    row, corner = ((0, 0), (0, 1), (0, 0)), ((0, 0), (0, 1), (0, 1))
    A = np.pad(system.A, corner)
    A[:, -1, -1] = 1
    extended = JumpSystem(
        A, np.pad(system.B, row), np.pad(system.Q, corner), system.R, system.transition,
        gamma=system.gamma,
        N=np.pad(system.N, row),
        noise=np.pad(system.noise_matrix, row) if system.noise_matrix.size else 0.0,
        initial_mode=system.initial_mode,
        initial_covariance=block_diag(system.initial_moment, np.ones((1, 1))),
    )  # fmt: skip
    return close_loop(extended, gains)


def advantages(sample: Sample, gains: Array, H: Array, L: Array | None = None) -> Array:
    """Q(x, u) − V(x) = δᵀHδ − 2δᵀLx with δ = u + Kx, at each step: (steps, episodes).

    H and L are those of the closed loop under `gains`. At the optimum L is zero, and this is the
    regret. Gains with one column more than there are states act on [x, 1].
    """
    x = sample.states if gains.shape[2] == sample.states.shape[2] else _with_one(sample.states)
    departure = sample.actions + times_mode(gains, sample.modes, x)
    slope = times_mode(H, sample.modes, departure)
    if L is not None:
        slope -= 2 * times_mode(L, sample.modes, x)
    products: Array = np.einsum("tek,tek->te", departure, slope)
    return products


def _moments(system: JumpSystem, sample: Sample) -> tuple[Array, Array]:
    """Σ γᵗ xxᵀ and Σ γᵗ uxᵀ over the steps in each mode, where x stands for [x, 1]."""
    root = np.sqrt(system.gamma) ** np.arange(len(sample.modes))[:, None, None]
    x, u = root * _with_one(sample.states), root * sample.actions
    if system.gamma == 1:
        x[:, :, -1] = 0
    rows = [sample.modes == mode for mode in range(system.n_modes)]
    parts = [(x[chosen], u[chosen]) for chosen in rows]
    return np.array([x.T @ x for x, _ in parts]), np.array([u.T @ x for x, u in parts])


def _with_one(states: Array) -> Array:
    return np.concatenate([states, np.ones_like(states[:, :, :1])], axis=2)

"""The exact cost, gradient and stability of u = −Kx + σ·(standard normal)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, per_mode, real_array
from mjls_gym.system import JumpSystem, check_system
from mjls_gym.theory.lyapunov import solve_lyapunov
from mjls_gym.theory.moments import (
    MomentOperator,
    diagonals,
    expected,
    strong_components,
    symmetric,
    transposed,
)


def cost(system: JumpSystem, gains: ArrayLike, sigma: float = 0.0) -> float:
    """The exact discounted cost of u = −gains[mode] @ x plus Gaussian noise of deviation `sigma`.

    `gains` is (modes, inputs, states), or one matrix for every mode. The cost is infinite unless
    γ·`spectral_radius` < 1, and at γ = 1 under lasting noise.
    """
    sigma = _sigma(sigma)
    loop = close_loop(system, as_gains(system, gains))
    return np.inf if loop is None else loop.cost(sigma)


def gradient(system: JumpSystem, gains: ArrayLike, sigma: float = 0.0) -> tuple[Array, float]:
    """The exact pair (∂C/∂K, ∂C/∂σ), the first of shape (modes, inputs, states)."""
    sigma = _sigma(sigma)
    loop = finite_loop(system, gains, sigma)
    slope = _total(visits(system), 2 * sigma * diagonals(loop.H).sum(axis=1))
    return 2 * loop.L @ loop.chi(sigma), slope


def spectral_radius(system: JumpSystem, gains: ArrayLike | None = None) -> float:
    """The spectral radius of the undiscounted second-moment operator, at zero gain by default.

    In the long run E|x|² grows by this factor in a step: below 1 is mean-square stable.
    """
    check_system(system)
    M = system.A if gains is None else system.A - system.B @ as_gains(system, gains)
    return MomentOperator(M, system.transition).radius()


class Radius(NamedTuple):
    value: float
    lower: float
    upper: float


def radius_bounds(system: JumpSystem, gains: ArrayLike | None = None) -> Radius:
    """`spectral_radius`, with the range that the tolerance of its eigenvalue solver leaves."""
    value = spectral_radius(system, gains)
    return Radius(value, value * (1 - 1e-7), value * (1 + 1e-7))


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Stabilising gains with their value matrices P, and what follows from them."""

    system: JumpSystem
    gains: Array
    P: Array

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        return action_terms(self.system, self.P)

    @property
    def H(self) -> Array:
        """Rᵢ + γ Bᵢᵀ𝓔ᵢ(P)Bᵢ, the curvature of the Q-function in the input."""
        return self._terms[0]

    @property
    def L(self) -> Array:
        """HᵢKᵢ − γ Bᵢᵀ𝓔ᵢ(P)Aᵢ − Nᵢᵀ, half the natural gradient."""
        L: Array = self.H @ self.gains - self._terms[1]
        return L

    def greedy(self) -> Array:
        """The gains after one step of policy iteration."""
        return np.linalg.solve(*self._terms)

    def cost(self, sigma: float = 0.0) -> float:
        system = self.system
        start = system.initial_mode @ (self.P * system.initial_moment).sum(axis=(1, 2))
        each_step = np.zeros(system.n_modes)
        if sigma:
            each_step += sigma**2 * diagonals(self.H).sum(axis=1)
        if (noise := system.noise_matrix).size:
            ahead = expected(system.transition, self.P)
            each_step += system.gamma * (ahead @ noise * noise).sum(axis=(1, 2))
        return max(float(start) + _total(visits(system), each_step), 0.0)

    def chi(self, sigma: float = 0.0) -> Array:
        """The blocks of the paper's χ, Σ γᵗ E[xₜxₜᵀ 1(ωₜ = i)], as (modes, states, states)."""
        system = self.system
        noise = np.concatenate([system.noise_matrix, sigma * system.B], axis=2)
        counts = np.where(noise.any(axis=(1, 2)), visits(system), 0.0)
        if np.isinf(counts).any():
            raise ValueError(_ENDLESS_NOISE)
        backward = system.gamma * system.transition.T
        source = system.initial_mode[:, None, None] * system.initial_moment
        source += expected(backward, counts[:, None, None] * noise @ transposed(noise))
        # χ = source + 𝓔(Y) with Y = MχMᵀ, and Y solves a Lyapunov equation of the usual form.
        M = system.A - system.B @ self.gains
        Y = solve_lyapunov(MomentOperator(transposed(M), backward), M @ source @ transposed(M))
        if Y is None:
            raise ValueError(_unstable(system, self.gains))
        chi: Array = source + expected(backward, Y)
        return chi


def as_gains(system: JumpSystem, gains: ArrayLike, name: str = "gains") -> Array:
    check_system(system)
    shape = (system.n_modes, system.n_inputs, system.n_states)
    return per_mode(name, gains, shape, "inputs, states")


def close_loop(system: JumpSystem, gains: Array, guess: Array | None = None) -> ClosedLoop | None:
    """The closed loop under `gains`, or None if they do not stabilise. `guess` is a nearby P."""
    with np.errstate(over="ignore", invalid="ignore"):
        P = solve_lyapunov(discounted_operator(system, gains), stage_weight(system, gains), guess)
    return None if P is None else ClosedLoop(system, gains, P)


def finite_loop(system: JumpSystem, gains: ArrayLike, sigma: float = 0.0) -> ClosedLoop:
    """The closed loop under a user's gains. Raises unless its cost is finite."""
    gains = as_gains(system, gains)
    loop = close_loop(system, gains)
    if loop is None:
        raise ValueError(_unstable(system, gains))
    if np.isinf(loop.cost(sigma)):
        raise ValueError(_ENDLESS_NOISE)
    return loop


def discounted_operator(system: JumpSystem, gains: Array) -> MomentOperator:
    return MomentOperator(system.A - system.B @ gains, system.gamma * system.transition)


def stage_weight(system: JumpSystem, gains: Array) -> Array:
    """W in the stage cost xᵀWx under u = −Kx."""
    return symmetric(system.Q + (transposed(gains) @ system.R - 2 * system.N) @ gains)


def action_terms(system: JumpSystem, P: Array) -> tuple[Array, Array]:
    """H and G in the Q-function xᵀ(…)x + 2uᵀGx + uᵀHu of the value matrices P."""
    ahead = transposed(system.B) @ expected(system.gamma * system.transition, P)
    return symmetric(system.R + ahead @ system.B), transposed(system.N) + ahead @ system.A


def visits(system: JumpSystem) -> Array:
    """ν = Σ γᵗ Pr(ωₜ = i). At γ = 1 it is infinite in the modes that the chain keeps visiting."""
    transition, start = system.transition, system.initial_mode
    reached = start > 0
    for _ in range(system.n_modes):
        reached = reached | (reached @ transition > 0)
    endless = np.zeros_like(reached)
    if system.gamma == 1:
        for modes in strong_components(transition):
            endless[modes] = not np.delete(transition[modes], modes, axis=1).any()
    finite = reached & ~endless
    counts = np.where(reached, np.inf, 0.0)
    inflow = system.gamma * transition[np.ix_(finite, finite)].T
    counts[finite] = np.linalg.solve(np.eye(len(inflow)) - inflow, start[finite])
    return counts


_ENDLESS_NOISE = (
    "With gamma = 1, noise that never ends makes every cost infinite. Use a gamma below 1, or "
    "no noise."
)


def _unstable(system: JumpSystem, gains: Array) -> str:
    return (
        f"These gains do not stabilise the system: γ × spectral radius is "
        f"{discounted_operator(system, gains).radius():.6g}, not below 1, so the cost is infinite. "
        "Start from stabilising gains, such as solve(system).gains."
    )


def _total(counts: Array, each_step: Array) -> float:
    paid = each_step > 0
    return float(counts[paid] @ each_step[paid])


def _sigma(value: float) -> float:
    sigma = real_array("sigma", value)
    if sigma.ndim or sigma < 0:
        raise ValueError(f"sigma is a standard deviation: one number, at least 0. Got {value!r}.")
    return float(sigma)

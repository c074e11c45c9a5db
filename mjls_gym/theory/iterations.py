"""The exact, model-based policy iterations, and the paper's guarantees for the natural one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, count, positive
from mjls_gym.system import JumpSystem, as_mask, check_system
from mjls_gym.theory.closed_loop import close_loop, finite_loop
from mjls_gym.theory.riccati import solve_quietly

Method = Literal["natural", "gradient", "gauss-newton"]
_METHODS = ("natural", "gradient", "gauss-newton")


@dataclass(frozen=True, eq=False)
class Iterates:
    """Gains, (iterations + 1, modes, inputs, states), and their costs at σ = 0, the start first.

    An iterate that does not stabilise has an infinite cost, and is repeated to the end.
    """

    gains: Array
    costs: Array


def iterate(
    system: JumpSystem,
    method: Method,
    *,
    step_size: float,
    iterations: int,
    initial_gains: ArrayLike | None = None,
    sigma: float = 0.0,
    sigma_decay: float = 1.0,
    mask: ArrayLike | None = None,
) -> Iterates:
    """Descend on the exact cost, by default from zero gains.

    With η the step: "gradient" is K − η∇C, "natural" K − 2ηL, and "gauss-newton" K − 2ηH⁻¹L,
    which at η = ½ is policy iteration. As in the paper's experiments, iteration n has the noise
    `sigma`·`sigma_decay`ⁿ and the step `step_size`·`sigma_decay`²ⁿ. Only ∇C depends on the noise.
    Entries outside `mask` keep their initial value.
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}; got {method!r}.")
    step_size, iterations = positive("step_size", step_size), count("iterations", iterations, 0)
    sigma_decay = positive("sigma_decay", sigma_decay, most=1.0)
    loop = finite_loop(system, _or_zero(system, initial_gains), sigma)
    shape = (system.n_modes, system.n_inputs, system.n_states)
    free = True if mask is None else as_mask("mask", mask, shape)
    gains, costs = np.empty((iterations + 1, *shape)), np.full(iterations + 1, np.inf)
    gains[0], costs[0] = loop.gains, loop.cost()
    for n in range(iterations):
        direction = 2 * loop.L
        if method == "gradient":
            direction = direction @ loop.chi(sigma * sigma_decay**n)
        elif method == "gauss-newton":
            direction = np.linalg.solve(loop.H, direction)
        stepped = loop.gains - step_size * sigma_decay ** (2 * n) * direction * free
        following = close_loop(system, stepped, loop.P)
        if following is None:
            gains[n + 1 :] = stepped
            break
        loop = following
        gains[n + 1], costs[n + 1] = stepped, loop.cost()
    return Iterates(gains, costs)


def stable_step(system: JumpSystem, gains: ArrayLike) -> float:
    """A natural step of at most 1 / (2‖H‖) from stabilising `gains` keeps them stabilising."""
    return 1 / (2 * _norm(finite_loop(system, gains).H))


def step_bound(system: JumpSystem, initial_gains: ArrayLike | None = None) -> float:
    """The largest constant natural step of Theorem 1: ½ (‖R‖ + γ‖B‖² C(K⁰) / μ)⁻¹."""
    start = finite_loop(system, _or_zero(system, initial_gains)).cost()
    return 0.5 / (_norm(system.R) + system.gamma * _norm(system.B) ** 2 * start / _mu(system))


def convergence_rate(system: JumpSystem, step_size: float) -> float:
    """Theorem 1: a step within `step_bound` multiplies C(K) − C* by at most this.

    It is 1 − 2ημ σ_min(R) / ‖χ*‖. With a cross weight or process noise the theorem's proof
    carries over unchanged, χ* then including the noise.
    """
    chi = finite_loop(system, solve_quietly(system).gains).chi()
    least = float(np.linalg.eigvalsh(system.R).min())
    return 1 - 2 * positive("step_size", step_size) * _mu(system) * least / _norm(chi)


def _mu(system: JumpSystem) -> float:
    mu = float(system.initial_mode.min() * np.linalg.eigvalsh(system.initial_moment).min())
    if mu <= 0:
        raise ValueError(
            "Theorem 1 needs a start that excites everything: give every mode a positive "
            "probability in initial_mode, and x₀ a law of full rank."
        )
    return mu


def _norm(blocks: Array) -> float:
    """The spectral norm of the block-diagonal matrix of `blocks`."""
    return float(np.linalg.norm(blocks, 2, axis=(1, 2)).max())


def _or_zero(system: JumpSystem, gains: ArrayLike | None) -> ArrayLike:
    check_system(system)
    return np.zeros((system.n_inputs, system.n_states)) if gains is None else gains

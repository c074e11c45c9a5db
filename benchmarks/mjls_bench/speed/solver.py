"""`solve`, with its certificate, beside value iteration in plain NumPy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from mjls_bench.reporting.text import short_number
from mjls_bench.speed.timing import Work, seconds_each
from mjls_gym import JumpSystem, random_system, solve
from mjls_gym.arrays import Array

# Value iteration stops when a step changes P by less than this share of its largest entry.
_TOLERANCE = 1e-10
# A lightly damped plant turns by about this many radians a step, and keeps its mode this often.
_PERIOD, _STAY = 0.02, 0.99


def lightly_damped(modes: int, states: int, seed: int = 0) -> JumpSystem:
    """A fast-sampled oscillating plant whose modes are similar and last, as most real ones are."""
    rng, inputs = np.random.default_rng(seed), states // 4
    S = rng.standard_normal((states, states)) + 0.3 * rng.standard_normal((modes, states, states))
    scale = _PERIOD / np.sqrt(states)
    transition = np.full((modes, modes), (1 - _STAY) / (modes - 1))
    np.fill_diagonal(transition, _STAY)
    return JumpSystem(
        A=expm(scale * (S - S.swapaxes(1, 2) + 0.1 * S)),
        B=scale * rng.standard_normal((modes, states, inputs)),
        Q=np.eye(states),
        R=np.eye(inputs),
        transition=transition,
        gamma=0.999,
    )


def value_iteration(system: JumpSystem) -> Array:
    """The optimal P of a system without a cross weight. Nothing proves that its gains stabilise."""
    A, B, P = system.A, system.B, system.Q
    while True:
        ahead = system.gamma * np.tensordot(system.transition, P, 1)
        through_B = B.swapaxes(1, 2) @ ahead
        cross = through_B @ A
        gains = np.linalg.solve(system.R + through_B @ B, cross)
        following = system.Q + A.swapaxes(1, 2) @ ahead @ A - cross.swapaxes(1, 2) @ gains
        following = (following + following.swapaxes(1, 2)) / 2
        if abs(following - P).max() <= _TOLERANCE * abs(following).max():
            return np.asarray(following)
        P = following


def cases(full: bool) -> list[tuple[str, JumpSystem]]:
    return [
        ("lightly damped", lightly_damped(30, 30)),
        ("lightly damped", lightly_damped(2, 200 if full else 60)),
        ("settles quickly", random_system(modes=30, states=30, inputs=6, seed=0)),
    ]


def _rivals(system: JumpSystem) -> tuple[Work, Work]:
    def ours() -> int:
        solve(system.replace())  # This copy has no stored solution.
        return 1

    def plain() -> int:
        value_iteration(system)
        return 1

    return ours, plain


def speed_table(chosen: list[tuple[str, JumpSystem]], seconds: float) -> Iterator[list[str]]:
    yield ["system", "modes", "states", "seconds", "value iteration", "× value iteration"]
    for name, system in chosen:
        ours, plain = seconds_each(*_rivals(system), seconds=seconds)
        sizes = map(str, (system.n_modes, system.n_states))
        yield [name, *sizes, *map(short_number, (ours, plain, plain / ours))]

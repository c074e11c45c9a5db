"""The sections of `mjls solve`. Each prints one controller, and returns the values it printed."""

from __future__ import annotations

import numpy as np

import mjls_gym
from mjls_bench.cli.controllers import show_gains, show_stability, value_matrices
from mjls_bench.cli.output import Results, show
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.theory.reference import Reference


def show_zero_gain(system: JumpSystem) -> Results:
    gains = np.zeros(system.gains_shape)
    print("\nZero gain")
    return _show_loop(system, gains, mjls_gym.cost(system, gains))


def show_optimum(system: JumpSystem) -> Results:
    optimum = mjls_gym.solve(system)
    print("\nThe optimum, u = -K x")
    results = _show_loop(system, optimum.gains, optimum.cost)
    show("Riccati residual", f"{optimum.residual:.1e}")
    show_gains(optimum.gains)
    return results | {"residual": optimum.residual, "gains": optimum.gains, "P": optimum.P}


def show_constrained(system: JumpSystem, reference: Reference) -> Results:
    constraint, best = reference
    print(f"\nThe best {constraint} gains found, a local optimum")
    results = {"constraint": constraint} | _show_loop(system, best.gains, best.cost)
    show_gains(best.gains)
    return results | {"gains": best.gains, "P": value_matrices(system, best.gains)}


def _show_loop(system: JumpSystem, gains: Array, cost: float) -> Results:
    stability = show_stability(system, gains)
    show("cost", f"{cost:.11g}")
    return {"cost": cost} | stability

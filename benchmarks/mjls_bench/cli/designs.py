"""The sections of `mjls solve`. Each prints one controller, and returns the values it printed."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

import numpy as np

import mjls_gym
from mjls_bench.cli.controllers import show_average_cost, show_gains, show_stability, value_matrices
from mjls_bench.cli.output import Results, show
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.exogenous import lasting_signal
from mjls_gym.theory.numerics.moments import MomentOperator
from mjls_gym.theory.reference import Reference


def show_zero_gain(system: JumpSystem) -> Results:
    gains = np.zeros(system.gains_shape)
    print("\nZero gain")
    return _show_loop(system, gains, mjls_gym.cost(system, gains))


def show_optimum(system: JumpSystem) -> Results:
    optimum = mjls_gym.solve(system)
    late = "" if system.fully_observed else ", with K of the reported mode, the previous one"
    print(f"\nThe optimum, u = -K x{late}")
    results = _show_loop(system, optimum.gains, optimum.cost)
    show("Riccati residual", f"{optimum.residual:.1e}")
    show_gains(optimum.gains)
    results["reference"] = optimum.reference
    return results | {"residual": optimum.residual, "gains": optimum.gains, "P": optimum.P}


def show_constrained(system: JumpSystem, reference: Reference) -> Results:
    constraint, best = reference
    print(f"\nThe best {constraint} gains found, a local optimum")
    results = {"constraint": constraint} | _show_loop(system, best.gains, best.cost)
    show_gains(best.gains)
    return results | {"gains": best.gains, "P": value_matrices(system, best.gains)}


def show_finite(system: JumpSystem, horizon: int, terminal: Any) -> Results:
    best = mjls_gym.solve_finite(system, horizon, terminal)
    print(f"\nThe optimum over {horizon:,} step{'s' * (horizon > 1)}, u = -K x")
    show("cost", f"{best.cost:.11g}")
    if system.gain_mask is not None:
        show("mask", "the system's gain mask is not applied")
    for step in sorted({0, horizon - 1}):
        print(f"At step {step}")
        show_gains(best.gains[step])
    # The loop changes with time and ends, so it has no spectral radius.
    return {"horizon": horizon, "spectral_radius": None} | asdict(best)


def _show_loop(system: JumpSystem, gains: Array, cost: float) -> Results:
    results = {"cost": cost} | show_stability(system, gains)
    if system.fully_observed and not results["mean_square_stable"]:
        loop = MomentOperator.of_feedback(system.A, system.B, gains, system.transition)
        if (signal := lasting_signal(loop)) and signal.others.upper < 1:
            names = ", ".join(f"x{state}" for state in signal.states)
            stable = f"stable, of radius {signal.others.value:.6g}"
            show("", f"apart from {names}, which no input can move, the loop is {stable}")
    if math.isinf(cost) and results["mean_square_stable"]:
        return results | show_average_cost(system, gains)
    show("cost", f"{cost:.11g}" if math.isfinite(cost) else "infinite")
    return results

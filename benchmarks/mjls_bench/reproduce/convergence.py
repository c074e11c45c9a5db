"""The exact iterations on the small example, against the bound of Theorem 1."""

from __future__ import annotations

import sys

import numpy as np

import mjls_gym
from mjls_bench.reporting.text import short_number
from mjls_bench.reproduce import paper
from mjls_bench.reproduce.experiment import COLOURS, Findings, Setup, new_axes
from mjls_gym.advice import argument
from mjls_gym.theory.iterations import Method, convergence_rate, iterate, step_bound

# Below this error in percent, a difference of costs is round-off.
_ROUND_OFF = 1e-11


def run(setup: Setup) -> Findings:
    if setup.repeats is not None or setup.dtype != "float64":
        name = "dtype" if setup.repeats is None else "repeats"
        given = argument(name, getattr(setup, name))
        raise ValueError(f"convergence samples nothing: leave out {given}.")
    print("Nothing is sampled: expect a few seconds.", file=sys.stderr)
    last, system = 2000 if setup.full else 200, paper.EXAMPLES["small"].system
    optimum, step = mjls_gym.solve(system).cost, step_bound(system)
    methods: dict[str, tuple[Method, float]] = {
        "natural gradient": ("natural", step),
        "plain gradient": ("gradient", step),
        "Gauss-Newton": ("gauss-newton", 0.5),
    }
    errors = {
        name: 100 * (iterate(system, method, step_size=size, iterations=last).costs / optimum - 1)
        for name, (method, size) in methods.items()
    }
    iterations = np.arange(last + 1)
    bound = errors["natural gradient"][0] * convergence_rate(system, step) ** iterations

    title = "Exact iterations on the small example"
    figure, axes = new_axes(title, "relative error (%)")
    for colour, (name, values) in zip(COLOURS, errors.items(), strict=False):
        label = f"{name}, step {methods[name][1]:.3g}"
        axes.plot(iterations, values.clip(_ROUND_OFF / 10), color=colour, label=label)
    axes.plot(
        iterations, bound, "k--", linewidth=1, label="Theorem 1's bound on the natural gradient"
    )
    axes.set_ylim(bottom=_ROUND_OFF)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)

    errors["Theorem 1's bound"] = bound
    table = [["error % at iteration", *errors]]
    for n in sorted({0, 1, 5, 20, 100, last}):
        cells = [short_number(e[n]) if e[n] > _ROUND_OFF else "round-off" for e in errors.values()]
        table.append([str(n), *cells])
    records = [
        {"method": name, "iteration": n, "error_percent": float(error)}
        for name, values in errors.items()
        for n, error in enumerate(values)
    ]
    return Findings(f"convergence-{last}-iterations", title, table, records, figure)

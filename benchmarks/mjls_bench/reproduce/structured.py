"""The structured controller, which sees only the first state."""

from __future__ import annotations

import numpy as np

import mjls_gym
from mjls_bench.reproduce import paper
from mjls_bench.reproduce.experiment import (
    COLOURS,
    Findings,
    Setup,
    draw_repeats,
    new_axes,
    with_start,
)

_BATCH_SIZE = 5000


def run(setup: Setup) -> Findings:
    repeats = setup.repeats or (100 if setup.full else 10)
    jobs = [setup.training("structured", _BATCH_SIZE, seed) for seed in range(repeats)]
    setup.announce(jobs)
    results = setup.run(jobs)

    system = paper.EXAMPLES["structured"].system
    optimum, best = mjls_gym.solve(system), mjls_gym.solve_structured(system).cost
    zero = mjls_gym.cost(system, np.zeros_like(optimum.gains))
    projected = mjls_gym.cost(system, optimum.gains * np.asarray(system.gain_mask))
    costs = with_start(zero, [result["costs"] for result in results])
    final = costs[:, -1]
    learned = f"{final.mean():.4f} ({final.min():.4f} to {final.max():.4f})"
    table = [
        ["controller", "our cost", "published"],
        ["unstructured optimum", f"{optimum.cost:.4f}", "2.5704"],
        ["zero gain", f"{zero:.4f}", "8.4861"],
        ["optimum projected on the mask", f"{projected:.4f}", "13.3227"],
        [f"projected gradient, {paper.ITERATIONS} iterations", learned, "6.2226"],
        ["best masked gains found (a local optimum)", f"{best:.4f}", "–"],
    ]
    title = f"Structured example: mean and range of {repeats} repeats"
    figure, axes = new_axes(title, "cost", yscale="linear")
    iterations = np.arange(paper.ITERATIONS + 1)
    records = draw_repeats(axes, iterations, costs, _BATCH_SIZE, "cost", color=COLOURS[0])
    axes.plot(paper.ITERATIONS, 6.2226, "o", color=COLOURS[1], label="published")
    axes.axhline(best, color="k", linestyle="--", linewidth=1, label="best masked gains found")
    axes.legend(frameon=False)
    return Findings(f"structured-{repeats}-repeats-{setup.dtype}", title, table, records, figure)

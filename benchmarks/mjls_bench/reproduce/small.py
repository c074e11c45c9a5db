"""Figure 1(a): the small example at four batch sizes."""

from __future__ import annotations

import numpy as np

import mjls_gym
from mjls_bench.reporting.text import short_number
from mjls_bench.reproduce import paper
from mjls_bench.reproduce.experiment import (
    COLOURS,
    Findings,
    Setup,
    draw_repeats,
    new_axes,
    with_start,
)
from mjls_gym.theory.iterations import iterate

_BATCH_SIZES = (1000, 2500, 5000, 10_000)
# The paper has a figure and no numbers. The mean final error of six runs of its authors' program,
# by batch size:
_AUTHORS = {2500: "0.0015"}


def run(setup: Setup) -> Findings:
    repeats = setup.repeats or (1000 if setup.full else 10)
    sizes, example = _BATCH_SIZES, paper.EXAMPLES["small"]
    jobs = [setup.training("small", size, seed) for seed in range(repeats) for size in sizes]
    setup.announce(jobs)
    results = setup.run(jobs)

    optimum = mjls_gym.solve(example.system).cost
    exact = iterate(
        example.system,
        "natural",
        step_size=example.step_size,
        iterations=paper.ITERATIONS,
        sigma_decay=paper.SIGMA_DECAY,
    ).costs
    title = f"Small example: mean and range of {repeats} repeats"
    figure, axes = new_axes(title, "relative error (%)")
    table = [["N", "mean error %", "least", "most", "authors' program"]]
    records, iterations = [], np.arange(paper.ITERATIONS + 1)
    for i, size in enumerate(sizes):
        costs = with_start(exact[0], [result["costs"] for result in results[i :: len(sizes)]])
        errors = 100 * (costs / optimum - 1)
        records += draw_repeats(axes, iterations, errors, size, "error_percent", color=COLOURS[i])
        final = errors[:, -1]
        ours = [short_number(value, 2) for value in (final.mean(), final.min(), final.max())]
        table.append([f"{size:,}", *ours, _AUTHORS.get(size, "–")])
    axes.set_ylim(axes.get_ylim())
    axes.plot(iterations, 100 * (exact / optimum - 1), "k--", linewidth=1, label="exact gradients")
    axes.legend(frameon=False)
    return Findings(f"small-{repeats}-repeats-{setup.dtype}", title, table, records, figure)

"""What the experiments share: running their jobs, and showing and writing what they found."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mjls_bench.execution.jobs import Job
from mjls_bench.execution.runner import run_jobs
from mjls_bench.execution.store import Store
from mjls_bench.reporting import figures
from mjls_bench.reporting.text import csv_text, markdown_table
from mjls_bench.reproduce import paper
from mjls_gym.arrays import Array
from mjls_gym.atomic import atomic_write
from mjls_gym.limits import core_limit

# The four of the reports' colours that are easiest to tell apart.
COLOURS = [figures.COLOURS[i] for i in (0, 5, 2, 3)]


@dataclass(frozen=True)
class Setup:
    """Where and how an experiment runs."""

    folder: Path
    full: bool = False
    repeats: int | None = None
    dtype: str = "float64"
    workers: int | None = None
    scheduler: str | None = None

    def training(
        self,
        example: str,
        batch_size: int,
        seed: int,
        *,
        span: tuple[int, int] = (0, paper.ITERATIONS),
        every: int = 1,
        gains: str | None = None,
    ) -> Job:
        """The job that runs a `span` of iterations of `paper.train`."""
        start, stop = span
        settings = {"example": example, "batch_size": batch_size, "dtype": self.dtype}
        revisions = paper.EXAMPLES[example].revisions
        return Job(
            "mjls_bench.reproduce.paper:train",
            settings | {"start": start, "stop": stop, "every": every, "revisions": revisions},
            seed,
            payload=gains,
            label=f"N = {batch_size}, iterations {start + 1} to {stop}",
        )

    def announce(self, jobs: Sequence[Job]) -> None:
        """Say how long the training `jobs` that are not yet stored will take."""
        store = Store(self.folder)
        missing = [job.settings for job in jobs if not store.finished(job)]
        if not missing:
            return
        print("Timing a short trial, which compiles the rollouts the first time.", file=sys.stderr)
        steps = paper.HORIZON * sum(s["batch_size"] * (s["stop"] - s["start"]) for s in missing)
        seconds = steps * paper.seconds_per_step(missing[0]["example"], self.dtype)
        cores = 1 if self.scheduler else min(self.workers or core_limit(), core_limit())
        where = f"{cores} cores" if cores > 1 else "one core like this machine's"
        minutes = max(1, round(seconds / cores / 60))
        print(f"{steps:,} steps to go: expect about {minutes} min on {where}.", file=sys.stderr)

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """The results of `jobs`. Where there are fewer jobs than cores, each gets several."""
        threads = 1 if self.scheduler else max(1, (self.workers or core_limit()) // len(jobs))
        workers = self.workers and max(1, self.workers // threads)
        runs = run_jobs(
            jobs, self.folder, workers=workers, threads=threads, scheduler=self.scheduler
        )
        if failed := [run for run in runs if run.error]:
            raise ChildProcessError(
                f"{len(failed)} of the runs failed, the first with: {failed[0].error}. "
                "The same command tries them again."
            )
        return [run.result for run in runs]


@dataclass(frozen=True)
class Findings:
    """An experiment's outcome. `name` says its size, so that sizes never replace each other."""

    name: str
    title: str
    table: list[list[str]]
    records: list[dict[str, Any]]
    figure: Figure

    def write(self, folder: Path, *, overwrite: bool) -> None:
        """Write the table, the records and the figure, unless they are there already."""
        image = io.BytesIO()
        self.figure.savefig(image, format="png")
        page = f"# {self.title}\n\n{markdown_table(self.table)}\n\n![Figure]({self.name}.png)\n"
        texts = {"md": page.encode(), "csv": csv_text(self.records).encode()}
        contents = texts | {"png": image.getvalue()}
        for suffix, content in contents.items():
            path = folder / f"{self.name}.{suffix}"
            if not (path.is_file() and path.read_bytes() == content):
                with atomic_write(path, overwrite=overwrite) as file:
                    file.write(content)


def new_axes(title: str, ylabel: str, yscale: str = "log") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4.0), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(title=title, xlabel="iteration", ylabel=ylabel, yscale=yscale)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_repeats(
    axes: Axes, iterations: Array, values: Array, batch_size: int, quantity: str, **style: Any
) -> list[dict[str, Any]]:
    """Draw the mean and range of `values` (repeats, iterations), and return them as records."""
    mean, least, most = values.mean(axis=0), values.min(axis=0), values.max(axis=0)
    axes.plot(iterations, mean, label=f"N = {batch_size:,}", **style)
    axes.fill_between(iterations, least, most, color=style["color"], alpha=0.14, linewidth=0)
    names = [f"{statistic}_{quantity}" for statistic in ("mean", "least", "most")]
    return [
        {"batch_size": batch_size, "repeats": len(values), "iteration": int(iteration)}
        | dict(zip(names, map(float, numbers), strict=True))
        for iteration, *numbers in zip(iterations, mean, least, most, strict=True)
    ]


def with_start(start: float, costs: Sequence[Sequence[float]]) -> Array:
    """Each run's costs, after that of zero gain."""
    return np.array([[start, *run] for run in costs])

"""Stored runs, grouped into the rows of a report. Runs with other settings never share a row."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from mjls_bench.checkpoints import checkpoint_steps
from mjls_bench.intervals import bootstrap_interval, interquartile_mean
from mjls_bench.jobs import Run, digest, to_json
from mjls_bench.text import short_count
from mjls_gym.arrays import Array


class Row:
    """One agent on one environment, over seeds. Arrays are (seeds, checkpoints)."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.runs = sorted(runs, key=lambda run: run.job.seed)
        job = self.runs[-1].job
        self.settings, self.tags = job.settings, job.tags
        self.name: str = self.tags["agent"]
        self.budget: int = self.settings["steps"]
        self.steps = checkpoint_steps(self.budget)
        self.constrained = self.tags["constrained_cost"] is not None
        self.gaps = self.column("gap_percent", missing=math.inf)

    @property
    def label(self) -> str:
        budget = f" ({short_count(self.budget)})" if self.tags["own_budget"] else ""
        return self.name + budget + (" †" if self.constrained else "")

    def column(self, key: str, missing: float = math.nan) -> Array:
        """A field of each checkpoint. A failed run has none, and a diverged one has no gap."""
        table = np.full((len(self.runs), len(self.steps)), missing)
        for values, run in zip(table, self.runs, strict=True):
            for index, point in enumerate(() if run.error else run.result["checkpoints"]):
                values[index] = missing if point[key] is None else point[key]
        return table

    def median(self, key: str) -> Array:
        """Of a field, over the runs that did not fail."""
        values = self.column(key)[[not run.error for run in self.runs]]
        return np.median(values, axis=0) if len(values) else np.full(len(self.steps), math.nan)

    @cached_property
    def gap(self) -> Array:
        return interquartile_mean(self.gaps)

    @cached_property
    def interval(self) -> tuple[Array, Array]:
        return bootstrap_interval(self.gaps)

    @property
    def diverged(self) -> int:
        return int(np.isinf(self.gaps[:, -1]).sum())

    def fewest_steps(self) -> int:
        """The fewest steps that a run has used, of those that neither failed nor stopped."""
        results = (run.result for run in self.runs if not run.error)
        used = (each["checkpoints"][-1]["steps_used"] for each in results if not each["stopped"])
        return min(used, default=self.budget)

    def steps_to(self, percent: float) -> int | None:
        """The first checkpoint from which the gap stays at or below `percent`."""
        stays = np.maximum.accumulate(self.gap[::-1])[::-1] <= percent
        return self.steps[int(stays.argmax())] if stays.any() else None

    def reasons(self) -> list[tuple[str, int, str]]:
        """For the runs that failed and those that stopped: that word, how many, and why."""
        found = {
            "failed": Counter(run.error for run in self.runs if run.error),
            "stopped": Counter(
                run.result["stopped"] for run in self.runs if run.result and run.result["stopped"]
            ),
        }
        return [
            (outcome, counts.total(), counts.most_common(1)[0][0])
            for outcome, counts in found.items()
            if counts
        ]


def group(runs: Iterable[Run]) -> dict[str, list[Row]]:
    """The rows of each environment, by its name, in the order of the sweep."""
    rows = [Row(same) for same in _split(runs, lambda run: run.job.settings)]
    rows.sort(key=lambda row: (row.tags["order"], row.name, row.budget))
    sections = _split(rows, lambda row: row.settings["environment"])
    names = Counter(section[0].tags["environment"] for section in sections)
    grouped = {}
    for section in sections:
        for namesakes in _split(section, lambda row: row.name):
            _tell_apart(namesakes)
        name = section[0].tags["environment"]
        if names[name] > 1:
            name += f" [{digest(to_json(section[0].settings['environment']).encode())[:6]}]"
        grouped[name] = section
    return grouped


def _split(items: Iterable[Any], key: Callable[[Any], object]) -> list[list[Any]]:
    parts = defaultdict(list)
    for item in items:
        parts[to_json(key(item), sort_keys=True)].append(item)
    return list(parts.values())


def _tell_apart(rows: list[Row]) -> None:
    """Add to the names of these rows the settings in which they differ."""
    flat = [
        row.settings["agent"] | row.settings["agent"]["settings"] | row.settings for row in rows
    ]
    keys = sorted(set().union(*flat) - {"agent", "settings", "environment"})
    differing = [key for key in keys if any(each.get(key) != flat[0].get(key) for each in flat)]
    for row, settings in zip(rows, flat, strict=True):
        if differing:
            words = (f"{key}={settings.get(key, 'default')!s:.24}" for key in differing)
            row.name += f" [{', '.join(words)}]"

"""Scoring agents on the suite, beside the published ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from mjls_bench.names import split_names, suggestion
from mjls_bench.reporting.scorecard import Scorecard
from mjls_bench.reporting.scores import Score
from mjls_bench.sweeps import entries
from mjls_bench.sweeps.suite.published import Published
from mjls_bench.sweeps.suite.tasks import QUICK_SEEDS, SEEDS, TASKS, VERSION
from mjls_bench.sweeps.sweep import Sweep
from mjls_gym.atomic import StrPath

DEFAULT_FOLDER = Path("results", f"suite-v{VERSION}")


class Suite:
    """Version 1 of the suite: ten fixed tasks, each with one difficulty and its own budget.

    Creating it checks the agents, as a `Sweep` does. `run` does the training.

    Args:
        agents: As for `Sweep`, but without `steps`. With none, the published results stand alone.
        quick: Give each task 50,000 steps, and compare with published runs of that budget.
        tasks: The names of some tasks, to run those alone. By default all: basic, noise, size,
            unstable, slow, rare, mask, delayed, hidden and outputs.
        seeds: How many, counting from 0, or the seeds themselves. By default 5, or 2 if `quick`.

    Raises:
        ValueError: If a name or a setting is wrong, or an agent has its own `steps`.
        ImportError: If an agent's module or the `sb3` extra is missing.

    Example:
        >>> from mjls_bench import Suite
        >>> mine = {"agent": "npg", "name": "npg with GAE", "settings": {"advantage": "gae"}}
        >>> suite = Suite([mine], quick=True, tasks=["basic", "noise"])
    """

    def __init__(
        self,
        agents: Sequence[str | Mapping[str, Any]] = (),
        *,
        quick: bool = False,
        tasks: Sequence[str] | None = None,
        seeds: int | Sequence[int] | None = None,
    ) -> None:
        self._quick = bool(quick)
        self._budgets = {name: TASKS[name].budget(self._quick) for name in _chosen_tasks(tasks)}
        self._published = Published.load()
        seeds = entries.as_seeds((QUICK_SEEDS if quick else SEEDS) if seeds is None else seeds)
        self._sweep = None
        if agents:
            tables = entries.as_tables("agents", agents, "agent")
            for table in tables:
                if "steps" in table:
                    name = entries.agent_name(table)
                    raise ValueError(f"The suite's budgets are fixed: leave out {name}'s steps.")
            self._sweep = Sweep(
                environments=[
                    {"name": name, "env": TASKS[name].env, "settings": TASKS[name].settings}
                    for name in self._budgets
                ],
                agents=[table | {"steps": self._budgets} for table in tables],
                seeds=seeds,
                episodes={name: TASKS[name].episodes for name in self._budgets},
            )

    @staticmethod
    def make(task: str, **keywords: Any) -> gym.Env[Any, Any]:
        """The environment of one task, to develop an agent on.

        Args:
            task: Its name.
            **keywords: Further keywords of `gym.make`, such as `observation`.

        Returns:
            The environment, as an agent's factory gets it.

        Raises:
            ValueError: If there is no such task, or a keyword is wrong.

        Example:
            >>> from mjls_bench import Suite
            >>> Suite.make("size").action_space.shape
            (4,)
        """
        _check_task(task)
        return TASKS[task].open(**keywords).env

    def run(
        self,
        folder: StrPath | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = True,
    ) -> Scorecard:
        """Do the runs that `folder` lacks, and store each as it finishes.

        Args:
            folder: Where runs are stored, by default results/suite-v1. `Report.load` gives their
                learning curves.
            workers, scheduler, progress: As for `Sweep.run`.

        Returns:
            The scorecard. A run that raises or crashes is among its `failures`.

        Raises:
            ValueError, OSError: As `Sweep.run` does.

        Example:
            >>> import tempfile
            >>> from mjls_bench import Suite
            >>> suite = Suite(["lspi"], quick=True, tasks=["basic"], seeds=1)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     scorecard = suite.run(folder, progress=False)
            >>> scorecard.records()[0]["gap_percent"] < 0.01
            True
        """
        references, yours = self._published.references, []
        if self._sweep is not None:
            folder = DEFAULT_FOLDER if folder is None else folder
            report = self._sweep.run(
                folder, workers=workers, scheduler=scheduler, progress=progress
            )
            sections = report._sections.items()
            yours = [Score.of(row, references[task]) for task, rows in sections for row in rows]
        return Scorecard(
            version=VERSION,
            quick=self._quick,
            budgets=self._budgets,
            references=references,
            yours=yours,
            published=[s for s in self._published.scores if s.steps == self._budgets.get(s.task)],
        )


def _chosen_tasks(names: Sequence[str] | None) -> list[str]:
    """In the suite's own order."""
    if names is None:
        return list(TASKS)
    wanted = split_names([names] if isinstance(names, str) else map(str, names))
    if not wanted:
        raise ValueError(f"tasks needs at least one of {', '.join(TASKS)}.")
    for name in wanted:
        _check_task(name)
    return [name for name in TASKS if name in wanted]


def _check_task(name: str) -> None:
    if name not in TASKS:
        raise ValueError(
            f"The suite has no task {name!r}.{suggestion(str(name), TASKS)} "
            f"Its tasks are {', '.join(TASKS)}."
        )

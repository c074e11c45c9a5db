"""A sweep: every agent on every environment, for each seed."""

from __future__ import annotations

import json
import tomllib
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from mjls_bench.agents import Agent, find_agent, nearest, split_names
from mjls_bench.jobs import Job
from mjls_bench.planning import Problem, import_from, plan
from mjls_bench.report import Report
from mjls_bench.runner import run_jobs
from mjls_gym.arrays import count
from mjls_gym.atomic import StrPath
from mjls_gym.files.errors import too_new
from mjls_gym.files.formats.text import is_unicode, read_text

VERSION = 1

_SEED_LIMIT = 2**31


@dataclass(frozen=True)
class _Entry:
    name: str
    agent: Agent
    budgets: dict[str, int]


class Sweep:
    """Every agent on every environment, for each seed. Mistakes raise here, before any run.

    Args:
        environments: Each an id, the path of a system file, or a dict with that as `env` and
            optionally a `name` and `settings`, the keywords of `gym.make` and `load_system`.
        agents: Each a name, a "module:factory", or a dict with that as `agent` and optionally a
            `name`, `settings` and its own `steps`. Those may be a dict from names of environments
            to budgets: the agent then runs on these alone.
        steps: The budget of environment steps, for agents without their own.
        seeds: How many, counting from 0, or the seeds themselves.
        episodes: How many episodes score a policy that has no gains, at each checkpoint. By
            default 1000, falling to 100 for systems of many states.
        only: The names of the agents to keep. By default, all.
    """

    def __init__(
        self,
        *,
        environments: Sequence[StrPath | Mapping[str, Any]],
        agents: Sequence[str | Mapping[str, Any]],
        steps: int = 100_000,
        seeds: int | Sequence[int] = 5,
        episodes: int | None = None,
        only: Collection[str] | None = None,
    ) -> None:
        self._seeds = _seeds(seeds)
        steps = count("steps", steps)
        episodes = None if episodes is None else count("episodes", episodes, least=2)
        problems = [_problem(table) for table in _tables("environments", environments, "env")]
        names = [problem.name for problem in problems]
        _check_unique("environments", names)
        entries = {row: _entry(table, steps, names) for row, table in _kept(agents, only).items()}
        self._rows: list[Job] = []
        for place, problem in enumerate(problems):
            chosen = {row: each for row, each in entries.items() if problem.name in each.budgets}
            _check_unique(f"agents on {problem.name}", [entry.name for entry in chosen.values()])
            for row, entry in chosen.items():
                job = plan(problem, entry.name, entry.agent, entry.budgets[problem.name], episodes)
                self._rows.append(replace(job, tags=job.tags | {"order": [place, row]}))
        labels: dict[str, str] = {}
        for job in self._rows:
            if (twin := labels.setdefault(job.key, job.label)) != job.label:
                raise ValueError(f"{twin} and {job.label} are the same runs. Remove one.")

    @classmethod
    def load(cls, path: StrPath, **changes: Any) -> Sweep:
        """The sweep in a TOML file, with `changes`. Its keys are the arguments above, but `only`.

        System files and the modules of agents are looked for beside the file.
        """
        path = Path(path)
        try:
            content = tomllib.loads(read_text(path))
            if not (
                json.dumps(content, ensure_ascii=False, default=str).isascii() or is_unicode(path)
            ):
                warnings.warn(
                    f"{path} is not in UTF-8, so names outside ASCII may be misread. "
                    "Save it as UTF-8.",
                    stacklevel=2,
                )
            version = count("version", content.pop("version", VERSION))
            if version > VERSION:
                raise too_new(version, VERSION)
            _check_keys("the sweep", content, ("steps", "seeds", "episodes"), _LISTS)
            content["environments"] = [
                _beside(path, table)
                for table in _tables("environments", content["environments"], "env")
            ]
            kept = _kept((content | changes)["agents"], changes.get("only")).values()
            # Whoever shortens a sweep must not get the long one in silence.
            if "steps" in changes and all("steps" in table for table in kept):
                raise ValueError(
                    "each agent has its own steps, so the steps given (--steps) would change "
                    "nothing. Edit those in a copy of the file."
                )
            import_from(path.parent, [table["agent"] for table in kept])
            return cls(**(content | changes))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: {error}") from error

    def run(
        self,
        folder: StrPath,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = True,
    ) -> Report:
        """Do the runs that `folder` lacks, seed by seed, and return the report on this sweep.

        Args:
            folder: Where runs are stored.
            workers: Local processes, one thread each. By default one for each core.
            scheduler: The address of a Dask scheduler, to use its workers instead.
            progress: Show progress and failures on standard error.
        """
        jobs = [replace(row, seed=seed) for seed in self._seeds for row in self._rows]
        return Report(
            run_jobs(jobs, folder, workers=workers, scheduler=scheduler, progress=progress)
        )


_LISTS = ("environments", "agents")
_OPTIONAL = {"env": ("name", "settings"), "agent": ("name", "settings", "steps")}
_KINDS: dict[str, tuple[Any, str]] = {
    "env": (str | PathLike, "an id or a path"),
    "agent": (str, 'a name or "module:factory"'),
    "name": (str, "text"),
    "settings": (Mapping, "a table"),
}


def _tables(where: str, items: object, main: str) -> list[dict[str, Any]]:
    """`items` as checked tables. An item that is no table stands for its `main` key."""
    if not isinstance(items, list | tuple) or not items:
        raise ValueError(f"{where} must be a list with at least one entry, got {items!r:.60}.")
    tables = [dict(item) if isinstance(item, Mapping) else {main: item} for item in items]
    for number, table in enumerate(tables, start=1):
        _check_keys(f"entry {number} of {where}", table, _OPTIONAL[main], [main])
        for key in table.keys() & _KINDS.keys():
            kind, meaning = _KINDS[key]
            if not isinstance(table[key], kind):
                raise ValueError(
                    f"entry {number} of {where}: {key} must be {meaning}, got {table[key]!r:.60}."
                )
    return tables


def _check_keys(
    where: str, table: Mapping[str, Any], optional: Sequence[str], needed: Sequence[str]
) -> None:
    known = [*needed, *optional]
    for key in table:
        if key not in known:
            raise ValueError(
                f"{where} has the unknown key {key!r}.{nearest(key, known)} "
                f"Its keys are {', '.join(known)}."
            )
    for key in needed:
        if key not in table:
            raise ValueError(f"{where} lacks the key {key!r}.")


def _check_names(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in map(str, names):
        if name not in known:
            raise ValueError(
                f"The sweep has no {kind} named {name!r}.{nearest(name, known)} "
                f"It has {', '.join(map(repr, known))}."
            )


def _check_unique(where: str, names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two {where} are called {name!r}. Remove one, or give it a name.")


def _kept(agents: object, only: Collection[str] | None) -> dict[int, dict[str, Any]]:
    """The tables of the agents that `only` names, by their place in the list."""
    tables = _tables("agents", agents, "agent")
    known = [_agent_name(table) for table in tables]
    wanted = split_names(only or (), known) or known
    _check_names("agent", wanted, known)
    return {row: table for row, table in enumerate(tables) if known[row] in wanted}


def _seeds(seeds: object) -> list[int]:
    if not isinstance(seeds, list | tuple | range):
        if (number := count("seeds", seeds)) > 1_000_000:
            raise ValueError(f"seeds is how many to run, not {number}. Name one seed in a list.")
        return list(range(number))
    found = [count("Each seed", seed, least=0) for seed in seeds]
    if not found or len(set(found)) < len(found) or max(found) >= _SEED_LIMIT:
        raise ValueError(f"seeds must be a count, or distinct seeds below 2³¹, got {seeds!r:.60}.")
    return found


def _environment_name(table: Mapping[str, Any]) -> str:
    settings = (f"{key}={value!s:.20}" for key, value in table.get("settings", {}).items())
    return table.get("name") or ", ".join([fspath(table["env"]), *settings])


def _beside(sweep: Path, table: dict[str, Any]) -> dict[str, Any]:
    if not Path(table["env"]).suffix:
        return table
    return table | {"env": sweep.parent / table["env"], "name": _environment_name(table)}


def _problem(table: Mapping[str, Any]) -> Problem:
    return Problem(_environment_name(table), table["env"], table.get("settings", {}))


def _agent_name(table: Mapping[str, Any]) -> str:
    return str(table.get("name") or table["agent"])


def _entry(table: Mapping[str, Any], steps: int, environments: Sequence[str]) -> _Entry:
    name = _agent_name(table)
    agent = find_agent(table["agent"], table.get("settings"))
    own = table.get("steps", agent.steps or steps)
    budgets = own if isinstance(own, Mapping) and own else dict.fromkeys(environments, own)
    _check_names("environment", budgets, environments)
    return _Entry(name, agent, {key: count(f"{name}: steps", n) for key, n in budgets.items()})

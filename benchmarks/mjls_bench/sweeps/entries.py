"""The entries of a sweep as a user writes them: their keys, types and names, and the seeds."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from os import PathLike, fspath
from typing import Any

from mjls_bench.names import split_names, suggestion
from mjls_gym.arrays import count

# An entry is a table with one of these main keys, and any of the optional keys that go with it.
_OPTIONAL_KEYS = {"env": ("name", "settings"), "agent": ("name", "settings", "steps")}
# The type of each key's value, and how a message describes it.
_TYPES: dict[str, tuple[Any, str]] = {
    "env": (str | PathLike, "an id or a path"),
    "agent": (str, 'a name or "module:factory"'),
    "name": (str, "text"),
    "settings": (Mapping, "a table"),
}
# Libraries take 32-bit seeds, and a vector environment adds the index of each copy to its seed.
_SEED_LIMIT = 2**31
# Ten times the paper's repeats. A larger count is surely meant as one seed.
MOST_SEEDS = 10_000


def as_tables(where: str, items: object, main: str) -> list[dict[str, Any]]:
    """`items` as checked tables. An item that is no table stands for its `main` key."""
    if not isinstance(items, list | tuple) or not items:
        raise ValueError(f"{where} must be a list with at least one entry, got {items!r:.60}.")
    tables = [dict(item) if isinstance(item, Mapping) else {main: item} for item in items]
    for number, table in enumerate(tables, start=1):
        check_keys(f"entry {number} of {where}", table, _OPTIONAL_KEYS[main], [main])
        for key in table.keys() & _TYPES.keys():
            kind, meaning = _TYPES[key]
            if not isinstance(table[key], kind):
                raise ValueError(
                    f"entry {number} of {where}: {key} must be {meaning}, got {table[key]!r:.60}."
                )
    return tables


def check_keys(
    where: str, table: Mapping[str, Any], optional: Sequence[str], needed: Sequence[str]
) -> None:
    known = [*needed, *optional]
    for key in table:
        if key not in known:
            raise ValueError(
                f"{where} has the unknown key {key!r}.{suggestion(key, known)} "
                f"Its keys are {', '.join(known)}."
            )
    for key in needed:
        if key not in table:
            raise ValueError(f"{where} lacks the key {key!r}.")


def check_names(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in map(str, names):
        if name not in known:
            raise ValueError(
                f"The sweep has no {kind} named {name!r}.{suggestion(name, known)} "
                f"It has {', '.join(map(repr, known))}."
            )


def check_unique(where: str, names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two {where} are called {name!r}. Remove one, or give it a name.")


def chosen_agents(agents: object, only: Collection[str] | None) -> dict[int, dict[str, Any]]:
    """The tables of the agents that `only` names, by their place in the list."""
    tables = as_tables("agents", agents, "agent")
    known = [agent_name(table) for table in tables]
    wanted = split_names(only or (), known) or known
    check_names("agent", wanted, known)
    return {row: table for row, table in enumerate(tables) if known[row] in wanted}


def as_seeds(seeds: object) -> list[int]:
    if not isinstance(seeds, list | tuple | range):
        seeds = range(count("seeds", seeds))
    if seeds[MOST_SEEDS:]:
        raise ValueError(
            f"seeds is how many to run, and the most is {MOST_SEEDS:,}. To run one seed of a large "
            "number, name it in a list; on the command line, put a comma after it."
        )
    found = [count("Each seed", seed, least=0) for seed in seeds]
    if not found or len(set(found)) < len(found) or max(found) >= _SEED_LIMIT:
        raise ValueError(f"seeds must be a count, or distinct seeds below 2³¹, got {seeds!r:.60}.")
    return found


def environment_name(table: Mapping[str, Any]) -> str:
    settings = (f"{key}={value!s:.20}" for key, value in table.get("settings", {}).items())
    return table.get("name") or ", ".join([fspath(table["env"]), *settings])


def agent_name(table: Mapping[str, Any]) -> str:
    return str(table.get("name") or table["agent"])

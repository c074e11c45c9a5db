"""Logged runs in CSV files: which rows are steps of the plant, and what each holds."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.atomic import StrPath
from mjls_gym.files.logs import columns
from mjls_gym.files.logs.table import LogTable, read_table

# Rows are one step apart if their interval is nearer to one period than to none or two.
_SAME_STEP = 0.5
# Sampling is irregular if this share of the steps is off the period by this share.
_IRREGULAR = 0.2
_MOST_MODES = 1000
# Sums of squares of larger values would overflow.
_LARGEST = 1e100


class Log(NamedTuple):
    """The rows of a log, sorted by episode.

    Attributes:
        states, inputs: (rows, states) and (rows, inputs), with NaN where a value is missing.
        costs: (rows,), if the log has them.
        modes: (rows,), if the log has them: indices of `mode_names`, and -1 where one is missing.
        lines: (rows,), the line of each row in the file.
        steps: The rows from which the next row is one step of the plant.
        starts: The indices of the `steps` that begin an episode.
        columns: The headers that serve in each role.
        notes, cautions: Sentences on how it was read. A caution calls for a warning.
    """

    states: Array
    inputs: Array
    costs: Array | None
    modes: Array | None
    mode_names: list[str]
    lines: Array
    steps: Array
    starts: Array
    columns: dict[str, list[str]]
    notes: list[str]
    cautions: list[str]


def read_log(path: StrPath, named: columns.Named, encoding: str | None = None) -> Log:
    """Read a log. `named` gives the headers of the roles that are not to be searched for."""
    table = read_table(Path(path), named, encoding)
    names = {role: [table.header[c] for c in found] for role, found in table.roles.items()}
    notes, cautions = _ignored_columns(table, named)
    values = {role: [table.values.pop(c) for c in found] for role, found in table.roles.items()}
    episodes = values["episode"][0] if values["episode"] else np.zeros(len(table.lines), np.int8)
    order = _order(episodes, values["time"])
    episodes, lines = episodes[order], table.lines[order]
    states, inputs = (np.column_stack(values.pop(role))[order] for role in ("states", "inputs"))
    has_state = np.asarray((abs(states) < _LARGEST).all(axis=1))
    complete = has_state & (abs(inputs) < _LARGEST).all(axis=1) & (episodes >= 0)
    modes = None
    mode_names: list[str] = []
    if values["mode"]:
        modes, mode_names = _modes(table, values["mode"][0][order])
        complete &= modes >= 0

    follows = episodes[1:] == episodes[:-1]
    begins = np.append(True, ~follows)
    if values["time"]:
        intervals = _intervals(values["time"][0][order], follows)
        period = _period(intervals[follows], names["time"][0])
        begins[1:] |= intervals < 0
        deviations = abs(intervals / period - 1)
        gaps = follows & (deviations >= _SAME_STEP)
        complete[:-1] &= np.isfinite(intervals) | ~follows
        follows &= ~gaps
        left_out = f" Gaps and restarts, which are not steps: {gaps.sum():,}." * bool(gaps.any())
        notes.append(f"The period is {period:.6g}, in the column {names['time'][0]!r}.{left_out}")
        if (deviations > _IRREGULAR)[follows].mean() > _IRREGULAR:
            cautions.append(f"The sampling is irregular, but each step is taken as {period:.6g}.")
    else:
        notes.append("There is no time column, so rows are taken to be one step apart.")
    usable = follows & complete[:-1] & has_state[1:]
    if (lost := follows & ~usable).any():
        line = lines[np.argmax(lost) + complete[np.argmax(lost)]]
        notes.append(f"Steps left out for a missing value: {lost.sum():,}, first on line {line}.")
    if not usable.any():
        headers, both = names["states"] + names["inputs"], np.hstack([states, inputs])
        for column in np.flatnonzero(np.isnan(both).all(axis=0)):
            raise ValueError(f"the column {headers[column]!r} has no numbers.")
        raise ValueError("no two rows in succession hold a state, an input and the next state.")
    steps = np.flatnonzero(usable)
    costs = values["cost"][0][order] if values["cost"] else None
    if costs is not None and columns.key(names["cost"][0]).startswith("reward"):
        costs = -costs
    starts = np.flatnonzero(begins[steps])
    return Log(
        states, inputs, costs, modes, mode_names, lines, steps, starts, names, notes, cautions
    )


def _ignored_columns(table: LogTable, named: columns.Named) -> tuple[list[str], list[str]]:
    """A note on the columns without a role, and a caution if one of them may be needed."""
    used = {column for found in table.roles.values() for column in found}
    ignored = [name for column, name in enumerate(table.header) if name and column not in used]
    if not ignored:
        return [], []
    cautions = []
    for role in ("states", "inputs"):
        keys = [columns.key(table.header[column]) for column in table.roles[role]]
        stem = keys[0].rstrip("0123456789")
        # Beside a lone x, any column may be a state, such as y or v. Beside x1, so may x_speed.
        prefix = "" if keys == ["x"] else rf"{re.escape(stem)}(\b|[\d_]|dot)"
        similar = [name for name in ignored if re.match(prefix, name, re.IGNORECASE)]
        if similar and named.get(role) is None:
            cautions.append(
                f"The {role} are taken to be {columns.listed(keys)}, without "
                f"{columns.listed(similar)}. To decide, give {argument(role, 'NAME,NAME')}."
            )
    return [f"Columns that are ignored: {columns.listed(ignored)}."], cautions


def _order(episodes: Array, time: list[Array]) -> Array | slice:
    """Episodes that were logged side by side are parted, and a log with its newest first turned."""
    order: Array | slice = slice(None)
    # If the label changes seldom, one that comes back is a new episode, and rows stay in place.
    if (episodes[1:] != episodes[:-1]).mean() > 0.5 if len(episodes) > 1 else False:
        order = np.argsort(episodes, kind="stable")
    if time:
        intervals = _intervals(time[0][order], np.diff(episodes[order]) == 0)
        if (intervals < 0).sum() > 4 * (intervals > 0).sum():
            return np.arange(len(episodes))[order][::-1]
    return order


def _intervals(times: Array, follows: Array) -> Array:
    """The time from each row to the next of its episode. Dates are read in their likelier order."""
    readings = np.diff(times.reshape(len(times), -1), axis=0).T
    readings[:, ~follows] = np.nan
    return np.asarray(min(readings, key=lambda each: (np.isnan(each).sum(), np.nansum(abs(each)))))


def _period(intervals: Array, name: str) -> float:
    forward = intervals[intervals > 0]
    if len(forward) and len(forward) > (intervals <= 0).sum():
        # The lower quartile is a single period even if most rows are followed by a gap.
        single = forward[forward < (1 + _SAME_STEP) * np.quantile(forward, 0.25, method="lower")]
        period = float(np.median(single))
        if (abs(intervals / period - 1) < _SAME_STEP).mean() > 0.4:
            return period
    raise ValueError(
        f"the time in the column {name!r} does not advance by one period from row to row. Sort the "
        f"rows by time, or name the column of the episode with {argument('episode', 'NAME')}. If "
        f"the rows are one step apart as they stand, give {argument('time', '')}."
    )


def _modes(table: LogTable, codes: Array) -> tuple[Array, list[str]]:
    """The modes numbered in the order of their names: numbers by value, then words."""
    (column,) = table.roles["mode"]
    labels = table.labels[column]
    if not 0 < len(labels.names) <= _MOST_MODES:
        raise ValueError(
            f"the column {table.header[column]!r} has {len(labels.names):,} different values, "
            f"so it is not a mode. Name another with {argument('mode', 'NAME')}, or none with "
            f"{argument('mode', '')}."
        )

    def natural(value: float | str) -> tuple[float, str]:
        if isinstance(value, float):
            return value, ""
        return np.inf, re.sub(r"\d+", lambda digits: digits[0].zfill(9), value)

    ranked = [labels.values[value] for value in sorted(labels.values, key=natural)]
    numbers = np.append(np.argsort(ranked), -1).astype(np.int32)
    return numbers[codes], [labels.names[code] for code in ranked]

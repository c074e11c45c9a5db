"""A log's file as columns of values. It is read in blocks, since a log may be very long."""

from __future__ import annotations

import csv
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.files import limits
from mjls_gym.files.logs import cells, columns

MAX_LOG_BYTES = 4 * 2**30
"""Fitting takes about three times a log's size in memory."""

_SEPARATORS = ",;\t| "
# The header is looked for in this many lines, which is ample for a title and a logger's settings.
_HEADER_LINES = 200
# Larger blocks are slower, since their many lists set off the garbage collector.
_BLOCK_ROWS = 512
# The decimal mark is looked for in this many cells of each column in a block.
_VOTING_CELLS = 50


class LogTable:
    """The columns that have a role.

    Attributes:
        header: The name of every column.
        roles: The columns of each role.
        values: For each such column, numbers with NaN where one is missing, or codes of `labels`.
            A column of dates and times has two readings: see `cells.clock_times`.
        labels: Of the mode and episode columns.
        lines: Each row's line in the file.
    """

    def __init__(self, file: TextIO, named: columns.Named) -> None:
        head = list(islice(file, _HEADER_LINES))
        if head and "\0" in head[0]:
            raise ValueError("this is not a text file. Save the log as CSV.")
        self._offset, self._separator, self.header = _find_header(head, named)
        self.roles = columns.assign(self.header, named)
        self._numeric = [*self.roles["states"], *self.roles["inputs"], *self.roles["cost"]]
        self._used = [column for role in self.roles.values() for column in role]
        self._width = max(column for column, name in enumerate(self.header) if name) + 1
        self.labels = {c: cells.Labels() for c in self.roles["mode"] + self.roles["episode"]}
        self._decimal: str | None = None
        self._has_clock: bool | None = None
        self._has_rows = False

        blocks: dict[int, list[Array]] = defaultdict(list)
        for lines, rows in self._blocks(chain(head[self._offset :], file)):
            blocks[-1].append(np.array(lines, np.uint32))
            for column, values in self._converted(lines, list(zip(*rows, strict=False))):
                blocks[column].append(values)
        if not blocks:
            raise ValueError("there are no rows below the header.")
        self.values = {column: np.concatenate(blocks.pop(column)) for column in list(blocks)}
        self.lines = self.values.pop(-1)

    def _blocks(self, text: Iterator[str]) -> Iterator[tuple[list[int], list[list[str]]]]:
        """The line numbers and cells of the rows that hold data."""
        if self._separator == " ":
            text = map(str.strip, text)
        reader = csv.reader(text, delimiter=self._separator, skipinitialspace=True, strict=True)
        first, width, above = self._numeric[0], self._width, self._offset
        name = self.header[first]
        lines: list[int] = []
        rows: list[list[str]] = []
        try:
            for row in reader:
                # A row is plain if its first state ends in a digit, and it is no second header.
                plain = len(row) == width and row[first][-1:].isdigit() and row[first] != name
                if not (plain and self._has_rows):
                    row = self._mended(row, above + reader.line_num)
                    if not row:
                        continue
                lines.append(above + reader.line_num)
                rows.append(row)
                if len(rows) == _BLOCK_ROWS:
                    yield lines, rows
                    lines, rows = [], []
        except csv.Error as error:
            raise ValueError(f"not valid CSV at line {above + reader.line_num}: {error}.") from None
        if rows:
            yield lines, rows

    def _mended(self, row: list[str], line: int) -> list[str]:
        """The row as it is to be read: none if it is to be skipped, and empty cells for a break."""
        row = [cells.cleaned(cell) for cell in row]
        is_comment = bool(row) and row[0].startswith("#") and not any(map(cells.is_number, row))
        if is_comment or not any(row):
            return []
        if any(row[self._width :]) and len(row) > len(self.header):
            hint = " Numbers with a decimal comma need quotes, or semicolons between the cells."
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header has {self._width}."
                + hint * (self._separator == ",")
            )
        values = [row[column] for column in self._numeric if column < len(row)]
        if not self._has_rows and not any(map(cells.is_number, values)):
            return []  # Units or descriptions below the header.
        self._has_rows = True
        if row[: self._width] == self.header[: self._width]:  # Two logs were joined.
            return [""] * self._width
        if len(row) <= max(self._used):
            # A logger that was stopped may have cut the last cell short, so that is not read.
            row = row[:-1]
        return row + [""] * (self._width - len(row))

    def _converted(
        self, lines: list[int], table: list[Sequence[str]]
    ) -> Iterator[tuple[int, Array]]:
        if self._decimal is None:
            step = len(lines) // _VOTING_CELLS + 1
            self._decimal = cells.decimal_mark([x for c in self._numeric for x in table[c][::step]])
        for column in self._used:
            try:
                yield column, self._column(column, table[column])
            except cells.CellError as error:
                where = f"line {lines[error.row]}, column {self.header[column]!r}"
                raise ValueError(f"{where}: {error}. Correct it, or delete the row.") from None

    def _column(self, column: int, texts: Sequence[str]) -> Array:
        if column in self.labels:
            return self.labels[column].codes(texts)
        if column in self.roles["time"]:
            if self._has_clock is None:
                self._has_clock = any(map(cells.is_clock_time, texts[:_VOTING_CELLS]))
            if self._has_clock:
                return cells.clock_times(texts)
        # Until a number shows the mark, a comma is taken for one where it cannot be the separator.
        likely = "," if self._decimal is None and self._has_commas(texts) else "."
        return cells.numbers(texts, self._decimal or likely)

    def _has_commas(self, texts: Sequence[str]) -> bool:
        return self._separator != "," and any("," in text for text in texts)


def read_table(path: Path, named: columns.Named, encoding: str | None) -> LogTable:
    """Without `encoding`, the file is Unicode, or else in Windows' Western code page."""
    limits.check_file(path, MAX_LOG_BYTES)
    with path.open("rb") as raw:
        start = raw.read(4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is a workbook or an archive. Save the log's sheet as CSV.")
    try:
        with path.open(encoding=encoding or json.detect_encoding(start)) as file:
            return LogTable(file, named)
    except LookupError as error:
        if isinstance(error, KeyError | IndexError):
            raise
        raise ValueError(f"{encoding!r} is not an encoding. Try one such as 'cp1251'.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"the file is not in {encoding}. Give its own encoding.") from None
    # Numbers are ASCII, which code pages share, so a wrong guess only garbles names.
    with path.open(encoding="cp1252", errors="backslashreplace") as file:
        try:
            return LogTable(file, named)
        except ValueError as error:
            if str(error).isascii():
                raise
            advice = argument("encoding", "NAME")
            raise ValueError(f"{error} If letters look wrong here, give {advice}.") from None


def _find_header(head: list[str], named: columns.Named) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and its cells.

    If no line names states and inputs, it is the line above the first numbers, for the message.
    """
    splits = [[(mark, _split(line, mark)) for mark in _SEPARATORS] for line in head]
    # A title may well hold the words x and u, so spaces are the last separator to be tried.
    for marks in (_SEPARATORS[:-1], " "):
        for number, options in enumerate(splits, start=1):
            for mark, row in options:
                if mark in marks and len(row) > 1 and columns.is_header(row, named):
                    return number, mark, row
    above = None
    for number, options in enumerate(splits, start=1):
        mark, row = max(options, key=lambda option: len(option[1]) if option[0] != " " else 1.5)
        if 2 * sum(map(cells.is_number, row)) >= len(row) > 1:
            break
        if sum(map(bool, row)) > 1 and (above is None or len(row) != len(above[2])):
            above = number, mark, row
    if above is None:
        raise ValueError("found no header. The log needs a row of names, such as t,mode,x1,x2,u.")
    return above


def _split(line: str, separator: str) -> list[str]:
    line = cells.cleaned(line) if separator == " " else line.lstrip("\ufeff")
    # NumPy and MATLAB write a header as a comment.
    reader = csv.reader([line.lstrip("#% ")], delimiter=separator, skipinitialspace=True)
    try:
        return [cells.cleaned(cell) for cell in next(reader, [])]
    except csv.Error:
        return []

"""Numbers and tables as reports show them, and a user's text made safe for where it goes."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from mjls_bench.reporting.encoding import printable

# A header and its lines.
Table = list[list[str]]


def short_count(number: int) -> str:
    """2000 as 2k and 125000000 as 125M, where that loses nothing."""
    for unit, size in (("G", 10**9), ("M", 10**6), ("k", 10**3)):
        if number >= size and number % (size // 100) == 0:
            return f"{number / size:g}{unit}"
    return str(number)


def short_number(value: float, digits: int = 3) -> str:
    """With so many significant digits, and an exponent only far from 1."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) < 5:
        return f"{float(f'{mantissa}e{exponent}'):g}"
    return f"{float(mantissa):g}e{int(exponent)}"


def one_line(text: str) -> str:
    """Without line breaks or a terminal's control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", one_line(text))


def file_stem(text: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:60]


def print_line(text: str = "", style: str = "") -> None:
    Console().print(Text(printable(text), style=style), soft_wrap=True)


def print_table(table: Table, *, dim_after: int | None = None) -> None:
    """Columns stand closer in a narrow terminal, and lines are never broken."""
    table = [[printable(one_line(cell)) for cell in line] for line in table]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    gap = " " * (2 if sum(widths) + 2 * (len(widths) - 1) <= Console().width else 1)
    for number, line in enumerate(table):
        spaces = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [line[0] + spaces[0], *map(str.__add__, spaces[1:], line[1:])]
        style = "bold" if number == 0 else "dim" * (dim_after is not None and number > dim_after)
        print_line(gap.join(cells).rstrip(), style)


def markdown_table(table: Table, *, numeric: bool = True) -> str:
    header, *lines = ([markdown(cell) for cell in line] for line in table)
    rule = ["---", *["---:" if numeric else "---"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *lines))


def csv_text(records: Sequence[Mapping[str, object]]) -> str:
    """A CSV file with the keys of the first record as its header."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in each.items()} for each in records)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, str):
        return value
    # A spreadsheet would run text that starts like a formula.
    text = one_line(value)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

"""`mjls report`: rebuild the report of a comparison from its stored runs."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mjls_bench.cli.options import Overwrite


class Clock(StrEnum):
    wall = "wall"
    cpu = "cpu"


ClockOption = Annotated[
    Clock, typer.Option(help="What seconds count. Choose cpu where the cores were shared.")
]


def names(option: str, values: Iterable[str]) -> list[str]:
    """The names given to an option that may be repeated, or list them with commas."""
    found = [name.strip() for value in values for name in value.split(",") if name.strip()]
    if not found:
        raise ValueError(f"{option} needs at least one name.")
    return found


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where `mjls compare` wrote to.")],
    out: Annotated[Path | None, typer.Option(help="Where the report goes. [default: DIR]")] = None,
    clock: ClockOption = Clock.wall,
    headline: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Also draw these agents alone, on the first environment, as headline.png.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Rebuild the tables, figures and CSV file from every run stored in a folder."""
    from mjls_bench.report import Report

    stored = Report.load(folder)
    out = out or folder
    page = stored.write(
        out,
        clock=clock.value,
        headline=names("--headline", headline) if headline else (),
        overwrite=overwrite or out.resolve() == folder.resolve(),
    )
    stored.show(clock=clock.value)
    print(f"\nThe report is {page}; the figures and results.csv are beside it.")

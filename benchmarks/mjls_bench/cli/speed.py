"""`mjls speed`: how fast training and the environments are on this machine."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from mjls_bench.cli.output import say


class Part(StrEnum):
    training = "training"
    scaling = "scaling"
    environments = "environments"
    startup = "startup"


def speed(
    parts: Annotated[list[Part] | None, typer.Argument(help="What to time. [default: all]")] = None,
    *,
    full: Annotated[
        bool, typer.Option("--full", help="Time for longer, and with the paper's batch sizes.")
    ] = False,
) -> None:
    """Time NPG and the environments beside their baselines. It takes minutes on an idle machine."""
    from mjls_bench.speed.page import conditions, show

    for part in parts or Part:
        print(f"Timing {part}.", file=sys.stderr)
        show(part, full=full)
        print()
    say(conditions())

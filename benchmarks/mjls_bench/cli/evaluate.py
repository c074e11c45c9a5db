"""`mjls evaluate`: the gap of a saved controller."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mjls_bench.cli.options import CONTROLLER_HELP, Environment, Export, Overwrite, with_env_options


@with_env_options
def evaluate(
    env: Environment,
    agent: Annotated[Path, typer.Argument(metavar="AGENT", help=CONTROLLER_HELP)],
    *,
    export: Export = None,
    overwrite: Overwrite = False,
    keywords: dict[str, Any],
) -> None:
    """Give the cost and gap of a saved agent or exported gains.

    A constrained learner is also measured against the best constrained gains found.
    """
    from mjls_agents import load_policy
    from mjls_bench.cli import controllers
    from mjls_bench.sweeps.problems import open_problem

    controllers.check_export(export, overwrite)
    system = open_problem(env, **keywords).system
    controller = load_policy(agent, system)
    controllers.show_system(env, system)
    controllers.show_score(system, controller)
    if export:
        controllers.export_gains(controllers.gains_of(controller, system), export, overwrite)

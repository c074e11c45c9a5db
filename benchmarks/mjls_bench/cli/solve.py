"""`mjls solve`: the exact optimum of a system."""

import textwrap
from typing import Annotated, Any

import typer

from mjls_bench.cli.options import Environment, Export, Overwrite, parse_value, with_env_options


@with_env_options
def solve(
    env: Environment,
    *,
    export: Export = None,
    masked: Annotated[
        bool, typer.Option("--masked", help="Export the best gains under the system's own mask.")
    ] = False,
    mask: Annotated[
        str | None,
        typer.Option(
            metavar="MATRIX",
            help="Find and export the best gains that are zero where this is, as in '[[1,0,1]]'.",
        ),
    ] = None,
    shared: Annotated[
        bool,
        typer.Option("--shared", help="Find and export the best single gain for all modes."),
    ] = False,
    overwrite: Overwrite = False,
    keywords: dict[str, Any],
) -> None:
    """Give a system's stability, optimal cost and optimal gains.

    For a file, first say how it was read. For a system with a gain mask, also give the best masked
    gains found, which are a local optimum.
    """
    import numpy as np

    import mjls_gym
    from mjls_bench.cli import controllers
    from mjls_bench.cli.controllers import show, show_gains, stability
    from mjls_bench.sweeps.problems import open_problem
    from mjls_gym.structure import Structure
    from mjls_gym.system import as_mask
    from mjls_gym.theory.reference import constrained_reference

    controllers.check_export(export, overwrite)
    problem = open_problem(env, **keywords)
    system = problem.system
    shape = (system.n_modes, system.n_inputs, system.n_states)
    free = system.gain_mask if mask is None else as_mask("--mask", parse_value(mask), shape)
    if masked and free is None:
        raise ValueError(f"{env} has no gain mask. Give one with --mask, as in '[[1,0,1]]'.")
    controllers.show_system(env, system)
    if problem.reading:
        print("\nHow it was read\n" + textwrap.indent(problem.reading, "  "))

    print("\nZero gain")
    show("spectral radius", stability(system))
    show("cost", f"{mjls_gym.cost(system, np.zeros(shape)):.11g}")

    optimum = mjls_gym.solve(system)
    print("\nThe optimum, u = -K x")
    show("spectral radius", stability(system, optimum.gains))
    show("cost", f"{optimum.cost:.11g}")
    show("Riccati residual", f"{optimum.residual:.1e}")
    show_gains(optimum.gains)

    gains, kind = optimum.gains, "optimal"
    asked = masked or shared or mask is not None
    find = constrained_reference if asked else controllers.reference_or_warning
    if reference := find(system, Structure(np.ones(shape, bool) if free is None else free, shared)):
        constraint, best = reference
        print(f"\nThe best {constraint} gains found, a local optimum")
        show("spectral radius", stability(system, best.gains))
        show("cost", f"{best.cost:.11g}")
        show_gains(best.gains)
        gains, kind = (best.gains, constraint) if asked else (gains, "optimal, unmasked")
    if export:
        print()
    controllers.export_gains(gains, export, overwrite, f"{kind} gains")

"""`mjls simulate`: a saved controller beside the optimal one and zero gain."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mjls_bench.cli.options import CONTROLLER_HELP, Environment, Overwrite, Seed, with_env_options

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


@with_env_options
def simulate(
    env: Environment,
    agent: Annotated[Path | None, typer.Argument(metavar="AGENT", help=CONTROLLER_HELP)] = None,
    *,
    steps: Annotated[int, typer.Option(min=1, max=10_000, help="The episode's length.")] = 50,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .pdf or .svg. [default: new, in results/]"),
    ] = None,
    overwrite: Overwrite = False,
    keywords: dict[str, Any],
) -> None:
    """Plot a saved agent beside the optimal controller and zero gain.

    All three get the same start, modes and noise. Without AGENT, only the other two are drawn.
    """
    import numpy as np

    import mjls_gym
    from mjls_agents import load_policy
    from mjls_bench.cli import controllers
    from mjls_bench.reporting.episode import episode_figure, run_episode
    from mjls_bench.sweeps.problems import open_problem
    from mjls_gym.atomic import atomic_write, check_writable
    from mjls_gym.files.errors import naming
    from mjls_gym.files.formats import file_format

    out = out or controllers.unused_path(f"{Path(env).stem} simulation", ".png")
    with naming(out):
        suffix = file_format(out, _FIGURE_SUFFIXES)
    check_writable(out, overwrite=overwrite)
    problem = open_problem(env, **keywords)
    system = problem.system
    policies = {} if agent is None else {"agent": load_policy(agent, system)}
    policies["optimal"] = mjls_gym.solve(system).gains
    policies["zero gain"] = np.zeros_like(policies["optimal"])
    limit = problem.env.get_wrapper_attr("state_limit")
    episodes = {key: run_episode(system, policies[key], steps, seed, limit) for key in policies}
    title = Path(env).name if agent is None else f"{agent.name} on {Path(env).name}"
    figure = episode_figure(episodes, system.n_modes, f"{title}, seed {seed}")
    with atomic_write(out, overwrite=overwrite) as file:
        figure.savefig(file, format=suffix[1:])
    controllers.show_system(env, system)
    for name, episode in episodes.items():
        controllers.show(name, episode.outcome)
    print(f"The figure is {out}.")

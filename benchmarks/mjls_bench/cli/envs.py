"""`mjls envs`: the registered environments."""


def envs() -> None:
    """List the environments: sizes, stability and optimal cost."""
    import math

    import numpy as np
    from rich.console import Console
    from rich.table import Table

    import mjls_gym
    from mjls_bench.sweeps.problems import environment_ids, open_problem
    from mjls_gym.catalog import CATALOG

    descriptions = {f"MJLS-{name}-v0": entry.description for name, entry in CATALOG.items()}
    descriptions["MJLS-random-v0"] = "A random system of any size, here at its defaults"
    table = Table(box=None, pad_edge=False)
    table.add_column("id", no_wrap=True)
    for heading in ("modes", "states", "inputs", "zero gain", "optimal cost"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("what it is")
    for env_id in environment_ids():
        system = open_problem(env_id).system
        zero = np.zeros((system.n_inputs, system.n_states))
        # The undiscounted cost tells mean-square stability sooner than the spectral radius does.
        stable = math.isfinite(mjls_gym.cost(system.replace(gamma=1, noise=0), zero))
        table.add_row(
            env_id,
            *map(str, (system.n_modes, system.n_states, system.n_inputs)),
            "stable" if stable else "unstable",
            f"{mjls_gym.solve(system).cost:.6f}",
            descriptions.get(env_id, ""),
        )
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 130
    console.print(table)
    print("\nWherever a command takes an id, it takes the path of a system file too.")

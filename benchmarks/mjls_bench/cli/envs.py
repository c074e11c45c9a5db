"""`mjls envs`: the registered environments."""


def envs() -> None:
    """List the environments: sizes, stability and optimal cost."""
    import math

    import numpy as np

    import mjls_gym
    from mjls_bench.cli.output import say
    from mjls_bench.reporting.text import print_table
    from mjls_bench.sweeps.problems import environment_ids, open_problem
    from mjls_gym.catalog import CATALOG
    from mjls_gym.system import NO_SENSORS

    descriptions = {f"MJLS-{name}-v0": entry.description for name, entry in CATALOG.items()}
    descriptions["MJLS-random-v0"] = "A random system of any size, here at its defaults"
    table = [["id", "modes", "states", "inputs", "zero gain", "optimal cost"]]
    for env_id in environment_ids():
        system = open_problem(env_id).system
        zero = np.zeros((system.n_inputs, system.n_states))
        # The undiscounted cost tells mean-square stability sooner than the spectral radius does.
        stable = math.isfinite(mjls_gym.cost(system.replace(gamma=1, noise=0, **NO_SENSORS), zero))
        best = mjls_gym.solve(system)
        optimum = (
            f"{best.cost:.3f} ± {best.cost_error:.3f}" if best.cost_error else f"{best.cost:.6f}"
        )
        table.append(
            [
                env_id,
                *map(str, system.B.shape),
                "stable" if stable else "unstable",
                optimum if best.reference == "optimum" else f"≥ {optimum}",
            ]
        )
    print_table(table)
    print()
    width = max(len(line[0]) for line in table) + 2
    for env_id, *_ in table[1:]:
        say(descriptions.get(env_id, ""), env_id.ljust(width), " " * width)
    print("\n≥ marks a lower bound, where the optimum is not known; ± a standard error.")
    print("Wherever a command takes an id, it takes the path of a system file too.")

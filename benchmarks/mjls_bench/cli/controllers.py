"""What `solve`, `train`, `evaluate` and `simulate` share: describing and exporting controllers."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import mjls_gym
from mjls_bench.cli.output import Results, say, show
from mjls_bench.reporting.text import file_stem, one_line
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.atomic import check_writable
from mjls_gym.controllers.conversion import gains_of
from mjls_gym.evaluation.average import average_score
from mjls_gym.files.errors import naming
from mjls_gym.files.formats import file_format
from mjls_gym.files.gains import GAINS_SUFFIXES, write_gains
from mjls_gym.system import SENSOR_DESCRIPTIONS
from mjls_gym.theory.closed_loop import close_loop, radius_bounds
from mjls_gym.theory.reference import Reference, constrained_reference

# Larger gains would not fit a terminal.
_MOST_ROWS_SHOWN, _MOST_STATES_SHOWN = 40, 12
# So many columns of gains fit a line.
_COLUMNS = 5


def check_export(path: Path | None, overwrite: bool) -> None:
    """Raise now, not after the work, if gains cannot go to `path`."""
    if path is not None:
        with naming(path):
            file_format(path, GAINS_SUFFIXES)
        check_writable(path, overwrite=overwrite)


def export_gains(design: Results, path: Path | None, overwrite: bool, what: str = "gains") -> None:
    """Write the design's gains, with those of its P and costs that are finite."""
    if path is not None:
        found = {name: design.get(name) for name in ("P", "cost", "average_cost")}
        extras = {k: v for k, v in found.items() if v is not None and np.isfinite(v).all()}
        write_gains(design["gains"], path, extras, overwrite=overwrite)
        say(f"The {what} are in {path}, for u = -K x.")


def export_policy(
    system: JumpSystem, policy: Any, score: Results, path: Path, overwrite: bool
) -> None:
    """Write a policy's gains. A sampled `score` is not the cost of those, and is left out."""
    export_gains(score if score["exact"] else {"gains": gains_of(policy, system)}, path, overwrite)


def value_matrices(system: JumpSystem, gains: Array) -> Array | None:
    """P of the loop under `gains`, or None if they do not stabilise or act on sensors."""
    loop = close_loop(system, gains) if system.fully_observed else None
    return None if loop is None else loop.P


def unused_path(words: str, suffix: str) -> Path:
    """A file in results/ that does not exist yet."""
    stem, number = file_stem(words), 1
    path = Path("results", stem + suffix)
    while path.exists():
        number += 1
        path = path.with_name(f"{stem}-{number}{suffix}")
    return path


def show_system(name: str, system: JumpSystem) -> Results:
    sizes = ((system.n_modes, "mode"), (system.n_states, "state"), (system.n_inputs, "input"))
    counts = ", ".join(f"{number} {word}{'s' * (number != 1)}" for number, word in sizes)
    noise = f"noise {system.noise:g}" if isinstance(system.noise, float) else "a noise matrix"
    noise = noise if np.any(system.noise) else "no noise"
    sensor = "" if system.fully_observed else f"; {SENSOR_DESCRIPTIONS[system.sensor_kind]}"
    say(f"{one_line(name)}: {counts}; gamma {system.gamma:g}, {noise}{sensor}")
    return {"name": name, **{f"{word}s": number for number, word in sizes}, "gamma": system.gamma}


def show_stability(system: JumpSystem, gains: Array | None = None) -> Results:
    """The spectral radius, with only such a verdict as its bounds prove."""
    radius = radius_bounds(system, gains)
    stable = True if radius.upper < 1 else False if radius.lower >= 1 else None
    verdicts = {True: "mean-square stable", False: "unstable"}
    verdict = "too near 1 to tell if it is stable" if stable is None else verdicts[stable]
    if not stable and system.gamma * radius.upper < 1:
        verdict += ", though the discount keeps the cost finite"
    show("spectral radius", f"{radius.value:.6g} ({verdict})")
    return {"spectral_radius": radius.value, "mean_square_stable": stable}


def show_gains(gains: Array, name: str = "K") -> None:
    modes, inputs, states = gains.shape
    if modes * inputs > _MOST_ROWS_SHOWN or states > _MOST_STATES_SHOWN:
        show(
            "gains" if name == "K" else name,
            f"{modes} matrices of {inputs}×{states}: --export FILE writes them",
        )
        return
    for first in range(0, states, _COLUMNS):
        columns = range(first, min(first + _COLUMNS, states))
        if states > _COLUMNS and name in ("K", "G"):
            print(" " * 15 + "".join(f"{f'x{column}':>13}" for column in columns))
        for mode, row in np.ndindex(modes, inputs):
            numbers = "".join(f"{value + 0.0:>13.6g}" for value in gains[mode, row, columns])
            print(f"  {'' if row else f'{name}, mode {mode}':<13}{numbers}")


def show_average_cost(system: JumpSystem, gains: Array) -> Results:
    """For stable gains, whose total cost is infinite only because the noise never ends."""
    average = mjls_gym.average_cost(system, gains)
    show("average cost", f"{average:.11g} per step (at gamma 1 the total has no end)")
    return {"average_cost": average}


def show_average_score(system: JumpSystem, policy: Any) -> Results:
    """`show_score` where every total cost is infinite, so that average costs are compared."""
    if (score := average_score(system, policy)) is None:
        return show_score(system, policy)  # It says why there is no gap.
    diverged, unstable = math.isinf(score.cost), "infinite: the policy does not stabilise"
    show("average cost", unstable if diverged else f"{score.cost:.10g} per step")
    show("optimal average", f"{score.optimal_cost:.10g} per step ({score.reference})")
    show("gap", f"{_percent(score.gap_percent)} (exact)")
    return {
        **{"cost": math.inf, "average_cost": score.cost},
        **{"optimal_average_cost": score.optimal_cost, "gap_percent": score.gap_percent},
        **{"diverged": diverged, "exact": True},
        **show_stability(system, score.gains),
        **{"gains": score.gains, "P": value_matrices(system, score.gains)},
    }


def show_score(system: JumpSystem, policy: Any) -> Results:
    """The cost and gap; for a constrained learner, also against the best such gains."""
    score, optimum = mjls_gym.evaluate(system, policy), mjls_gym.solve(system)
    results = asdict(score) | {"optimal_cost": optimum.cost}
    show(
        "cost",
        "infinite: the policy does not stabilise" if score.diverged else f"{score.cost:.10g}",
    )
    is_bound = score.reference == "lower bound"
    with_error = f"{optimum.cost:.6g} ± {optimum.cost_error:.2g} (sampled)"
    show(
        "lower bound" if is_bound else "optimal cost",
        with_error if optimum.cost_error else f"{optimum.cost:.10g}",
    )
    sampled = "sampled; 95 % interval {:.4g} to {:.4g}".format(*score.gap_interval)
    exact = score.exact and not optimum.cost_error
    remark = "diverged" if score.diverged else "exact" if exact else sampled
    show("gap to the bound" if is_bound else "gap", f"{_percent(score.gap_percent)} ({remark})")
    if reference := reference_or_warning(system, policy):
        constraint, best = reference
        gap = 100 * (score.cost / best.cost - 1)
        show("constrained best", f"{best.cost:.10g} ({constraint} gains, a local optimum)")
        show("gap to that", _percent(gap))
        results["constrained"] = {"constraint": constraint, "cost": best.cost, "gap_percent": gap}
    if score.exact:
        gains = gains_of(policy, system)
        results |= show_stability(system, gains)
        results |= {"gains": gains, "P": value_matrices(system, gains)}
    return results


def reference_or_warning(system: JumpSystem, subject: Any) -> Reference | None:
    """`constrained_reference` where the user has not asked for it, so that failing is no error."""
    try:
        return constrained_reference(system, subject)
    except ValueError as error:
        warnings.warn(f"The best constrained gains were not found. {error}", stacklevel=2)
        return None


def _percent(gap: float) -> str:
    return "infinite" if math.isinf(gap) else f"{gap:.4g} %"

"""What `solve`, `train`, `evaluate` and `simulate` share: describing and exporting controllers."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mjls_gym
from mjls_bench.reporting.text import file_stem, one_line
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.atomic import check_writable
from mjls_gym.controllers import as_controller
from mjls_gym.controllers.linear import LinearController
from mjls_gym.files import save_gains
from mjls_gym.files.errors import naming
from mjls_gym.files.formats import file_format
from mjls_gym.files.gains import GAINS_SUFFIXES
from mjls_gym.theory.closed_loop import radius_bounds
from mjls_gym.theory.reference import Reference, constrained_reference

# Larger gains would not fit a terminal.
_MOST_ROWS_SHOWN, _MOST_STATES_SHOWN = 40, 12


def gains_of(policy: Any, system: JumpSystem) -> Array:
    """In the system's units, which are not those of a learner whose actions were rescaled."""
    controller = as_controller(policy, system)
    gains = controller.unclipped_gains if isinstance(controller, LinearController) else None
    if gains is None:
        raise ValueError(
            "The agent was trained under a wrapper that adds an offset to its actions, so no gains "
            "act as it does. Rescale actions to a box that is centred on zero."
        )
    return gains


def check_export(path: Path | None, overwrite: bool) -> None:
    """Raise now, not after the work, if gains cannot go to `path`."""
    if path is not None:
        with naming(path):
            file_format(path, GAINS_SUFFIXES)
        check_writable(path, overwrite=overwrite)


def export_gains(gains: Array, path: Path | None, overwrite: bool, what: str = "gains") -> None:
    if path is not None:
        save_gains(gains, path, overwrite=overwrite)
        print(f"The {what} are in {path}, for u = -K x.")


def unused_path(words: str, suffix: str) -> Path:
    """A file in results/ that does not exist yet."""
    stem, number = file_stem(words), 1
    path = Path("results", stem + suffix)
    while path.exists():
        number += 1
        path = path.with_name(f"{stem}-{number}{suffix}")
    return path


def show_system(name: str, system: JumpSystem) -> None:
    sizes = ((system.n_modes, "mode"), (system.n_states, "state"), (system.n_inputs, "input"))
    counts = ", ".join(f"{number} {word}{'s' * (number != 1)}" for number, word in sizes)
    noise = f"noise {system.noise:g}" if isinstance(system.noise, float) else "a noise matrix"
    noise = noise if np.any(system.noise) else "no noise"
    print(f"{one_line(name)}: {counts}; gamma {system.gamma:g}, {noise}")


def show(label: str, text: str) -> None:
    print(f"  {label:<17}{text}", flush=True)


def stability(system: JumpSystem, gains: Array | None = None) -> str:
    """The spectral radius, with only such a verdict as its bounds prove."""
    radius = radius_bounds(system, gains)
    if radius.upper < 1:
        verdict = "mean-square stable"
    else:
        verdict = "unstable" if radius.lower >= 1 else "too near 1 to tell if it is stable"
        if system.gamma * radius.upper < 1:
            verdict += ", though the discount keeps the cost finite"
    return f"{radius.value:.6g} ({verdict})"


def show_gains(gains: Array) -> None:
    modes, inputs, states = gains.shape
    if modes * inputs > _MOST_ROWS_SHOWN or states > _MOST_STATES_SHOWN:
        show("gains", f"{modes} matrices of {inputs}×{states}: --export FILE writes them")
        return
    for mode, row in np.ndindex(modes, inputs):
        numbers = "".join(f"{value + 0.0:>13.6g}" for value in gains[mode, row])
        print(f"  {'' if row else f'K, mode {mode}':<13}{numbers}")


def show_score(system: JumpSystem, policy: Any) -> None:
    """The cost and gap; for a constrained learner, also against the best such gains."""
    score = mjls_gym.evaluate(system, policy)
    show(
        "cost",
        "infinite: the policy does not stabilise" if score.diverged else f"{score.cost:.10g}",
    )
    show("optimal cost", f"{mjls_gym.solve(system).cost:.10g}")
    sampled = "sampled; 95 % interval {:.4g} to {:.4g}".format(*score.gap_interval)
    remark = "diverged" if score.diverged else "exact" if score.exact else sampled
    show("gap", f"{_percent(score.gap_percent)} ({remark})")
    if reference := reference_or_warning(system, policy):
        constraint, best = reference
        show("constrained best", f"{best.cost:.10g} ({constraint} gains, a local optimum)")
        show("gap to that", _percent(100 * (score.cost / best.cost - 1)))
    if score.exact:
        show("spectral radius", stability(system, gains_of(policy, system)))


def reference_or_warning(system: JumpSystem, subject: Any) -> Reference | None:
    """`constrained_reference` where the user has not asked for it, so that failing is no error."""
    try:
        return constrained_reference(system, subject)
    except ValueError as error:
        warnings.warn(str(error), stacklevel=2)
        return None


def _percent(gap: float) -> str:
    return "infinite" if math.isinf(gap) else f"{gap:.4g} %"

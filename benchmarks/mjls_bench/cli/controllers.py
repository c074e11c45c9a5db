"""What `solve`, `train`, `evaluate` and `simulate` share: reading and describing controllers."""

from __future__ import annotations

import math
import warnings
import zipfile
from pathlib import Path

import numpy as np

import mjls_agents
import mjls_gym
from mjls_agents.gain_learner import GainLearner
from mjls_bench.text import file_stem, one_line
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.atomic import check_writable
from mjls_gym.files import load_gains, save_gains
from mjls_gym.files.errors import naming
from mjls_gym.files.formats import file_format
from mjls_gym.files.gains import GAINS_SUFFIXES
from mjls_gym.theory.closed_loop import radius_bounds

_MOST_ROWS_SHOWN, _MOST_STATES_SHOWN = 40, 12


def load_controller(path: Path, system: JumpSystem) -> GainLearner | Array:
    """A saved agent or exported gains, checked against `system`."""
    if path.suffix.lower() in GAINS_SUFFIXES and not zipfile.is_zipfile(path):
        return load_gains(path, system)
    agent: GainLearner = mjls_agents.load(path)
    needed = (system.n_modes, system.n_inputs, system.n_states)
    if agent.gains.shape != needed:
        raise ValueError(
            f"{path} holds gains of shape {agent.gains.shape} (modes, inputs, states), but this "
            f"system needs {needed}. Give the environment that the agent learned on."
        )
    return agent


def gains_of(controller: GainLearner | Array) -> Array:
    return controller.gains if isinstance(controller, GainLearner) else controller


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


def show_score(system: JumpSystem, controller: GainLearner | Array) -> None:
    """The exact cost and gap; for a constrained learner, also against the best such gains."""
    gains = gains_of(controller)
    score = mjls_gym.evaluate(system, gains)
    show("cost", "infinite: the gains do not stabilise" if score.diverged else f"{score.cost:.10g}")
    show("optimal cost", f"{mjls_gym.solve(system).cost:.10g}")
    show("gap", _percent(score.gap_percent) + (" (diverged)" if score.diverged else " (exact)"))
    mask, shared = _constraint(system, controller)
    if mask is not None or shared:
        try:
            everything = np.ones_like(gains)
            best = mjls_gym.solve_structured(
                system, mask=everything if mask is None else mask, shared=shared
            )
        except ValueError as error:
            warnings.warn(str(error), stacklevel=2)
        else:
            gap = mjls_gym.evaluate(system, gains, optimum=best).gap_percent
            kind = constraint_name(mask is not None, shared)
            show("constrained best", f"{best.cost:.10g} ({kind} gains, a local optimum)")
            show("gap to that", _percent(gap))
    show("spectral radius", stability(system, gains))


def constraint_name(masked: bool, shared: bool) -> str:
    return " and ".join(["masked"] * masked + ["shared"] * shared)


def _constraint(system: JumpSystem, controller: GainLearner | Array) -> tuple[Array | None, bool]:
    """A learner's mask and sharing. Bare gains are constrained if they obey the system's mask."""
    if isinstance(controller, GainLearner):
        mask, shared = getattr(controller, "mask", None), getattr(controller, "shared", False)
    else:
        mask, shared = system.gain_mask, False
        if mask is not None and controller[~mask].any():
            mask = None
    return None if mask is None or mask.all() else mask, bool(shared)


def _percent(gap: float) -> str:
    return "infinite" if math.isinf(gap) else f"{gap:.4g} %"

"""The sections of `mjls solve` for a controller with a filter, and the files that hold one."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

import mjls_gym
from mjls_bench.cli.controllers import show_gains
from mjls_bench.cli.output import Results, say, show
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.files.gains import write_gains
from mjls_gym.filters import JumpFilter
from mjls_gym.filters.mode import report_probabilities
from mjls_gym.theory.sensors.bracket import Bracket
from mjls_gym.theory.sensors.measured import MeasuredSolution

_ESTIMATE_LAW = (
    "With the matrices filter_* of the present mode, and z = 0 at the start: "
    "xhat = z + L (y - C z); u = -K xhat; z = A xhat + B u. L has a table for each step, and its "
    "last holds from then on. For the Kalman filter, compute L from W, V and initial_covariance."
)
_BELIEF_LAW = (
    "With the matrices filter_*: the belief b starts as initial_mode, is weighted by each report's "
    "column of detector and by the normal density of x' - A x - B u with covariance W, and is "
    "moved on by transition. u = -inv(sum b H) (sum b G) x, plus the probe of the manual, which "
    "points towards -K x of the likeliest mode."
)


def needs_filter(system: JumpSystem) -> bool:
    return system.sensor_kind not in ("exact", "delayed")


def show_filtered(system: JumpSystem) -> Results:
    """The optimum or the bracket, with the matrices of the controller under "filter"."""
    solution = mjls_gym.solve(system)
    if isinstance(solution, Bracket):
        results = _show_bracket(system, solution)
    else:
        assert isinstance(solution, MeasuredSolution)
        results = _show_measured(system, solution)
    model = {"A": system.A, "B": system.B, "W": _covariance(system.noise_matrix)}
    return results | {
        **{"cost": solution.cost, "cost_error": solution.cost_error},
        **{"reference": solution.reference, "residual": solution.residual},
        "filter": model | results["filter"],
    }


def export_filtered(design: Results, path: Path, overwrite: bool) -> None:
    costs = {name: design.get(name, math.inf) for name in ("controller_cost", "jump_cost")}
    extras = {f"filter_{name}": value for name, value in design["filter"].items()}
    extras |= {name: cost for name, cost in costs.items() if math.isfinite(cost)}
    law = _ESTIMATE_LAW if "L" in design["filter"] else _BELIEF_LAW
    write_gains(design["gains"], path, extras, overwrite=overwrite, law=law)
    say(f"The gains and the filter's matrices are in {path}. Its note gives the control law.")


def _show_bracket(system: JumpSystem, bracket: Bracket) -> Results:
    print("\nThe optimum lies between")
    told = "the optimum if the previous mode were known"
    results: Results = {"controller_cost": bracket.controller_cost}
    if math.isinf(bracket.cost):
        show("lower bound", f"{bracket.average_cost:.11g} per step, {told}")
        show("Bayes filter", "not computed: at gamma 1 the total has no end")
        results["average_cost"] = bracket.average_cost
    else:
        show("lower bound", f"{bracket.cost:.11g}, {told}")
        show("Bayes filter", _sampled(results["controller_cost"], bracket.controller_error))
    policy = bracket.policy
    print("\nThe Bayes filter's controller at belief b, u = -inv(sum b H) (sum b G) x + probe")
    show("probe", f"{bracket.probe:g}" if bracket.probe else "none, since it would save nothing")
    show_gains(policy.H, "H")
    show_gains(policy.G, "G")
    matrices = {
        **{"transition": system.transition, "initial_mode": system.initial_mode},
        **{"detector": report_probabilities(system), "H": policy.H, "G": policy.G},
        "probe": bracket.probe,
    }
    gains = policy.gains(np.eye(system.n_modes))
    return results | {
        "controller_error": bracket.controller_error,
        "gains": gains,
        "filter": matrices,
    }


def _show_measured(system: JumpSystem, optimum: MeasuredSolution) -> Results:
    jump_filter = optimum.jump_controller.filter
    assert isinstance(jump_filter, JumpFilter)
    print("\nThe optimum, u = -K xhat, with xhat from the Kalman filter")
    if math.isinf(optimum.cost):
        show("cost", "infinite: at gamma 1 the total has no end")
    else:
        show("cost", _sampled(optimum.cost, optimum.cost_error))
        show("whole state", f"{optimum.state_cost:.11g}, the optimum if x were observed")
    show_gains(optimum.gains)
    print("\nThe same K with the jump filter, xhat = z + L (y - C z), z = A xhat + B u")
    show("cost", f"{optimum.jump_cost:.11g}" if math.isfinite(optimum.jump_cost) else "infinite")
    print(f"From step {len(jump_filter.gains) - 1} on; --export FILE writes the earlier gains too")
    show_gains(jump_filter.gains[-1], "L")
    matrices = {
        **{"C": system.state_sensor, "V": _covariance(system.sensor_noise_matrix)},
        **{"initial_covariance": system.initial_moment, "L": jump_filter.gains},
    }
    costs = {"state_cost": optimum.state_cost, "jump_cost": optimum.jump_cost}
    return costs | {"gains": optimum.gains, "filter": matrices}


def _sampled(cost: float, error: float) -> str:
    if math.isinf(cost):
        return "infinite: the state grows"
    return f"{cost:.6g} (sampled; standard error {error:.2g})"


def _covariance(noise: Array) -> Array:
    return np.asarray(noise @ noise.swapaxes(1, 2))

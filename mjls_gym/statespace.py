"""A jump system from the state-space models of python-control or SciPy."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, positive, real_array
from mjls_gym.system import JumpSystem


def from_state_space(
    models: Iterable[Any],
    Q: ArrayLike,
    R: ArrayLike,
    transition: ArrayLike,
    *,
    period: float | None = None,
    **options: Any,
) -> JumpSystem:
    """The system whose mode i has the dynamics of `models[i]`.

    Only A and B are taken from a model: the controller sees the whole state.

    Args:
        models: A `control.StateSpace` or `scipy.signal.StateSpace` for each mode.
        Q: The weight on the state in one step, as for `JumpSystem`.
        R: The weight on the input in one step.
        transition: The probabilities of a change of mode in one step.
        period: The length of a step. Continuous models are sampled with it, the input held
            constant; discrete ones must already have it.
        **options: Further arguments of `JumpSystem`, such as `gamma` and `noise`.

    Returns:
        The `JumpSystem`, in discrete time.

    Raises:
        ValueError: A model is not in state-space form, a continuous one has no `period`, the
            periods differ, or `JumpSystem` refuses the matrices.

    Example:
        >>> from scipy.signal import StateSpace
        >>> from mjls_gym import from_state_space
        >>> healthy, weak = StateSpace(0.0, 1.0, 1.0, 0.0), StateSpace(0.0, 0.5, 1.0, 0.0)
        >>> transition = [[0.9, 0.1], [0.2, 0.8]]
        >>> from_state_space([healthy, weak], 1, 1, transition, period=0.1).B.ravel()
        array([0.1 , 0.05])
    """
    if hasattr(models, "A") or not isinstance(models, Iterable):
        raise ValueError("models must be a list with a state-space model for each mode.")
    models = list(models)
    modes = len(np.atleast_2d(real_array("transition", transition)))
    if len(models) != modes:
        raise ValueError(f"There are {len(models)} models, but transition has {modes} modes.")
    if period is not None:
        period = positive("period", period)
    pairs = [_discrete(f"models[{mode}]", model, period) for mode, model in enumerate(models)]
    periods = [] if period is None else [("period", period)]
    # dt is True for a discrete model whose period is not stated.
    periods += [(f"models[{i}]", m.dt) for i, m in enumerate(models) if m.dt and m.dt is not True]
    for name, value in periods[1:]:
        if not math.isclose(value, periods[0][1]):
            raise ValueError(
                f"{name} has the period {value:g}, but {periods[0][0]} gives {periods[0][1]:g}. "
                "All modes need the same: resample it, or pass the continuous model."
            )
    return JumpSystem([A for A, _ in pairs], [B for _, B in pairs], Q, R, transition, **options)


def _discrete(name: str, model: Any, period: float | None) -> tuple[Array, Array]:
    if not all(hasattr(model, attribute) for attribute in ("A", "B", "dt")):
        raise ValueError(
            f"{name} is a {type(model).__name__}, not a state-space model. Build one with "
            "control.ss or scipy.signal.StateSpace, with the same states in every mode."
        )
    A, B = real_array(f"{name}.A", model.A), real_array(f"{name}.B", model.B)
    if model.dt:
        return A, B
    # None is continuous time to SciPy, but "either" to python-control.
    if model.dt is None and hasattr(model, "isctime"):
        raise ValueError(f"{name} has dt=None. Give it dt=0 if it is continuous, else its period.")
    if period is None:
        raise ValueError(f"{name} is in continuous time: give the sampling period, as period=0.01.")
    from scipy.signal import cont2discrete

    outputs = np.zeros((1, len(A))), np.zeros((1, B.shape[1]))
    sampled = cont2discrete((A, B, *outputs), period, method="zoh")
    return sampled[0], sampled[1]

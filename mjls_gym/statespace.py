"""A jump system from the state-space models of python-control or SciPy."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, positive, real_array
from mjls_gym.continuous import from_continuous, why_not_rates
from mjls_gym.system import JumpSystem


def from_state_space(
    models: Iterable[Any],
    Q: ArrayLike,
    R: ArrayLike,
    transition: ArrayLike | None = None,
    *,
    rates: ArrayLike | None = None,
    period: float | None = None,
    **options: Any,
) -> JumpSystem:
    """The system whose mode i has the dynamics of `models[i]`.

    Only A and B are taken from a model: the controller sees the whole state. With `transition`,
    only the dynamics are sampled, and all else is given for one step. With `rates`, all is in
    continuous time, and is sampled as by `from_continuous`.

    Args:
        models: A `control.StateSpace` or `scipy.signal.StateSpace` for each mode.
        Q: The weight on the state: for one step, or with `rates` per unit of time.
        R: The weight on the input, likewise.
        transition: The probabilities of a change of mode in one step. A matrix whose rows sum to
            0 is taken as `rates`.
        rates: The rates of the jumps between modes, for models that are all continuous.
        period: The length of a step. Continuous models are sampled with it, the input held
            constant; discrete ones must already have it.
        **options: Further arguments of `JumpSystem`, such as `gamma` and `noise`, or with
            `rates` those of `from_continuous`.

    Returns:
        The `JumpSystem`, in discrete time.

    Raises:
        ValueError: A model is not in state-space form, a continuous one has no `period`, the
            periods differ, not exactly one of `transition` and `rates` is given, or `JumpSystem`
            refuses the matrices.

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
    if (transition is None) == (rates is None):
        raise ValueError("Give one of transition (for one step) and rates (in continuous time).")
    name, given = ("transition", transition) if rates is None else ("rates", rates)
    chain = np.atleast_2d(real_array(name, given))
    if len(models) != len(chain):
        raise ValueError(f"There are {len(models)} models, but {name} has {len(chain)} modes.")
    if period is not None:
        period = positive("period", period)
    pairs = [_matrices(f"models[{mode}]", model, period) for mode, model in enumerate(models)]
    if rates is not None or (chain.shape == (len(models),) * 2 and not why_not_rates(chain)):
        if period is None or any(model.dt for model in models):
            raise ValueError(
                "With rates every model must be in continuous time. For discrete models, give "
                "transition=scipy.linalg.expm(rates * period), and Q and R for one step."
            )
        A, B = [A for A, _ in pairs], [B for _, B in pairs]
        return from_continuous(A, B, Q, R, chain, period=period, **options)
    pairs = [p if m.dt else _hold(*p, period) for m, p in zip(models, pairs, strict=True)]
    periods = [] if period is None else [("period", period)]
    # dt is True for a discrete model whose period is not stated.
    periods += [(f"models[{i}]", m.dt) for i, m in enumerate(models) if m.dt and m.dt is not True]
    for name, value in periods[1:]:
        if not math.isclose(value, periods[0][1]):
            raise ValueError(
                f"{name} has the period {value:g}, but {periods[0][0]} gives {periods[0][1]:g}. "
                "All modes need the same: resample it, or pass the continuous model."
            )
    return JumpSystem([A for A, _ in pairs], [B for _, B in pairs], Q, R, chain, **options)


def _matrices(name: str, model: Any, period: float | None) -> tuple[Array, Array]:
    """A and B of a model, which must be discrete or come with a period."""
    if not all(hasattr(model, attribute) for attribute in ("A", "B", "dt")):
        raise ValueError(
            f"{name} is a {type(model).__name__}, not a state-space model. Build one with "
            "control.ss or scipy.signal.StateSpace, with the same states in every mode."
        )
    A, B = real_array(f"{name}.A", model.A), real_array(f"{name}.B", model.B)
    # None is continuous time to SciPy, but "either" to python-control.
    if model.dt is None and hasattr(model, "isctime"):
        raise ValueError(f"{name} has dt=None. Give it dt=0 if it is continuous, else its period.")
    if period is None and not model.dt:
        raise ValueError(f"{name} is in continuous time: give the sampling period, as period=0.01.")
    return A, B


def _hold(A: Array, B: Array, period: Any) -> tuple[Array, Array]:
    from scipy.signal import cont2discrete

    outputs = np.zeros((1, len(A))), np.zeros((1, B.shape[1]))
    sampled = cont2discrete((A, B, *outputs), period, method="zoh")
    return sampled[0], sampled[1]

"""Reasons to doubt a model that was fitted to a log, each as a message."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mjls_agents.identification import assumptions
from mjls_agents.identification.log_fit import Dynamics, predictions
from mjls_agents.identification.switching import Samples, usual_sizes
from mjls_gym.advice import argument
from mjls_gym.arrays import Array
from mjls_gym.files.logs import Log

# A step is an outlier if its residual is this many times the upper quartile of its mode's, which
# is nine standard deviations of Gaussian noise, and more than this share of the state.
_OUTLIER, _LEAST_OUTLIER = 8, 0.02
# The mode column is a row off if that leaves less than this share of the residuals.
_BETTER_SHIFTED = 0.9
# Outliers are looked for in this many steps at a time, which bounds the memory.
_BLOCK = 500_000


def doubts(
    log: Log, samples: Samples, dynamics: Dynamics, rng: np.random.Generator
) -> Iterator[str]:
    """At most one message on the model's form, since one fault disturbs the later tests too."""
    steps = samples.spread(assumptions.TESTED_STEPS)
    tested, n = samples.select(steps), len(dynamics.transition)
    if dynamics.model is None and (shift := _better_shift(log, tested, steps)):
        yield (
            f"The log fits much better with its mode column moved one row "
            f"{'up' if shift > 0 else 'down'}. A row's mode must be the one that takes its state "
            "to the next row's."
        )
    elif dynamics.model is not None and assumptions.has_a_spare_mode(dynamics.model, samples):
        yield (
            f"The log shows fewer than {n} modes, so the division into modes means little. "
            f"Try {argument('modes', n - 1)}."
        )
    elif omitted := assumptions.omitted_terms(
        tested, dynamics.coefficients, dynamics.laws_at(steps)
    ):
        more = "" if dynamics.model is None else f" Or there are more than {n} modes."
        yield f"{omitted}{more} A, B and their standard errors may be wrong."
    elif dynamics.model is not None and assumptions.needs_more_modes(dynamics.model, tested, rng):
        yield (
            f"The log fits much better with more than {n} modes: try {argument('modes', n + 1)}. "
            "A nonlinear plant, or noise that is far from Gaussian, has that effect too."
        )
    if (outliers := _outliers(samples, dynamics)).size:
        lines = ", ".join(map(str, log.lines[log.steps[outliers[:3]] + 1]))
        yield (
            f"{len(outliers):,} of {len(samples):,} steps are far from the model, and may distort "
            f"it (see line {lines}). Empty the cells that are wrong. If the plant was restarted "
            "there, add a column for the episode."
        )


def _better_shift(log: Log, samples: Samples, steps: Array) -> int:
    """1 or -1 if the modes of the next or the previous rows fit much better, and else 0."""
    assert log.modes is not None
    z, targets = samples.features / usual_sizes(samples.features), samples.targets

    def residuals(shift: int) -> Array:
        assert log.modes is not None
        modes = log.modes[log.steps[steps] + shift]
        groups = (modes == mode for mode in np.unique(modes))
        parts = [targets[g] - z[g] @ np.linalg.lstsq(z[g], targets[g], None)[0] for g in groups]
        return np.asarray(np.linalg.norm(np.vstack(parts), axis=0))

    # With few steps, any other division of them may fit better by chance.
    if len(samples) < 30 * z.shape[1] * len(log.mode_names):
        return 0
    floor = 1e-3 * _LEAST_OUTLIER * np.linalg.norm(targets, axis=0)
    sizes = {shift: np.log(residuals(shift) + floor).sum() for shift in (0, 1, -1)}
    best = min(sizes, key=sizes.__getitem__)
    return best if sizes[best] - sizes[0] < np.log(_BETTER_SHIFTED) else 0


def _outliers(samples: Samples, dynamics: Dynamics) -> Array:
    found = []
    for steps in np.array_split(np.arange(len(samples)), len(samples) // _BLOCK + 1):
        modes, targets = dynamics.modes[steps], samples.targets[steps]
        sizes = abs(targets - predictions(dynamics.coefficients, samples.features[steps], modes))
        far = sizes > _LEAST_OUTLIER * np.maximum(abs(targets), usual_sizes(targets))
        for mode in np.unique(modes):
            far[modes == mode] &= sizes[modes == mode] > _OUTLIER * usual_sizes(
                sizes[modes == mode]
            )
        found.append(steps[far.any(axis=1)])
    return np.concatenate(found)

"""Markov switching regression, fitted by expectation-maximisation (EM).

In mode i, target = coefficients[i] @ features + noise of covariance covariances[i]. The mode is a
Markov chain that is not observed, except through the report of a detector if there is one. For a
jump system, the features are z = (x, u), the target is x', and the coefficients are [A B].
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels.smoothing import forward_backward

# Each target is given at least this much noise, relative to its usual size. That keeps the
# likelihood finite without noise, and covers the round-off of observations in float32.
_NOISE_FLOOR = 1e-6
# Steps beyond this multiple of the usual size are scaled down to it, so that the round-off of a
# run that diverges does not drown all other steps.
_LARGEST_STEP = 100.0
# Directions in which the scaled features vary less than this count as never excited.
_RANK_TOLERANCE = 1e-10
# This much of a step is added to every count, so that EM can still revive what it has ruled out.
_PSEUDO_COUNT = 1e-3
# A ridge of this many steps keeps a mode without steps at the fit of all steps. It is too small to
# bias the others beyond round-off.
_RIDGE = 1e-9
# No mode is less likely than this, in logarithms, which keeps every product above underflow.
_LEAST_LOG_RATIO = -300.0
# EM has converged when a step gains less log-likelihood than this. One standard error is 0.5.
_CONVERGED = 2e-3
# A subset of the steps is made of stretches of this length, which show how long modes last.
_STRETCH = 200


class Whitened(NamedTuple):
    """Steps in coordinates in which weighted normal equations lose no accuracy.

    Attributes:
        table: (rank + targets, steps). Uncorrelated features of unit size, and below them the
            residuals of one regression on all steps.
        basis: (rank, features), from the features to the table's.
        inverse: (features, rank), the way back.
        pooled: (targets, rank), the coefficients of that one regression.
        shrinkage: (steps,), the factor by which each step was scaled down; nearly always 1.
        floor: (targets,), the least standard deviation of the noise.
    """

    table: Array
    basis: Array
    inverse: Array
    pooled: Array
    shrinkage: Array
    floor: Array


@dataclass(frozen=True)
class Samples:
    """Steps in their order in time.

    Attributes:
        features: (steps, features).
        targets: (steps, targets).
        first: (steps,), true where a step does not follow the one before it.
        reports: (steps,), what a detector reported, counted from 0.
        signals: The number of possible reports. It is 1 without a detector.
    """

    features: Array
    targets: Array
    first: Array
    reports: Array
    signals: int = 1

    def __len__(self) -> int:
        return len(self.first)

    def select(self, rows: Array) -> Samples:
        """The steps with the increasing indices `rows`."""
        first = self.first[rows] | (np.diff(rows, prepend=-2) > 1)
        return Samples(
            self.features[rows], self.targets[rows], first, self.reports[rows], self.signals
        )

    def spread(self, most: int) -> Array:
        """The indices of about `most` steps at most, in evenly spaced stretches."""
        if len(self) <= most:
            return np.arange(len(self))
        starts = np.linspace(0, len(self) - _STRETCH, most // _STRETCH).astype(int)
        return np.asarray((starts[:, None] + np.arange(_STRETCH)).ravel())

    def subset(self, most: int) -> Samples:
        return self if len(self) <= most else self.select(self.spread(most))

    @cached_property
    def whitened(self) -> Whitened:
        units = usual_sizes(self.features)
        z = np.ascontiguousarray(self.features.T) / units[:, None]
        shrinkage = _LARGEST_STEP / abs(z).max(axis=0).clip(min=_LARGEST_STEP)
        z *= shrinkage
        _, strengths, directions = np.linalg.svd(np.linalg.qr(z.T, "r"), full_matrices=False)
        excited = strengths > _RANK_TOLERANCE * strengths[0]
        strengths, directions = strengths[excited, None] / np.sqrt(len(self)), directions[excited]
        z = directions / strengths @ z
        y = np.ascontiguousarray(self.targets.T) * shrinkage
        pooled = y @ z.T / len(self)
        y -= pooled @ z
        basis, inverse = directions / strengths / units, (directions * strengths * units).T
        floor = _NOISE_FLOOR * usual_sizes(self.targets)
        return Whitened(np.vstack([z, y]), basis, inverse, pooled, shrinkage, floor)


@dataclass(frozen=True)
class SwitchingModel:
    """The parameters.

    Attributes:
        coefficients: (modes, targets, features).
        covariances: (modes, targets, targets), positive definite.
        transition: (modes, modes).
        initial: (modes,), the law of the mode at a first step.
        detector: (modes, signals), the law of the report in each mode.
    """

    coefficients: Array
    covariances: Array
    transition: Array
    initial: Array
    detector: Array

    @property
    def modes(self) -> int:
        return len(self.initial)

    def select(self, modes: Array) -> SwitchingModel:
        """The model of these modes alone, in this order. A mode may be named twice."""
        return SwitchingModel(
            self.coefficients[modes],
            self.covariances[modes],
            frequencies(self.transition[np.ix_(modes, modes)]),
            frequencies(self.initial[modes]),
            self.detector[modes],
        )


class Posterior(NamedTuple):
    """What a model infers from the samples.

    Attributes:
        weights: (modes, steps), the law of each step's mode given all steps.
        jumps: (modes, modes), the expected number of jumps from each mode to each.
        log_likelihood: Of the targets and the reports, given the features.
    """

    weights: Array
    jumps: Array
    log_likelihood: float


class Fit(NamedTuple):
    model: SwitchingModel
    posterior: Posterior

    @property
    def log_likelihood(self) -> float:
        return self.posterior.log_likelihood


def expectation(model: SwitchingModel, samples: Samples) -> Posterior:
    """The E step."""
    data, size = samples.whitened, samples.targets.shape[1]
    roots = np.linalg.cholesky(model.covariances)
    inverses = np.linalg.inv(roots)
    coefficients = model.coefficients @ data.inverse - data.pooled
    to_residuals = np.concatenate([-inverses @ coefficients, inverses], axis=2)
    logs = np.empty((model.modes, len(samples)))
    for mode, matrix in enumerate(to_residuals):
        residuals = matrix @ data.table
        logs[mode] = np.einsum("it,it->t", residuals, residuals) / -2
    logs -= np.log(np.einsum("nii->ni", roots)).sum(axis=1, keepdims=True)
    if samples.signals > 1:
        logs += np.log(model.detector)[:, samples.reports]
    peaks = logs.max(axis=0)
    logs -= peaks
    likelihoods = np.exp(np.maximum(logs, _LEAST_LOG_RATIO, out=logs), out=logs)
    weights, jumps, total = forward_backward(
        likelihoods, samples.first, np.ascontiguousarray(model.transition), model.initial
    )
    constant = len(samples) * size * np.log(2 * np.pi) / 2
    return Posterior(weights, jumps, float(total + peaks.sum() - constant))


def maximisation(posterior: Posterior, samples: Samples, *, shared: bool = False) -> SwitchingModel:
    """The M step: a weighted regression for each mode. `shared` gives all modes the same noise."""
    data, weights = samples.whitened, posterior.weights
    rank = len(data.basis)
    sums = np.array([(data.table * row) @ data.table.T for row in weights])
    cross = sums[:, :rank, rank:]
    solutions = np.linalg.solve(sums[:, :rank, :rank] + _RIDGE * np.eye(rank), cross)
    squares = sums[:, rank:, rank:] - (cross + _RIDGE * solutions).swapaxes(1, 2) @ solutions
    counts = (weights @ data.shrinkage**2)[:, None, None]
    average = squares.sum(axis=0) / counts.sum()
    # A mode could fit a handful of steps exactly, and so reach any likelihood. Each mode is
    # therefore given as many steps with the average noise as it could fit.
    covariances = (squares + rank * average) / (counts + rank + _PSEUDO_COUNT)
    if shared:
        covariances[:] = average
    # The law of the first mode gets one more step too, since a log may have a single start.
    starts = weights[:, samples.first].sum(axis=1) + weights.mean(axis=1)
    reports = np.ones((len(weights), 1))
    if samples.signals > 1:
        reports = np.array([np.bincount(samples.reports, row, samples.signals) for row in weights])
    return SwitchingModel(
        (solutions.swapaxes(1, 2) + data.pooled) @ data.basis,
        _at_least(covariances, data.floor),
        *(frequencies(each + _PSEUDO_COUNT) for each in (posterior.jumps, starts, reports)),
    )


def refine(
    model: SwitchingModel, samples: Samples, iterations: int = 300, *, shared: bool = False
) -> Fit:
    """Run EM from `model` until it converges, or for `iterations` at most."""
    posterior = expectation(model, samples)
    for _ in range(iterations):
        before = posterior.log_likelihood
        model = maximisation(posterior, samples, shared=shared)
        posterior = expectation(model, samples)
        if abs(posterior.log_likelihood - before) < _CONVERGED:
            break
    return Fit(model, posterior)


def noise_factors(covariances: Array, floor: Array) -> Array:
    """Γ with ΓΓᵀ = `covariances`, without the directions in which only the floor is left."""
    values, vectors = np.linalg.eigh(covariances / np.outer(floor, floor))
    # Round-off in float32 can reach a few times the floor on the largest steps.
    sizes = np.sqrt(np.where(values > 10, values, 0.0))
    factors = vectors * sizes[:, None, :]
    factors[np.linalg.norm(factors, axis=2) < 1] = 0  # A target without noise gets none at all.
    return np.asarray(floor[:, None] * factors)


def usual_sizes(rows: Array) -> Array:
    """The upper quartile of each column's nonzero magnitudes; 1 for a column of zeros."""
    columns = (abs(column[column != 0]) for column in rows.T)
    return np.array([np.quantile(column, 0.75) if column.size else 1.0 for column in columns])


def frequencies(counts: Array) -> Array:
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True))


def _at_least(covariances: Array, floor: Array) -> Array:
    """`covariances` plus the floor, less any negative part that round-off has left."""
    units = np.outer(floor, floor)
    values, vectors = np.linalg.eigh(covariances / units)
    # The second term keeps the condition number within reach of a Cholesky factorisation.
    values = values.clip(min=0) + 1 + 1e-14 * values[:, -1:]
    return np.asarray((vectors * values[:, None, :]) @ vectors.swapaxes(1, 2) * units)

"""The forward-backward recursion of a hidden Markov chain, compiled because it is sequential."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels.jit import kernel


@kernel
def forward_backward(
    likelihoods: Array, first: Array, transition: Array, initial: Array
) -> tuple[Array, Array, float]:
    """The law of each step's mode given all steps, the expected jumps, and the log-likelihood.

    `likelihoods`, (modes, steps), must be positive, and the laws have the same shape. The chain
    starts anew, with the law `initial`, at each step where `first` is true.
    """
    modes, steps = likelihoods.shape
    laws, jumps = np.empty((modes, steps)), np.zeros((modes, modes))
    prior, log_likelihood = np.empty(modes), 0.0
    for t in range(steps):
        total = 0.0
        for j in range(modes):
            if t == 0 or first[t]:
                prior[j] = initial[j]
            else:
                prior[j] = 0.0
                for i in range(modes):
                    prior[j] += laws[i, t - 1] * transition[i, j]
            total += prior[j] * likelihoods[j, t]
        for j in range(modes):
            laws[j, t] = prior[j] * likelihoods[j, t] / total
        log_likelihood += np.log(total)

    # Going backwards, each filtered law is replaced by the smoothed one.
    ratio = np.empty(modes)
    for t in range(steps - 2, -1, -1):
        if first[t + 1]:
            continue
        for j in range(modes):
            predicted = 0.0
            for i in range(modes):
                predicted += laws[i, t] * transition[i, j]
            ratio[j] = laws[j, t + 1] / predicted if predicted > 0 else 0.0
        for i in range(modes):
            smoothed = 0.0
            for j in range(modes):
                pair = laws[i, t] * transition[i, j] * ratio[j]
                jumps[i, j] += pair
                smoothed += pair
            laws[i, t] = smoothed
    return laws, jumps, log_likelihood

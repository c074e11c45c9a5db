"""The share of its time that a Markov chain spends in each mode, in the long run."""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.moments import strong_components


def occupancy(transition: Array, start: Array) -> Array:
    """The limit of the mean of Pr(ωₜ = i) over t < T, for a first mode of the law `start`.

    It exists for every chain, periodic or reducible. Modes are eliminated as by Grassmann, Taksar
    and Heyman, without a subtraction, so that the share of a rare mode keeps all its digits.
    """
    closed = [
        modes
        for modes in strong_components(transition)
        if not np.delete(transition[modes], modes, axis=1).any()
    ]
    # The start is one more row. Each transient mode hands its probability on to its successors.
    flows = np.vstack([transition, start])
    for mode in np.setdiff1d(np.arange(len(start)), np.concatenate(closed)):
        flows[mode, mode] = 0
        flows += np.outer(flows[:, mode], flows[mode] / flows[mode].sum())
        flows[:, mode] = 0
    shares = np.zeros(len(start))
    for modes in closed:
        shares[modes] = flows[-1, modes].sum() * _stationary(transition[np.ix_(modes, modes)])
    return shares


def _stationary(transition: Array) -> Array:
    """The stationary law of an irreducible chain."""
    flows, law = transition.copy(), np.ones(len(transition))
    for last in range(len(law) - 1, 0, -1):
        flows[:last, last] /= flows[last, :last].sum()
        flows[:last, :last] += np.outer(flows[:last, last], flows[last, :last])
    for mode in range(1, len(law)):
        law[mode] = law[:mode] @ flows[:mode, mode]
        law[: mode + 1] /= law[: mode + 1].sum()
    return law

"""Smith's doubling: W + T(W) + T²(W) + … is (1 + T)(1 + T²)(1 + T⁴)… applied to W.

The square of a second-moment operator has a term for each pair of modes, so its powers cannot be
stored. Each square is therefore replaced by an operator of the usual form, which follows a mode's
matrix by the mean matrix of the modes that come next. That is exact if the modes are all alike or
follow a fixed cycle, and close if they are similar or seldom left. These are the cases in which a
lightly damped motion outlasts many steps and stalls an iteration. In the others the approximate
powers soon vanish, and cost little.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.theory.numerics.moments import MomentOperator

# After this many squarings, a growth rate is known to the last digit.
_SQUARINGS = 60
# The series ends at a power of this size, or after 2⁴⁵ terms: about 1 / (100 ε).
_NEGLIGIBLE, _MOST_DOUBLINGS = 0.1, 45
# No stable loop has a transient of this size, so a power that reaches it shows the growth rate.
_DIVERGED = 1e100
# Single precision is twice as fast, and leaves two digits of a sum that amplifies by this much.
_SINGLE_PRECISION_GAIN = 1e5
_TINY = float(np.finfo(float).tiny)


class Doubling:
    """An approximate solver of P − T(P) = W, for use as a preconditioner.

    Args:
        operator: T.
        units: The size of each state in each mode, on the scale of a diagonal of P.
        most_gain: The series is cut short before it amplifies W by more than about this. A power
            Tᵏ is taken to amplify by k times its size, since it adds k terms to the sum.
        rough: Whether two digits are enough, even if the sum is then not quite linear in W.

    Attributes:
        cut_short: Whether `most_gain` ended the series.
    """

    def __init__(
        self, operator: MomentOperator, units: Array, most_gain: float = np.inf, rough: bool = False
    ) -> None:
        root = np.sqrt(units.mean(axis=0))
        self._scale = root[:, None] * root
        scaled = MomentOperator(operator.M * (root[:, None] / root), operator.transition)
        powers: list[tuple[MomentOperator, float]] = []
        gain, self.cut_short = 1.0, False
        for power, logarithm in islice(_squarings(scaled), _MOST_DOUBLINGS):
            size = np.exp(logarithm)
            self.cut_short = size * 2 ** len(powers) > most_gain
            if self.cut_short or not size > _NEGLIGIBLE:
                break
            if size > _DIVERGED:
                # The series of an unstable operator diverges, so its radius r is made 1 / r.
                powers = [
                    (each, own - 2 * logarithm * 2.0 ** (level - len(powers)))
                    for level, (each, own) in enumerate(powers)
                ]
                break
            gain = max(gain, size * 2 ** len(powers))
            powers.append((power, logarithm))
        self._dtype = np.float32 if rough and gain < _SINGLE_PRECISION_GAIN else np.float64
        self._powers = [
            MomentOperator(
                power.M.astype(self._dtype, copy=False),
                (power.transition * np.exp(logarithm)).astype(self._dtype),
            )
            for power, logarithm in powers
            if logarithm > np.log(_NEGLIGIBLE)
        ]

    def __call__(self, W: Array) -> Array:
        total = (W / self._scale).astype(self._dtype, copy=False)
        for power in self._powers:
            total += power(total)
        P: Array = total * self._scale
        return P


def radius_by_squaring(operator: MomentOperator) -> float:
    """The growth rate of the approximate powers: the spectral radius, where they are exact."""
    *_, (_, logarithm) = islice(_squarings(operator), _SQUARINGS + 1)
    return float(np.exp(logarithm / 2.0**_SQUARINGS))


def _squarings(operator: MomentOperator) -> Iterator[tuple[MomentOperator, float]]:
    """About T, T², T⁴, …, each divided by its size, and the logarithm of that size.

    The size is the largest squared norm of a column of M, times the largest sum of jump weights.
    """
    M, transition, logarithm = operator.M, operator.transition, 0.0
    while True:
        size = math.sqrt(np.einsum("iab,iab->ib", M, M).max())
        totals = transition.sum(axis=1)
        weight = totals.max()
        if not size * weight > 0:
            yield operator, -np.inf
            return
        M, transition = M * (1 / size), transition / weight
        logarithm += 2 * math.log(size) + math.log(weight)
        yield MomentOperator(M, transition), logarithm
        flat = M.reshape(len(M), -1)
        # M and −M have the same second moments, so they must not cancel in the mean.
        signed = np.copysign(transition, flat[transition.argmax(axis=1)] @ flat.T)
        mean = (signed @ flat) / (totals[:, None] / weight + _TINY)
        # The Mⱼ that follows mode i is replaced by its projection along[i, j] × mean[i]. So MⱼMᵢ is
        # a multiple of one matrix for each i, and the square of the multiple joins the jump weight.
        along = (mean / (np.einsum("ia,ia->i", mean, mean)[:, None] + _TINY)) @ flat.T
        M, transition = mean.reshape(M.shape) @ M, (transition * along * along) @ transition
        logarithm *= 2

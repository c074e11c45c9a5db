"""Changes of state coordinates that add no round-off.

In companion form, or under high gains, the value matrices span more decades than a double holds.
The same loop is harmless in coordinates in which they are near the identity. Getting there cancels
as many digits as it gains, so it is done in decimal arithmetic and rounded only at the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np

from mjls_gym.arrays import Array

# Enough digits to hold the product of two doubles, and a few to spare for sums of such products.
_BASE_DIGITS = 38

_decimals = np.vectorize(Decimal, otypes=[object])


def in_decimals(formula: Callable[..., Array], *arrays: Array, digits: int = _BASE_DIGITS) -> Array:
    """`formula(*arrays)`, computed with `digits` decimal digits and then rounded to doubles."""
    with localcontext(Context(prec=digits)):
        return formula(*map(_decimals, arrays)).astype(float)


@dataclass(frozen=True, eq=False)
class Basis:
    """The coordinates z with x = Vz. Without V they are the user's own, and cost nothing.

    The methods `rows`, `columns`, `weight` and `moment` are for use inside `evaluate`.

    Attributes:
        V: An upper triangular matrix of decimals.
        inverse: V⁻¹, likewise.
        digits: The precision that leaves a transformed matrix right to a double's last digit.
    """

    V: Array | None = None
    inverse: Array | None = None
    digits: int = _BASE_DIGITS

    @property
    def changed(self) -> bool:
        return self.V is not None

    def evaluate(self, formula: Callable[..., Array], *arrays: Array) -> Array:
        """`formula(*arrays)`, in the precision that this basis needs."""
        if not self.changed:
            return formula(*arrays)
        return in_decimals(formula, *arrays, digits=self.digits)

    def rows(self, K: Array) -> Array:
        """KV: a matrix that acts on states, such as a gain."""
        return K if self.V is None else K @ self.V

    def columns(self, B: Array) -> Array:
        """V⁻¹B: a matrix whose columns are states, such as an input matrix."""
        return B if self.inverse is None else self.inverse @ B

    def weight(self, W: Array) -> Array:
        """VᵀWV: a symmetric cost weight or value matrix."""
        return self.rows(self.rows(W).swapaxes(-1, -2))

    def moment(self, X: Array) -> Array:
        """V⁻¹XV⁻ᵀ: a second moment of the state."""
        return self.columns(self.columns(X).swapaxes(-1, -2))

    def inverted(self) -> Basis:
        """The change that leads back to the user's coordinates."""
        return Basis(self.inverse, self.V, self.digits) if self.changed else self

    def followed_by(self, step: Array) -> Basis:
        """The basis V·step, for an upper triangular `step`."""
        # A similarity transformation can lose the condition number twice. Units lose nothing.
        condition = np.linalg.cond(step / abs(step).max(axis=1, keepdims=True))
        digits = self.digits + math.ceil(2 * math.log10(condition))
        with localcontext(Context(prec=digits)):
            V = _decimals(step) if self.V is None else self.V @ _decimals(step)
            inverse = _decimals(np.eye(len(V)))
            for row in reversed(range(len(V))):
                known = V[row, row + 1 :] @ inverse[row + 1 :, row:]
                inverse[row, row:] = (inverse[row, row:] - known) / V[row, row]
        return Basis(V, inverse, digits)


USER_BASIS = Basis()

"""The control problem: a Markov jump linear system with a quadratic cost."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import ArgumentError, Array, per_mode, positive, real_array

# This relative error counts as round-off. It is wide enough for numbers once stored in float32.
_ROUND_OFF = 1e-6
# A probability computed as 1 minus the others can be negative by this much.
_NEGATIVE_ROUND_OFF = 1e-12
# A law whose sum is this near 1 is left alone, so that saving and loading it changes no bit.
_EXACT_SUM = 1e-13
# With a unit diagonal, an input weight with a smaller eigenvalue than this is singular. R may not
# be negative beyond it, since an input of negative cost could make the optimum unbounded.
_SINGULAR = 1e-14

_ARGUMENTS = (
    *("A", "B", "Q", "R", "transition", "gamma", "noise", "initial_mode", "gain_mask", "N"),
    *("initial_box", "initial_covariance"),
)


class JumpSystem:
    """Minimise E Σ γᵗ (xᵀQx + 2xᵀNu + uᵀRu) subject to x' = Ax + Bu + Hw.

    The matrices depend on the mode, a Markov chain; w is standard normal. Arrays are mode first,
    modes count from 0, and one matrix stands for every mode. A system is immutable: see `replace`.

    Args:
        A: (modes, states, states).
        B: (modes, states, inputs).
        Q: (modes, states, states), positive semidefinite.
        R: (modes, inputs, inputs), positive semidefinite. Where it is singular, `solve` needs each
            input that moves the state to cost something later, through Q.
        transition: (modes, modes); entry [i, j] is the probability of going from mode i to j.
        gamma: The discount, in (0, 1].
        noise: A number ε for H = εI, or H itself, (modes, states, noise sources).
        initial_mode: (modes,), the law of the first mode. Uniform by default.
        gain_mask: (modes, inputs, states), true where a structured controller may have a gain.
        N: (modes, states, inputs), the cross weight. Zero by default.
        initial_box: x₀ is uniform on ± this: a number, or one for each state. 0.5 by default.
        initial_covariance: (states, states), or a number times I. Makes x₀ Gaussian, of mean zero.

    Each argument is an attribute, in its full shape.

    Raises:
        ValueError: If an argument has the wrong shape or is not finite, if a law does not sum to 1,
            or if the stage cost can be negative.

    Example:
        >>> from mjls_gym import JumpSystem
        >>> system = JumpSystem([[[0.5]], [[1.2]]], 1, 1, 1, transition=[[0.9, 0.1], [0.2, 0.8]])
        >>> system
        JumpSystem(modes=2, states=1, inputs=1, gamma=0.99, noise=0)
        >>> system.B.shape
        (2, 1, 1)
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    transition: Array
    gamma: float
    noise: float | Array
    initial_mode: Array
    gain_mask: Array | None
    initial_box: Array | None
    initial_covariance: Array | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        transition: ArrayLike,
        *,
        gamma: float = 0.99,
        noise: ArrayLike = 0.0,
        initial_mode: ArrayLike | None = None,
        gain_mask: ArrayLike | None = None,
        N: ArrayLike | None = None,
        initial_box: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
    ) -> None:
        transition = _transition(transition)
        A, B = real_array("A", A), real_array("B", B)
        n = len(transition)
        d = A.shape[-2] if A.ndim > 1 else 1
        k = B.shape[-1] if B.ndim > 1 else 1
        if d == 0 or k == 0:
            raise ValueError(f"{'B' if d else 'A'} is empty: a system needs a state and an input.")
        A = per_mode("A", A, (n, d, d), "states, states")
        B = per_mode("B", B, (n, d, k), "states, inputs")
        Q = _symmetric("Q", per_mode("Q", Q, (n, d, d), "states, states"))
        R = _symmetric("R", per_mode("R", R, (n, k, k), "inputs, inputs"))
        N = np.zeros_like(B) if N is None else per_mode("N", N, (n, d, k), "states, inputs")
        _check_stage_cost(Q, R, N)
        box, covariance = _initial_state(initial_box, initial_covariance, d)
        values = (
            *(A, B, Q, R, transition, positive("gamma", gamma, most=1.0), _noise(noise, n, d)),
            _initial_mode(initial_mode, n),
            None if gain_mask is None else as_mask("gain_mask", gain_mask, (n, k, d)),
            *(N, box, covariance),
        )
        self.__setstate__(dict(zip(_ARGUMENTS, values, strict=True)))

    @property
    def n_modes(self) -> int:
        """The number of modes of the Markov chain."""
        return int(self.B.shape[0])

    @property
    def n_states(self) -> int:
        """The number of entries of the state x."""
        return int(self.B.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of entries of the input u."""
        return int(self.B.shape[2])

    @property
    def noise_matrix(self) -> Array:
        """H, (modes, states, noise sources). It has no columns when there is no noise."""
        n, d = self.n_modes, self.n_states
        if not np.any(self.noise):
            return np.zeros((n, d, 0))
        if isinstance(self.noise, np.ndarray):
            return self.noise
        return np.broadcast_to(self.noise * np.eye(d), (n, d, d))

    @property
    def initial_moment(self) -> Array:
        """E[x₀x₀ᵀ], (states, states)."""
        if self.initial_box is not None:
            return np.diag(self.initial_box**2 / 3)
        assert self.initial_covariance is not None
        return self.initial_covariance

    @cached_property
    def _idle_inputs(self) -> tuple[Array, Array] | None:
        """The inputs that have neither an effect nor a cost, or None if R is definite.

        They are given as a weight, (modes, inputs, inputs), which is their orthogonal projector
        once each input is measured in its units. The units, (modes, inputs), come second.
        """
        if (least_eigenvalues(self.R) > _SINGULAR).all():
            return None
        units = np.sqrt(np.einsum("nii->ni", self.R).clip(min=0))
        units = np.where(units > 0, units, abs(self.B).max(axis=1))
        units[units == 0] = 1
        effects = np.concatenate([self.B, self.R, self.N], axis=1) / units[:, None]
        # Scaling the rows, and then the columns, keeps a weak effect from being taken for none.
        for axis in (2, 1):
            size = abs(effects).max(axis=axis, keepdims=True)
            size[size == 0] = 1
            effects = effects / size
        units = units * size[:, 0]
        _, strengths, directions = np.linalg.svd(effects, full_matrices=False)
        idle = directions * (strengths <= _SINGULAR * strengths[:, :1])[:, :, None] * units[:, None]
        return idle.swapaxes(1, 2) @ idle, units

    def to_dict(self) -> dict[str, Any]:
        """The arguments that build this system.

        Returns:
            Every argument of `JumpSystem` by name, in its full shape. The arrays are read-only.

        Example:
            >>> from mjls_gym import JumpSystem
            >>> system = JumpSystem(A=2, B=1, Q=1, R=1, transition=1)
            >>> JumpSystem(**system.to_dict()) == system
            True
        """
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def replace(self, **changes: Any) -> JumpSystem:
        """A copy with some arguments changed.

        Args:
            **changes: Arguments of `JumpSystem`. Either law of x₀ replaces the other.

        Returns:
            The new system, checked like any other.

        Raises:
            ValueError: As `JumpSystem` does.

        Example:
            >>> from mjls_gym import JumpSystem
            >>> JumpSystem(A=2, B=1, Q=1, R=1, transition=1).replace(noise=0.1).noise
            0.1
        """
        arguments = self.to_dict()
        if "initial_box" in changes or "initial_covariance" in changes:
            arguments.update(initial_box=None, initial_covariance=None)
        return JumpSystem(**(arguments | changes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A JumpSystem is immutable: use system.replace({name}=...).")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, JumpSystem):
            return NotImplemented
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in _ARGUMENTS)

    def __hash__(self) -> int:
        return hash((self.B.shape, self.gamma, float(self.A.sum()), float(self.B.sum())))

    def __repr__(self) -> str:
        noise = f"{self.noise:g}" if isinstance(self.noise, float) else "matrix"
        return (
            f"JumpSystem(modes={self.n_modes}, states={self.n_states}, inputs={self.n_inputs}, "
            f"gamma={self.gamma:g}, noise={noise})"
        )


def check_system(system: object) -> None:
    """Raise a ValueError that says where to find a system, unless `system` is one."""
    if not isinstance(system, JumpSystem):
        raise ValueError(
            f"Expected a JumpSystem, got {type(system).__name__}. An environment holds one in "
            "env.unwrapped.system, and load_system reads one from a file."
        )


def as_mask(name: str, value: ArrayLike, shape: tuple[int, int, int]) -> Array:
    """`value` as a boolean mask on gains of `shape`."""
    mask = per_mode(name, value, shape, "inputs, states")
    if not np.isin(mask, (0, 1)).all():
        raise ArgumentError(f"{name}: entries must be 0 (no gain) or 1 (a free gain).", name)
    return mask.astype(bool)


def _transition(value: ArrayLike) -> Array:
    matrix = np.atleast_2d(real_array("transition", value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"transition: expected shape (modes, modes), got {matrix.shape}.")
    hint = "Each row must be a probability distribution."
    if (matrix >= 0).all() and (abs(matrix.sum(axis=0) - 1) <= _ROUND_OFF).all():
        hint = "Its columns do sum to 1: pass its transpose."
    return np.array(
        [_distribution("transition", row, hint, f": row {i}") for i, row in enumerate(matrix)]
    )


def _initial_mode(value: ArrayLike | None, modes: int) -> Array:
    if value is None:
        return np.full(modes, 1 / modes)
    law = np.atleast_1d(real_array("initial_mode", value))
    hint = "Give one probability for each mode."
    if law.shape != (modes,):
        raise ArgumentError(
            f"initial_mode: expected shape ({modes},), got {law.shape}. {hint}", "initial_mode"
        )
    return _distribution("initial_mode", law, hint)


def _distribution(name: str, law: Array, hint: str, part: str = "") -> Array:
    if law.min() < -_NEGATIVE_ROUND_OFF:
        raise ArgumentError(f"{name}{part} has the negative entry {law.min():g}. {hint}", name)
    law = np.maximum(law, 0.0)
    total = law.sum()
    if abs(total - 1) > _ROUND_OFF:
        raise ArgumentError(f"{name}{part} sums to {total:.8g}, not 1. {hint}", name)
    return law if abs(total - 1) < _EXACT_SUM else law / total


def _symmetric(name: str, matrices: Array) -> Array:
    skew = abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
    for mode in np.flatnonzero(skew > _ROUND_OFF * abs(matrices).max(axis=(1, 2))):
        raise ArgumentError(
            f"{name}: mode {mode} is not symmetric (it differs from its transpose by "
            f"{skew[mode]:.3g}). If that is intended, pass ({name} + {name}ᵀ) / 2.",
            name,
        )
    symmetric: Array = (matrices + matrices.swapaxes(1, 2)) / 2
    return symmetric


def least_eigenvalues(matrices: Array) -> Array:
    """The least eigenvalue of each matrix, scaled to a unit diagonal so that units do not count."""
    diagonal = np.einsum("nii->ni", matrices)
    largest = abs(matrices).max(axis=(1, 2))[:, None]
    # A diagonal entry that is not positive has no scale of its own: all round-off is in `largest`.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.where(largest > 0, largest, 1.0)))
    return np.linalg.eigvalsh(matrices / scale[:, :, None] / scale[:, None, :])[:, 0]


def _check_stage_cost(Q: Array, R: Array, N: Array) -> None:
    for mode in np.flatnonzero(least_eigenvalues(R) < -_SINGULAR):
        raise ArgumentError(
            f"R: mode {mode} is not positive semidefinite (least eigenvalue "
            f"{np.linalg.eigvalsh(R[mode])[0]:.3g}), so the stage cost can be negative.",
            "R",
        )
    for mode in np.flatnonzero(least_eigenvalues(Q) < -_ROUND_OFF):
        raise ArgumentError(
            f"Q: mode {mode} has the negative eigenvalue {np.linalg.eigvalsh(Q[mode])[0]:.3g}, "
            "so the stage cost can be negative. Q must be positive semidefinite.",
            "Q",
        )
    if N.any():
        weights = np.block([[Q, N], [N.swapaxes(1, 2), R]])
        for mode in np.flatnonzero(least_eigenvalues(weights) < -_ROUND_OFF):
            raise ArgumentError(
                f"N: in mode {mode} the stage cost can be negative. [[Q, N], [Nᵀ, R]] must be "
                "positive semidefinite: reduce N, or raise Q or R.",
                "N",
            )


def _noise(value: ArrayLike, modes: int, states: int) -> float | Array:
    noise = real_array("noise", value)
    if noise.ndim == 0:
        if noise < 0:
            raise ArgumentError(
                f"noise is a standard deviation: it cannot be {float(noise):g}.", "noise"
            )
        return float(noise)
    if noise.ndim == 1 and states > 1:
        raise ArgumentError(
            "noise: a vector is ambiguous. Pass np.diag(noise) for independent noise on each "
            "state, or a column, (states, 1), for one source.",
            "noise",
        )
    sources = noise.shape[-1] if noise.ndim > 1 else 1
    return per_mode("noise", noise, (modes, states, sources), "states, noise sources")


def _initial_state(
    box: ArrayLike | None, covariance: ArrayLike | None, states: int
) -> tuple[Array | None, Array | None]:
    if covariance is None:
        widths = real_array("initial_box", 0.5 if box is None else box)
        if widths.shape not in ((), (states,)) or (widths < 0).any():
            raise ArgumentError(
                f"initial_box: expected a half-width of at least 0, or {states} of them, "
                f"got {box!r:.60}.",
                "initial_box",
            )
        return np.broadcast_to(widths, states).copy(), None
    if box is not None:
        raise ValueError(
            "Give initial_box (uniform x₀) or initial_covariance (Gaussian), not both."
        )
    matrix = real_array("initial_covariance", covariance)
    if matrix.ndim == 0:
        matrix = matrix * np.eye(states)
    if matrix.shape != (states, states):
        raise ArgumentError(
            f"initial_covariance: expected shape {(states, states)}, got {matrix.shape}.",
            "initial_covariance",
        )
    if (
        abs(matrix - matrix.T).max() > _ROUND_OFF * abs(matrix).max()
        or least_eigenvalues(matrix[None])[0] < -_ROUND_OFF
    ):
        raise ArgumentError(
            "initial_covariance must be symmetric and positive semidefinite.", "initial_covariance"
        )
    return None, (matrix + matrix.T) / 2

"""One step of a batch of copies of a system: what every environment and evaluation runs on."""

from __future__ import annotations

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from mjls_gym.arrays import Array, positive
from mjls_gym.simulation.jit import kernel
from mjls_gym.system import JumpSystem

# States and costs never pass this, so that both fit in the float32 buffers of RL libraries.
LARGEST = float(np.finfo(np.float32).max)

_MAPS: WeakKeyDictionary[JumpSystem, Array] = WeakKeyDictionary()


def default_state_limit(system: JumpSystem) -> float:
    """A million times the scale of x₀ and of the noise. The limit is on max |xᵢ|."""
    start = system.initial_box
    if start is None:
        start = np.sqrt(np.diag(system.initial_moment).clip(min=0))
    scale = max(start.max(), np.linalg.norm(system.noise_matrix, axis=2).max())
    return min(1e6 * float(scale or 1.0), LARGEST)


def divergence_cost(system: JumpSystem, state_limit: float) -> float:
    """What passing the limit adds to a step's cost: the discounted cost of staying there for good.

    Each step is priced at a bound on xᵀQx within the limit, so no direction is a cheap way out.
    Without a discount, "for good" is a million steps.
    """
    weight = float(abs(system.Q).sum(axis=(1, 2)).max())
    steps = system.gamma / max(1 - system.gamma, 1e-6)
    return min(steps * weight * state_limit**2, LARGEST)


class Stepper:
    """`copies` independent copies of `system`, stepped in place.

    Each step takes the same draws from the generator whatever the states and actions, so a seed
    fixes the modes and the noise. Copy an attribute to keep it past the next step.

    Attributes:
        x: (copies, states). A state that passes `state_limit` is clipped to it.
        modes: (copies,).
        rewards: (copies,), minus the last step's cost, with `divergence_cost` where it diverged.
        diverged: (copies,), true where the last step passed the limit.
        listeners: Each is called at every step with new arrays: the states and modes in which
            the actions were taken, and the actions.
    """

    def __init__(self, system: JumpSystem, copies: int, state_limit: float | None = None) -> None:
        self.system = system
        if state_limit is None:
            state_limit = default_state_limit(system)
        self.state_limit = positive("state_limit", state_limit, most=LARGEST)
        self.x = np.zeros((copies, system.n_states))
        self.modes = np.zeros(copies, np.int64)
        self.rewards = np.zeros(copies)
        self.diverged = np.zeros(copies, bool)
        self.listeners: list[Callable[[Array, Array, Array], None]] = []
        self._actions = np.zeros((copies, system.n_inputs))
        self._uniform = np.zeros(copies)
        self._noise = np.zeros((copies, system.noise_matrix.shape[2]))
        self._maps = _maps(system)
        self._thresholds = _thresholds(system.transition)
        self._start_thresholds = _thresholds(system.initial_mode)
        self._start_root = _start_root(system)
        self._charge = divergence_cost(system, self.state_limit)
        # A kernel is compiled for each set of fixed sizes: worth it for many small copies only.
        d, k, n = system.n_states, system.n_inputs, system.n_modes
        self._sizes: tuple[tuple[int, ...], ...] | None = None
        if copies >= 128 and max(d + k, n, self._noise.shape[1]) <= 8:
            self._sizes = tuple((0,) * size for size in (d, k, self._noise.shape[1], n))

    def start(self, rng: np.random.Generator, where: Array | None = None) -> None:
        """Draw the first state and mode of every copy, or of those in the boolean mask `where`."""
        rows = slice(None) if where is None else np.flatnonzero(where)
        shape = self.x[rows].shape
        if self.system.initial_box is None:
            self.x[rows] = rng.standard_normal(shape) @ self._start_root
        else:
            self.x[rows] = (2 * rng.random(shape) - 1) * self.system.initial_box
        self.modes[rows] = self._start_thresholds.searchsorted(rng.random(shape[0]), side="right")

    def step(self, actions: ArrayLike, rng: np.random.Generator) -> int:
        """Apply `actions`, (copies, inputs), and return the number of copies that diverged.

        Bad actions are a `ValueError`, and change neither the states nor the generator.
        """
        return self.advance(as_actions(actions, self._actions.shape), rng)

    def advance(self, actions: Array, rng: np.random.Generator) -> int:
        """`step`, for actions that `as_actions` has passed. One row serves all copies."""
        self._actions[...] = actions
        if not _all_finite(self._actions):
            raise ValueError(
                "The action is NaN or infinite. A policy that gives such actions has usually "
                "diverged in training: lower its learning rate or normalise the rewards."
            )
        if len(self._uniform) == 1:
            self._uniform[0] = rng.random()  # The same number, in half the time.
        else:
            rng.random(out=self._uniform)
        if self._noise.size:
            rng.standard_normal(out=self._noise)
        if self.listeners:
            taken = (self.x.copy(), self.modes.copy(), self._actions.copy())
            for listener in self.listeners:
                listener(*taken)
        return _step(
            self._sizes,
            self._maps,
            self._thresholds,
            self.state_limit,
            self._charge,
            self.x,
            self.modes,
            self._actions,
            self._noise,
            self._uniform,
            self.rewards,
            self.diverged,
        )


def as_actions(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """`value` as an array of real numbers with exactly `shape`."""
    try:
        actions = np.asarray(value)
    except ValueError:
        raise ValueError(f"action: expected shape {shape}, got rows of unequal length.") from None
    if actions.dtype.kind not in "fiu":
        raise ValueError(f"action: expected real numbers, got {value!r:.60}.")
    if actions.shape != shape:
        raise ValueError(f"action: expected shape {shape}, got {actions.shape}.")
    return actions


def _maps(system: JumpSystem) -> Array:
    """For each mode, the matrix that takes the row [x, u, w] to [x', Qx + Nu, Nᵀx + Ru]."""
    if system not in _MAPS:
        A, B, H, Q, R, N = system.A, system.B, system.noise_matrix, system.Q, system.R, system.N
        d, m = system.n_states, system.n_states + system.n_inputs
        maps = np.zeros((system.n_modes, m + H.shape[2], d + m))
        maps[:, :, :d] = np.concatenate([A, B, H], axis=2).swapaxes(1, 2)
        maps[:, :m, d:] = np.block([[Q, N], [N.swapaxes(1, 2), R]])
        _MAPS[system] = maps
    return _MAPS[system]


def _thresholds(laws: Array) -> Array:
    """Cumulative sums that end at exactly 1, so that a mode of probability 0 is never drawn."""
    sums = np.cumsum(laws, axis=-1)
    return np.ascontiguousarray(sums / sums[..., -1:])


def _start_root(system: JumpSystem) -> Array:
    """The symmetric square root of E[x₀x₀ᵀ]: unlike other factors, it is the same everywhere."""
    values, vectors = np.linalg.eigh(system.initial_moment)
    root: Array = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return root


@kernel
def _all_finite(values: Array) -> bool:
    finite = True
    for value in values.ravel():
        finite &= math.isfinite(value)
    return finite


@kernel
def _step(
    sizes: tuple[tuple[int, ...], ...] | None,
    maps: Array,
    thresholds: Array,
    limit: float,
    charge: float,
    x: Array,
    modes: Array,
    actions: Array,
    noise: Array,
    uniform: Array,
    rewards: Array,
    diverged: Array,
) -> int:
    """Step each copy in place, and count those that diverge.

    The length of a tuple is part of its type, so tuples in `sizes` make the sizes constants and
    let the compiler unroll. Sums run along the rows of `maps`, which vectorises without reordering
    any addition: the result is the same to the bit either way.
    """
    if sizes is None:
        d, k, sources, n = x.shape[1], actions.shape[1], noise.shape[1], len(maps)
    else:
        d, k, sources, n = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    width = 2 * d + k
    # Flat views give constant strides, and unsigned indices spare the test for negative ones.
    table, xs, us, at = maps.reshape(-1), x.reshape(-1), actions.reshape(-1), np.uint64
    image = np.empty(width)
    count = 0
    for c in range(len(x)):
        mode = modes[c]
        first = mode * (d + k + sources) * width
        for j in range(width):
            image[j] = 0.0
        for i in range(d + k):
            entry = xs[at(c * d + i)] if i < d else us[at(c * k + i - d)]
            for j in range(width):
                image[j] += entry * table[at(first + i * width + j)]
        cost = 0.0
        for i in range(d + k):
            cost += (xs[at(c * d + i)] if i < d else us[at(c * k + i - d)]) * image[d + i]
        for i in range(sources):
            entry = noise[c, i]
            for j in range(d):
                image[j] += entry * table[at(first + (d + k + i) * width + j)]
        outside = False
        for i in range(d):
            outside |= not abs(image[i]) <= limit
            xs[at(c * d + i)] = image[i]
        if outside:
            for i in range(d):
                if not abs(image[i]) <= limit:
                    x[c, i] = -limit if image[i] < 0 else limit
            cost += charge
            count += 1
        diverged[c] = outside
        # Overflow can leave NaN or an infinity of either sign.
        rewards[c] = -max(cost, 0.0) if abs(cost) < LARGEST else -LARGEST
        following = 0
        for j in range(n - 1):
            following += uniform[c] >= thresholds[at(mode), j]
        modes[c] = following
    return count

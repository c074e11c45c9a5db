"""Random systems that are the same on every machine and NumPy release.

NumPy has frozen the stream of `RandomState`. What is computed from the stream differs between
machines in the last bits, so it is rounded far above that level.
"""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array, count, positive
from mjls_gym.limits import check_memory, duration, theory_seconds, warn_if_slow
from mjls_gym.system import JumpSystem
from mjls_gym.theory import closed_loop

_DECIMALS = 6  # Of A and B.
_ZERO_FRACTION = 0.25  # Of the entries of B.
_TRANSITION_GRID = 2**24  # Multiples of one over a power of two add up exactly, in any order.
# Scaling A shows no progress, so sizes whose theory takes more seconds than this are refused.
_LONGEST_WAIT = 1800
# The solvers hold about so many arrays of the size of A.
_WORKING_COPIES = 50


def random_system(
    modes: int, states: int, inputs: int, *, seed: int = 0, spectral_radius: float = 0.9
) -> JumpSystem:
    """A system drawn like the paper's large example, with Q = R = I.

    Args:
        modes: The number of modes.
        states: The length of x.
        inputs: The length of u.
        seed: Below 2³². It gives the same system on every machine.
        spectral_radius: A is scaled so that `mjls_gym.spectral_radius` at zero gain is this. Above
            1 the open loop is unstable; far above it, with few inputs, no controller may
            stabilise it.

    Returns:
        A `JumpSystem` without noise, whose modes tend to persist.

    Raises:
        ValueError: A size or the radius is not positive, the seed is out of range, or the system
            is too large to solve in half an hour or in this computer's memory.

    Example:
        >>> import mjls_gym
        >>> system = mjls_gym.random_system(3, 4, 2, seed=1, spectral_radius=1.2)
        >>> system.B.shape, round(mjls_gym.spectral_radius(system), 6)
        ((3, 4, 2), 1.2)
    """
    radius = positive("spectral_radius", spectral_radius)
    sizes = count("modes", modes), count("states", states), count("inputs", inputs)
    seed = count("seed", seed, least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}.")
    _check_sizes(*sizes)
    system = draw_system(*sizes, seed)
    factor = np.sqrt(radius / closed_loop.spectral_radius(system))
    return system.replace(A=float(f"{factor:.9e}") * system.A)  # Ten digits agree on any machine.


def _check_sizes(modes: int, states: int, inputs: int) -> None:
    what = f"A random system with modes={modes}, states={states} and inputs={inputs}"
    fix = "Choose smaller sizes: MJLS-large-v0 has 100 modes, 100 states and 20 inputs."
    if (seconds := theory_seconds(modes, states, inputs)) > _LONGEST_WAIT:
        raise ValueError(f"{what} is too large: it would take roughly {duration(seconds)}. {fix}")
    check_memory(8 * modes * (_WORKING_COPIES * states**2 + 5 * (modes + inputs**2)), what, fix)
    warn_if_slow(modes, states, inputs)


def draw_system(modes: int, states: int, inputs: int, seed: int) -> JumpSystem:
    """Every A is a contraction, so zero gain is stable however the modes switch."""
    stream = np.random.RandomState(seed)
    A = np.array([_contraction(stream, states) for _ in range(modes)])
    B = stream.standard_normal((modes, states, inputs))
    is_largest = abs(B) == abs(B).max(axis=1, keepdims=True)  # Kept, so that every input acts.
    B[(stream.random_sample(B.shape) < _ZERO_FRACTION) & ~is_largest] = 0.0
    A, B = A.round(_DECIMALS), B.round(_DECIMALS)
    return JumpSystem(A, B, np.eye(states), np.eye(inputs), _sticky_transition(stream, modes))


def _contraction(stream: np.random.RandomState, states: int) -> Array:
    """Real poles and conjugate pairs inside the unit circle, in a random orthonormal basis."""
    poles, i = np.zeros((states, states)), 0
    while i < states:
        kind, size, angle = stream.random_sample(3)
        size = 0.001 + 0.998 * size  # Rounding A cannot carry such a pole to the unit circle.
        if kind < 0.5 or i == states - 1:
            poles[i, i] = size if angle < 0.5 else -size
            i += 1
        else:
            real, imaginary = size * np.cos(np.pi * angle), size * np.sin(np.pi * angle)
            poles[i : i + 2, i : i + 2] = [[real, imaginary], [-imaginary, real]]
            i += 2
    basis, triangle = np.linalg.qr(stream.standard_normal((states, states)))
    basis *= np.sign(triangle.diagonal())  # QR is unique once these signs are fixed.
    A: Array = basis @ poles @ basis.T
    return A


def _sticky_transition(stream: np.random.RandomState, modes: int) -> Array:
    """Row i is Dirichlet, with weight `modes` on i and 1 elsewhere."""
    weights = stream.standard_gamma(1 + (modes - 1) * np.eye(modes))
    probabilities = weights / weights.sum(axis=1, keepdims=True)
    transition: Array = np.ceil(probabilities * _TRANSITION_GRID) / _TRANSITION_GRID
    transition[np.diag_indices(modes)] += 1 - transition.sum(axis=1)
    return transition

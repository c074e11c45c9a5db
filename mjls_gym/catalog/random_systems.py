"""Random systems that are the same on every machine and NumPy release.

NumPy has frozen the stream of `RandomState`. What is computed from the stream differs between
machines in the last bits, so it is rounded far above that level.
"""

from __future__ import annotations

import numpy as np

from mjls_gym.arrays import Array, count, positive
from mjls_gym.system import JumpSystem
from mjls_gym.theory import closed_loop

_DECIMALS = 6


def random_system(
    modes: int, states: int, inputs: int, *, seed: int = 0, spectral_radius: float = 0.9
) -> JumpSystem:
    """A system drawn like the paper's large example, with Q = R = I.

    A is scaled so that `mjls_gym.spectral_radius` at zero gain is `spectral_radius`. Above 1 the
    open loop is unstable; far above it, with few inputs, no controller may stabilise it.
    """
    radius = positive("spectral_radius", spectral_radius)
    sizes = count("modes", modes), count("states", states), count("inputs", inputs)
    seed = count("seed", seed, least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}.")
    system = draw_system(*sizes, seed)
    factor = np.sqrt(radius / closed_loop.spectral_radius(system))
    return system.replace(A=float(f"{factor:.9e}") * system.A)


def draw_system(modes: int, states: int, inputs: int, seed: int) -> JumpSystem:
    """Every A is a contraction, so zero gain is stable however the modes switch."""
    stream = np.random.RandomState(seed)
    A = np.array([_contraction(stream, states) for _ in range(modes)])
    B = stream.standard_normal((modes, states, inputs))
    # A quarter of the entries are zero, but never the whole of an input's column.
    dropped = (stream.random_sample(B.shape) < 0.25) & (abs(B) < abs(B).max(axis=1, keepdims=True))
    B[dropped] = 0.0
    A, B = A.round(_DECIMALS), B.round(_DECIMALS)
    return JumpSystem(A, B, np.eye(states), np.eye(inputs), _sticky_transition(stream, modes))


def _contraction(stream: np.random.RandomState, states: int) -> Array:
    """Real poles and conjugate pairs inside the unit circle, in a random orthonormal basis."""
    poles, i = np.zeros((states, states)), 0
    while i < states:
        kind, size, angle = stream.random_sample(3)
        size = 0.001 + 0.998 * size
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
    # Multiples of a power of two add up exactly, in any order.
    transition: Array = np.ceil(weights / weights.sum(axis=1, keepdims=True) * 2**24) / 2**24
    transition[np.diag_indices(modes)] += 1 - transition.sum(axis=1)
    return transition

"""Random numbers for the rollouts, many at a time.

NumPy's generators give one number a call, which costs more than a whole step of a small system.
Here `STREAMS` copies of xoshiro256++ (Blackman and Vigna, "Scrambled linear pseudorandom number
generators", 2021) advance side by side, and the Box-Muller transform makes them normal. Its
logarithm, sine and cosine are series, because calls to the maths library would not vectorise.
"""

from __future__ import annotations

import math

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.simulation.kernels.jit import fused_kernel, inlined_kernel, inner_kernel, kernel

STREAMS = 128  # Enough for a vectorised loop at any register width. A seed's numbers depend on it.
# Up to this many modes, trying every threshold on all episodes at once is faster than a search.
_FEW_MODES = 3

_BITS_OF_ONE = np.uint64(0x3FF0000000000000)
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# Series in z², highest power first, each to round-off on the range where it is used.
_ATANH = tuple(1 / (2 * i + 1) for i in reversed(range(10)))
_SINE = tuple((-1) ** i / math.factorial(2 * i + 1) for i in reversed(range(8)))
_COSINE = tuple((-1) ** i / math.factorial(2 * i) for i in reversed(range(9)))


def new_state(rng: np.random.Generator) -> Array:
    """A generator's state: the four words of every stream, word by word."""
    return np.asarray(rng.bit_generator.random_raw(4 * STREAMS))


@inlined_kernel
def _rotate_left(word: np.uint64, bits: int) -> np.uint64:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@kernel
def next_word(state: Array, stream: int) -> np.uint64:
    """Advance one stream by a step of xoshiro256++, whose shifts and rotations these are."""
    a, b = state[stream], state[STREAMS + stream]
    c, d = state[2 * STREAMS + stream] ^ a, state[3 * STREAMS + stream]
    word: np.uint64 = _rotate_left(a + d, 23) + a
    d ^= b
    state[stream], state[STREAMS + stream] = a ^ d, b ^ c
    state[2 * STREAMS + stream] = c ^ (b << np.uint64(17))
    state[3 * STREAMS + stream] = _rotate_left(d, 45)
    return word


@inner_kernel
def _to_uniform(word: np.uint64) -> float:
    """The top 52 bits as a number in [0, 1)."""
    return float(np.uint64((word >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64)) - 1.0


@inlined_kernel
def _series(coefficients: tuple[float, ...], z: float) -> float:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * (z * z) + coefficient
    return value


@inlined_kernel
def _log(x: float) -> float:
    # x = m · 2ᵉ with m in [√½, √2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (m - 1.0) / (m + 1.0)
    return float(np.int32(exponent) * math.log(2.0) + 2.0 * z * _series(_ATANH, z))


@inlined_kernel
def fill_uniform(state: Array, out: Array) -> None:
    """Fill `out`, whose size is a multiple of `STREAMS`, with numbers in [0, 1)."""
    for start in range(0, out.size, STREAMS):
        block = out[start:]
        for stream in range(STREAMS):
            block[stream] = _to_uniform(next_word(state, stream))


@inlined_kernel
def fill_normal(state: Array, out: Array) -> None:
    """Fill `out`, whose size is a multiple of 2 · `STREAMS`, with standard normal numbers."""
    logs, words = np.empty(STREAMS), np.empty(STREAMS, np.uint64)
    for start in range(0, out.size, 2 * STREAMS):
        block = out[start:]
        # The processor overlaps the turns of three short loops better than those of a long one.
        for stream in range(STREAMS):
            logs[stream] = 1.0 - _to_uniform(next_word(state, stream))
            words[stream] = next_word(state, stream)
        for stream in range(STREAMS):
            logs[stream] = _log(logs[stream])
        for stream in range(STREAMS):
            # The top 52 bits give an angle within ±45°. The next two add a half and a quarter turn.
            word, radius = words[stream], math.sqrt(-2.0 * logs[stream])
            angle = (_to_uniform(word) - 0.5) * (math.pi / 2)
            radius = -radius if word & np.uint64(1 << 11) else radius
            x, y = radius * _series(_COSINE, angle), radius * angle * _series(_SINE, angle)
            quarter_turn = word & np.uint64(1 << 10)
            block[stream] = -y if quarter_turn else x
            block[STREAMS + stream] = x if quarter_turn else y


@inlined_kernel
def fill_modes(state: Array, thresholds: Array, modes: Array) -> None:
    """Continue the mode paths (T + 1, N) from their first row.

    `thresholds` (modes, modes - 1) holds each mode's cumulative law. The modes do not depend on
    the state, so a rollout knows them all before it starts.
    """
    count, n = modes.shape[1], len(thresholds)
    uniforms = np.empty(-(-count // STREAMS) * STREAMS)
    flat, places = thresholds.reshape(thresholds.size), np.empty(count, np.uint64)
    for t in range(1, len(modes)):
        fill_uniform(state, uniforms)
        now, following = modes[t - 1], modes[t]
        if n <= _FEW_MODES:
            following[:] = 0
            for mode in range(n):
                for j in range(n - 1):
                    threshold = thresholds[mode, j]
                    for i in range(count):
                        following[i] += (now[i] == mode) & (uniforms[i] >= threshold)
        else:
            # A bisection for all episodes at once has no branch for the processor to mispredict.
            # It moves each episode's place along its mode's row of the flattened thresholds.
            for i in range(count):
                places[i] = now[i] * (n - 1)
            candidates = n
            while candidates > 1:
                half = candidates // 2
                middle = flat[half - 1 :]
                for i in range(count):
                    places[i] += np.uint64(half * (uniforms[i] >= middle[places[i]]))
                candidates -= half
            for i in range(count):
                following[i] = np.int64(places[i]) - now[i] * (n - 1)


@fused_kernel
def fill_modes_and_normals(state: Array, thresholds: Array, modes: Array, normals: Array) -> None:
    """Both in one call, since a thread that comes back to Python may have to wait for the GIL."""
    fill_modes(state, thresholds, modes)
    fill_normal(state, normals)

import numpy as np
import pytest
from scipy import stats

from mjls_gym import random_system
from mjls_gym.simulation import plain
from mjls_gym.simulation.kernels import random_numbers
from mjls_gym.simulation.kernels.random_numbers import STREAMS


def new_state(seed=0):
    return random_numbers.new_state(np.random.default_rng(seed))


def test_every_stream_gives_the_known_output_of_xoshiro256_plus_plus():
    # From the authors' reference code with the state (1, 2, 3, 4), as in the rand_xoshiro crate.
    known = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    known += [9973669472204895162, 14011001112246962877, 12406186145184390807]
    state = np.repeat(np.array([1, 2, 3, 4], np.uint64), STREAMS)
    out = np.empty((len(known), STREAMS))
    random_numbers.fill_uniform(state.copy(), out.ravel())
    assert [random_numbers.next_word(state, 5) for _ in known] == known
    assert ([(word >> 12) / 2**52 for word in known] == out.T).all()


def test_normals_are_the_box_muller_transform_to_round_off():
    state, out = new_state(), np.empty((40, 2, STREAMS))
    random_numbers.fill_normal(state.copy(), out.ravel())
    words = np.array(
        [[random_numbers.next_word(state, s) for s in range(STREAMS)] for _ in range(80)], np.uint64
    )
    units = (words >> np.uint64(12)) / 2**52
    quarters = (words[1::2] >> np.uint64(10)) & np.uint64(3)
    angle = (units[1::2] - 0.5 + quarters) * np.pi / 2
    radius = np.sqrt(-2 * np.log(1 - units[::2]))
    np.testing.assert_allclose(out[:, 0], radius * np.cos(angle), rtol=0, atol=1e-14)
    np.testing.assert_allclose(out[:, 1], radius * np.sin(angle), rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_normals_have_the_right_law_tails_included(dtype):
    out = np.empty(2**21, dtype)
    random_numbers.fill_normal(new_state(1), out)
    assert stats.kstest(out, "norm").pvalue > 1e-3
    tail = int((abs(out) > 4).sum())
    assert stats.binomtest(tail, out.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    for lag in (1, STREAMS, 2 * STREAMS):
        for values in (out, out**2):
            assert abs(np.corrcoef(values[:-lag], values[lag:])[0, 1]) < 4 / out.size**0.5


def test_uniforms_have_the_right_law():
    out = np.empty(2**18)
    random_numbers.fill_uniform(new_state(2), out)
    assert stats.kstest(out, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 37])
def test_mode_paths_equal_plain_numpy_on_the_same_numbers(n):
    rng = np.random.default_rng(n)
    transition = rng.dirichlet(np.ones(n), n) * (rng.random((n, n)) < 0.5) + 0.1 * np.eye(n)
    transition /= transition.sum(axis=1, keepdims=True)
    system = random_system(n, 1, 1).replace(transition=transition)
    uniforms = rng.random((60, STREAMS))
    random_numbers.fill_uniform(new_state(), uniforms[1:].ravel())
    expected = plain.mode_paths(system, uniforms[:, :100])
    modes = np.zeros_like(expected)
    modes[0] = expected[0]
    random_numbers.fill_modes(new_state(), transition.cumsum(axis=1)[:, :-1].copy(), modes)
    np.testing.assert_array_equal(modes, expected)
    assert (transition[modes[:-1], modes[1:]] > 0).all()

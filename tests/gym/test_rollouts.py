import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mjls_gym
from mjls_gym.simulation import plain
from mjls_gym.simulation.kernels import simd
from mjls_gym.simulation.rollouts import Simulator
from mjls_gym.simulation.workspace import Workspace


def general_system(n, d, k, rng):
    """Full weights with a cross term, a noise matrix and a Gaussian start."""
    root = rng.normal(size=(n, d + k, d + k))
    stage = root @ root.swapaxes(1, 2) + 0.1 * np.eye(d + k)
    return mjls_gym.random_system(n, d, k, spectral_radius=0.5).replace(
        Q=stage[:, :d, :d],
        R=stage[:, d:, d:],
        N=stage[:, :d, d:],
        noise=0.3 * rng.normal(size=(n, d, 2)),
        initial_covariance=stage[0, :d, :d],
        initial_mode=rng.dirichlet(np.ones(n)),
    )


def both_ways(system, gains, count, horizon, dtype="float64", limit=1e6):
    rng = np.random.default_rng(0)
    n, d, k = system.B.shape
    sigma = rng.uniform(0.1, 1, (n, k))
    numbers = (
        rng.normal(size=(count, d)),
        plain.mode_paths(system, rng.random((horizon + 1, count))),
        rng.normal(size=(horizon, count, k + system.noise_matrix.shape[2])),
    )
    expected = plain.rollout(system, gains, sigma, *numbers, limit)
    simulator = Simulator(system, limit)
    loop = simulator.close_loop(gains, sigma, dtype)
    return simulator.roll(loop, *numbers, Workspace()), expected


def assert_same(found, expected, tolerance):
    for name, wanted in vars(expected).items():
        error = abs(np.asarray(getattr(found, name), float) - wanted).max()
        assert error <= tolerance * np.abs(wanted).max(), name


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    sizes=st.tuples(st.integers(1, 6), st.integers(1, 20), st.integers(1, 5)),
    count=st.integers(1, 70),
    general=st.booleans(),
    dtype=st.sampled_from(["float64", "float32"]),
)
@example(sizes=(2, 3, 1), count=33, general=True, dtype="float32")
@example(sizes=(2, 3, 1), count=64, general=False, dtype="float64")
@example(sizes=(3, 12, 3), count=70, general=True, dtype="float64")  # The episodes keep time.
@example(sizes=(3, 12, 3), count=64, general=False, dtype="float32")
@example(sizes=(3, 100, 20), count=20, general=False, dtype="float32")
@example(sizes=(30, 30, 6), count=9, general=True, dtype="float64")
def test_kernels_equal_plain_numpy_on_the_same_numbers(sizes, count, general, dtype):
    rng = np.random.default_rng(count)
    n, d, k = sizes
    if general:
        system = general_system(n, d, k, rng)
    else:
        system = mjls_gym.random_system(n, d, k, spectral_radius=0.5).replace(
            Q=rng.random((n, d, 1)) * np.eye(d), R=(1 + rng.random((n, k, 1))) * np.eye(k)
        )
    gains = 0.1 / (d * k) * rng.normal(size=(n, k, d))
    assert_same(*both_ways(system, gains, count, 12, dtype), 1e-12 if dtype == "float64" else 1e-5)


@pytest.mark.parametrize("sizes", [(2, 3, 1), (5, 12, 2)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_episodes_end_at_the_state_limit_with_nothing_infinite(sizes, dtype):
    system = mjls_gym.random_system(*sizes, spectral_radius=30.0)
    n, d, k = sizes
    found, expected = both_ways(system, np.zeros((n, k, d)), 20, 600, dtype, limit=1e4)
    assert found.diverged.all()
    assert found.steps == found.lengths.sum() + 20 < 20 * 600
    assert abs(found.states).max() <= 1e4
    assert_same(found, expected, 1e-3)


def test_unrolled_kernel_gives_the_same_bits(monkeypatch):
    system = mjls_gym.random_system(2, 3, 1)
    results = []
    for steps in (np.inf, 0):
        monkeypatch.setattr(simd, "UNROLL_AFTER", steps)
        results.append(both_ways(system, np.full((2, 1, 3), 0.01), 37, 20)[0])
    assert_same(*results, 0)


@pytest.mark.parametrize("sizes", [(2, 3, 1), (6, 9, 2)])
def test_sampled_cost_agrees_with_the_exact_cost(sizes):
    rng = np.random.default_rng(0)
    system = general_system(*sizes, rng).replace(gamma=0.8)
    gains = mjls_gym.solve(system).gains
    simulator = Simulator(system, 1e6)
    loop = simulator.close_loop(gains, np.full(gains.shape[:2], 0.2), "float64")
    costs = 0.8 ** np.arange(60) @ simulator.sample(loop, 8000, 60, rng, Workspace()).costs
    error = costs.std() / len(costs) ** 0.5
    assert abs(costs.mean() - mjls_gym.cost(system, gains, 0.2)) < 4 * error < 0.05 * costs.mean()

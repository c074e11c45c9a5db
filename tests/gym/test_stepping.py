"""The compiled step against plain NumPy, and sampled costs against exact ones."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mjls_gym
from mjls_gym import JumpSystem
from mjls_gym.simulation.stepping import Stepper


def general_system(seed, n, d, k, sources):
    """With a cross weight, a noise matrix for each mode, and a correlated Gaussian start."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, d + k, d + k))
    weights = root @ root.swapaxes(1, 2) + 0.1 * np.eye(d + k)
    start = rng.normal(size=(d, d))
    return JumpSystem(
        0.4 * rng.normal(size=(n, d, d)) / np.sqrt(d),
        rng.normal(size=(n, d, k)),
        weights[:, :d, :d],
        weights[:, d:, d:],
        rng.dirichlet(np.ones(n), n),
        N=weights[:, :d, d:],
        gamma=0.8,
        noise=0.3 * rng.normal(size=(n, d, sources)),
        initial_mode=rng.dirichlet(np.ones(n)),
        initial_covariance=start @ start.T,
    )


def assert_steps_match_numpy(system, copies):
    stepper = Stepper(system, copies)
    stepper.start(np.random.default_rng(0))
    ours, theirs, draws = (np.random.default_rng(seed) for seed in (1, 1, 2))
    for _ in range(3):
        x, modes = stepper.x.copy(), stepper.modes.copy()
        actions = draws.normal(size=(copies, system.n_inputs))
        assert stepper.step(actions, ours) == 0
        uniform = theirs.random(copies)
        noise = theirs.standard_normal((copies, system.noise_matrix.shape[2]))
        for c, (i, z, u, w) in enumerate(zip(modes, x, actions, noise, strict=True)):
            following = system.A[i] @ z + system.B[i] @ u + system.noise_matrix[i] @ w
            cost = z @ system.Q[i] @ z + 2 * z @ system.N[i] @ u + u @ system.R[i] @ u
            assert np.allclose(stepper.x[c], following, rtol=1e-12, atol=1e-12)
            assert stepper.rewards[c] == pytest.approx(-cost, rel=1e-10)
            assert stepper.modes[c] == np.argmax(uniform[c] < system.transition[i].cumsum())


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 999), *(st.integers(1, 9) for _ in range(4)), st.integers(0, 3))
def test_any_sizes_match_numpy(seed, copies, n, d, k, sources):
    assert_steps_match_numpy(general_system(seed, n, d, k, sources), copies)


def test_the_unrolled_kernel_matches_numpy():
    assert_steps_match_numpy(general_system(0, 3, 3, 2, 2), 200)


def test_modes_of_probability_zero_are_never_drawn():
    transition = [[0, 0.1, 0.9, 0]] * 4
    stepper = Stepper(JumpSystem(0, 1, 1, 1, transition, initial_mode=[0, 0, 0, 1]), 100)
    rng = np.random.default_rng(0)
    stepper.start(rng)
    assert set(stepper.modes) == {3}
    stepper.step(np.zeros((100, 1)), rng)
    assert set(stepper.modes) == {1, 2}


@pytest.mark.parametrize(
    "system",
    [
        gym.make("MJLS-small-v0").unwrapped.system,
        gym.make("MJLS-small-v0", noise=0.1, gamma=0.95).unwrapped.system,
        gym.make("MJLS-structured-v0").unwrapped.system,
        general_system(1, 3, 3, 2, 1),
    ],
    ids=repr,
)
def test_sampled_costs_agree_with_the_exact_cost(system):
    gains = 0.8 * mjls_gym.solve(system).gains
    envs = gym.make_vec("MJLS-v0", 20_000, system=system)
    observations, _ = envs.reset(seed=0)
    costs = np.zeros(envs.num_envs)
    for t in range(200):
        actions = -np.einsum("cij,cj->ci", gains[observations["mode"]], observations["x"])
        observations, rewards, *_ = envs.step(actions)
        costs -= system.gamma**t * rewards
    error = costs.std() / np.sqrt(len(costs))
    assert error < 0.02 * costs.mean()
    assert costs.mean() == pytest.approx(mjls_gym.cost(system, gains), abs=4 * error)

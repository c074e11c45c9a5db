"""The regret wrappers."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction

import mjls_gym
from mjls_gym import JumpSystem, RegretInfo, VectorRegretInfo

SMALL = "MJLS-small-v0"
ONE = np.float32(1)


def test_discounted_regret_is_the_cost_above_the_optimum_when_nothing_is_random():
    A = [[[0.9, 0.3], [0, 0.5]], [[0.2, 0], [0.7, -0.6]]]
    system = JumpSystem(A, np.eye(2), np.eye(2), [[2, 1], [1, 2]], [[0, 1], [1, 0]], gamma=0.9)
    env, x = RegretInfo(gym.make("MJLS-v0", system=system)), np.array([1.0, -2.0])
    observation, _ = env.reset(options={"x": x, "mode": 0})
    cost = regret = 0.0
    for t in range(300):
        observation, reward, _, _, info = env.step(0.1 * np.sin(observation["x"]) + 0.05)
        cost -= 0.9**t * reward
        regret += 0.9**t * info["regret"]
    assert regret == pytest.approx(cost - x @ mjls_gym.solve(system).P[0] @ x)


@pytest.mark.parametrize("layout", ["dict", "flat", "features"])
def test_regret_is_the_same_above_and_below_rescale_action(layout):
    def make():
        return gym.make(SMALL, action_limit=4, observation=layout)

    results = []
    for env, action in (
        (RegretInfo(gym.make(SMALL)), 2.0),
        (RegretInfo(RescaleAction(make(), -ONE, ONE)), 0.5),
        (copy.deepcopy(RescaleAction(RegretInfo(make()), -ONE, ONE)), 0.5),
    ):
        env.reset(seed=0)
        steps = [env.step(np.float32([action])) for _ in range(5)]
        results.append([(step[1], step[4]["regret"]) for step in steps])
    assert np.allclose(results[1:], results[0])


def test_the_optimal_controller_has_no_regret_under_vector_rescaling():
    envs = gym.make_vec(SMALL, 8, noise=0.1, action_limit=4)
    gains = mjls_gym.solve(envs.system).gains
    envs = VectorRegretInfo(gym.wrappers.vector.RescaleAction(envs, -ONE, ONE))
    observations, _ = envs.reset(seed=0)
    for _ in range(5):
        actions = -np.einsum("cij,cj->ci", gains[observations["mode"]], observations["x"])
        observations, _, _, _, info = envs.step(np.float32(actions / 4))
        assert info["regret"].max() < 1e-10
    assert envs.step(np.ones((8, 1), np.float32))[4]["regret"].min() > 1


def test_regret_stays_finite():
    env = RegretInfo(gym.make(SMALL))
    env.reset(seed=0)
    assert np.isfinite(np.float32(env.step([1e300])[4]["regret"]))


def test_the_wrong_wrapper_names_the_right_one():
    with pytest.raises(ValueError, match="use VectorRegretInfo"):
        RegretInfo(gym.make_vec(SMALL, 2))
    with pytest.raises(ValueError, match="use RegretInfo"):
        VectorRegretInfo(gym.make_vec(SMALL, 2, "sync"))

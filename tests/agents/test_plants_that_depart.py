"""A plant that saturates for good, or whose noise grows with its input, gets a warning."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import mjls_gym
from mjls_agents import LSPI, NPG, CertaintyEquivalence


@pytest.mark.parametrize("learner", [NPG, LSPI, CertaintyEquivalence])
def test_gains_that_saturate_from_the_start_get_a_warning(learner):
    system = mjls_gym.JumpSystem(1.05, 0.1, 1, 0.1, 1, initial_box=2.2)  # It is lost from |x| = 2.
    agent = learner(gym.wrappers.ClipAction(gym.make("MJLS-v0", system=system)), seed=0)
    with pytest.warns(UserWarning, match="hold only without clipping"):
        agent.learn(3000)
    assert agent.estimated_cost.interval[1] == np.inf


class OneMode(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        spaces = {"x": env.observation_space["x"], "mode": gym.spaces.Discrete(1)}
        self.observation_space = gym.spaces.Dict(spaces)

    def observation(self, observation):
        return {"x": observation["x"], "mode": 0}


def test_packets_that_are_lost_unseen_get_a_warning():
    lossy = mjls_gym.JumpSystem(0.95, [[[1]], [[0]]], 1, 0.01, [[0.7, 0.3]] * 2, noise=0.1)
    agent = CertaintyEquivalence(OneMode(gym.make("MJLS-v0", system=lossy)), seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent.learn(10_000)
    assert "noise grows" in " ".join(str(warning.message) for warning in caught)

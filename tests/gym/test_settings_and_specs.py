"""A setting takes effect or is refused, and a spec rebuilds the environment that it came from."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import mjls_gym
from mjls_gym.envs import JumpEnv, JumpVectorEnv

SMALL = "MJLS-small-v0"
SYSTEM = mjls_gym.random_system(2, 3, 1).replace(gain_mask=[[1, 0, 1]], initial_covariance=0.3)
FIXED = [
    *SYSTEM.to_dict(),
    *("system", "action_limit", "state_limit", "observation", "max_episode_steps", "num_envs"),
    *("modes", "states", "inputs", "system_seed", "spectral_radius", "x", "mode", "state"),
]


@pytest.mark.parametrize("name", FIXED)
def test_a_setting_that_would_change_nothing_is_refused(name):
    for assign in (
        lambda: setattr(gym.make(SMALL).unwrapped, name, 1),
        lambda: gym.make(SMALL).set_wrapper_attr(name, 1),
        lambda: setattr(gym.make_vec(SMALL, 2), name, 1),
        lambda: gym.make_vec(SMALL, 2, vectorization_mode="sync").set_attr(name, 1),
    ):
        with pytest.raises(AttributeError, match=f"{name} cannot be set.*{name}|reset"):
            assign()


def test_sb3s_set_attr_takes_effect_or_is_refused():
    env = pytest.importorskip("mjls_agents.sb3", exc_type=ImportError).JumpVecEnv(SMALL, 2)
    with pytest.raises(AttributeError, match=r"noise=\.\.\."):
        env.set_attr("noise", 0.5)
    assert not env.has_attr("noise")
    env.set_attr("render_mode", "rgb_array")
    env.reset()
    assert env.render().ndim == 3


def test_users_keep_their_own_attributes():
    class Noisy(JumpEnv):
        def __init__(self):
            super().__init__(SYSTEM)
            self.noise = 0.5

    assert Noisy().noise == 0.5
    env = gym.make(SMALL)
    env.set_wrapper_attr("label", "mine")
    assert env.get_wrapper_attr("label") == "mine"


def test_the_render_mode_can_be_changed_within_an_episode():
    env = gym.make(SMALL)
    env.reset(seed=0)
    env.step([0.1])
    env.unwrapped.render_mode = "rgb_array"
    env.step([0.1])
    assert env.render().shape == (480, 640, 3)
    env.unwrapped.render_mode = None
    assert env.render() is None


def test_the_autoreset_mode_can_be_changed():
    env = gym.make_vec(SMALL, 2, max_episode_steps=1)
    env.autoreset_mode = "SameStep"
    env.reset(seed=0)
    assert "final_obs" in env.step(np.zeros((2, 1)))[4]
    assert env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert JumpVectorEnv.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def episode(env):
    first = env.reset(seed=0)
    return [first, *(env.step(np.full(env.action_space.shape, 0.1)) for _ in range(5))]


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (gym.make, {}),
        (gym.make_vec, {"num_envs": 3, "autoreset_mode": AutoresetMode.SAME_STEP}),
        (gym.make_vec, {"num_envs": 3, "vectorization_mode": "sync"}),
    ],
)
@pytest.mark.parametrize("source", ["system", "path", "id"])
def test_a_spec_survives_json(make, keywords, source, tmp_path):
    mjls_gym.save_system(SYSTEM, tmp_path / "plant.json")
    own = {"system": {"system": SYSTEM}, "path": {"system": tmp_path / "plant.json"}, "id": {}}
    settings = {"noise": np.array([[0.1], [0.2], [0.3]]), "gamma": np.float32(0.5), **own[source]}
    env = make(SMALL if source == "id" else "MJLS-v0", max_episode_steps=3, **settings, **keywords)
    again = make(EnvSpec.from_json(env.spec.to_json()))
    first, second = (getattr(each, "envs", [each])[0].unwrapped for each in (env, again))
    assert first.system == second.system
    assert data_equivalence(episode(env), episode(again), exact=True)


def test_a_spec_still_holds_the_system_and_equals_a_plain_one():
    env = gym.make("MJLS-v0", system=SYSTEM)
    for each in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert each.spec.kwargs["system"] == SYSTEM
        assert gym.make(EnvSpec.from_json(each.spec.to_json())).unwrapped.system == SYSTEM
    spec = gym.make(SMALL).spec
    assert EnvSpec.from_json(spec.to_json()) == spec != env.spec
    with pytest.raises(ValueError, match="JumpSystem's arguments"):
        gym.make("MJLS-v0", system={"A": 1})


@pytest.mark.parametrize(("limit", "expected"), [(-1, None), (7, 7), (None, 500)])
@pytest.mark.parametrize("source", [gym.make, gym.make_vec])
def test_make_vec_keeps_the_time_limit_of_a_spec(limit, expected, source):
    spec = source("MJLS-v0", system=SYSTEM, max_episode_steps=limit).spec
    env = gym.make_vec(EnvSpec.from_json(spec.to_json()), 2)
    env.reset(seed=0)
    ends = [t for t in range(1, 502) if env.step(np.zeros((2, 1)))[3].any()]
    assert env.max_episode_steps == (ends[0] if ends else None) == expected
    assert gym.make_vec(spec, 2, max_episode_steps=9).max_episode_steps == 9
    assert JumpVectorEnv(2, SYSTEM).max_episode_steps == 500

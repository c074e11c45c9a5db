"""`history=k`, against a list of what each copy observed and did."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import mjls_gym  # noqa: F401
from mjls_gym.envs.history import History
from mjls_gym.envs.observations import LAYOUTS, convert

IDS = ["MJLS-delayed-v0", "MJLS-reversal-v0", "MJLS-sensorloss-v0", "MJLS-structured-v0"]


def expected(past, present, layout, shape, steps=3):
    """The observation after the steps in `past`, each a pair of an observation and an action."""
    signals, inputs, outputs = shape
    rows = [np.zeros(signals + outputs + inputs)] * steps
    rows += [np.r_[np.arange(signals) == seen["mode"], seen["x"], action] for seen, action in past]
    history = np.concatenate(rows[-steps:])
    if layout == "dict":
        return np.r_[history, present["mode"], present["x"]]
    return np.r_[history, convert(present, layout, signals)].astype(np.float32)


def numbers(observation):
    if isinstance(observation, dict):
        return np.r_[observation["history"], observation["mode"], observation["x"]]
    return observation


def of_copy(observations, copy):
    if isinstance(observations, dict):
        return {key: value[copy] for key, value in observations.items()}
    return observations[copy]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep", "Disabled"])
def test_each_copy_has_its_own_history(env_id, layout, autoreset):
    settings = {"autoreset_mode": autoreset, "max_episode_steps": 5, "state_limit": 100}
    bare = gym.make_vec(env_id, 3, **settings)
    envs = gym.make_vec(env_id, 3, history=3, observation=layout, **settings)
    shape, rng = envs.system.gains_shape, np.random.default_rng(0)
    seen, found = bare.reset(seed=0)[0], envs.reset(seed=0)[0]
    pasts, ended = [[], [], []], np.zeros(3, bool)
    for t in range(14):
        assert found in envs.observation_space
        for i, past in enumerate(pasts):
            right = expected(past, of_copy(seen, i), layout, shape)
            assert np.array_equal(numbers(of_copy(found, i)), right)
        actions = rng.normal(0, 0.1, (3, shape[1]))
        actions[1] += 1e4 * (t == 1)  # This copy diverges, and falls out of step with the rest.
        for i in range(3):
            restarts = ended[i] and autoreset == "NextStep"
            pasts[i] = [] if restarts else [*pasts[i], (of_copy(seen, i), actions[i])]
        seen, *_, bare_info = bare.step(actions)
        found, _, terminated, truncated, info = envs.step(actions)
        ended = terminated | truncated
        assert terminated[1] == (t == 1)
        for i in np.flatnonzero(ended & (autoreset != "NextStep")):
            if autoreset == "SameStep":
                right = expected(pasts[i], bare_info["final_obs"][i], layout, shape)
                assert np.array_equal(numbers(info["final_obs"][i]), right)
            pasts[i] = []
        if autoreset == "Disabled" and ended.any():
            seen, found = (env.reset(options={"reset_mask": ended})[0] for env in (bare, envs))


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize("env_id", IDS)
def test_the_single_environment_the_batch_helper_and_gymnasiums_flattening_agree(env_id):
    bare, env = gym.make(env_id), gym.make(env_id, history=2)
    flat = gym.make(env_id, history=2, observation="flat")
    for each in (env, flat):
        check_env(each.unwrapped, skip_render_check=True)
    history = History(2, 1, env.unwrapped.system.gains_shape)
    seen, found, vector = (each.reset(seed=0)[0] for each in (bare, env, flat))
    for t in range(4):
        batch = {key: value[None] for key, value in seen.items()}
        assert data_equivalence(of_copy(history.added_to(batch), 0), found, exact=True)
        flattened = gym.spaces.flatten(env.observation_space, found)
        assert np.array_equal(flattened.astype(np.float32), vector)
        action = np.full(env.action_space.shape, 0.1 * t)
        history.record(batch, action[None])
        env = pickle.loads(pickle.dumps(env))
        seen, found, vector = (each.step(action)[0] for each in (bare, env, flat))


def test_a_refused_action_is_not_remembered_and_a_huge_one_stays_finite():
    env = gym.make("MJLS-reversal-v0", history=2, observation="flat")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="NaN"):
        env.step([np.nan])
    observation = env.step([1e300])[0]
    assert not observation[:4].any()
    assert np.isfinite(observation).all()


@pytest.mark.parametrize("history", [-1, 1.5, True, "4", 10**15])
def test_a_bad_length_is_refused(history):
    with pytest.raises(ValueError, match=r"history must be a whole number|Lower history"):
        gym.make("MJLS-small-v0", history=history)

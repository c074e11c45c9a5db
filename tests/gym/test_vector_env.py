"""The native vector environment, against Gymnasium's `SyncVectorEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from mjls_gym import JumpSystem, RegretInfo, VectorRegretInfo
from mjls_gym.envs import JumpVectorEnv

SMALL = "MJLS-small-v0"
# Nothing in it is random, so two implementations must agree on every number.
CYCLE = JumpSystem(
    [[[0.5]], [[-0.8]]], 1, 1, 1, [[0, 1], [1, 0]], initial_box=0, initial_mode=[1, 0]
)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        assert data_equivalence(ours, theirs, exact=True)


@pytest.mark.parametrize("layout", ["dict", "flat", "features"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_result_matches_sync_vector_env(mode, layout):
    settings = {"system": CYCLE, "state_limit": 2, "max_episode_steps": 4, "observation": layout}
    ours = VectorRegretInfo(gym.make_vec("MJLS-v0", 3, autoreset_mode=mode, **settings))
    theirs = gym.make_vec("MJLS-v0", 3, "sync", {"autoreset_mode": mode}, [RegretInfo], **settings)
    assert ours.metadata["autoreset_mode"] is mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    endings = set()
    for actions in np.random.default_rng(0).normal(size=(150, 3, 1)):
        result = ours.step(actions)
        assert_same(result, theirs.step(actions))
        terminated, truncated = result[2:4]
        endings |= set(zip(terminated, truncated, strict=True))
        if mode is AutoresetMode.DISABLED and (ended := terminated | truncated).any():
            assert_same(*(envs.reset(options={"reset_mask": ended}) for envs in (ours, theirs)))
    assert len(endings) == 4


def test_a_reset_mask_restarts_only_its_copies():
    envs = gym.make_vec(SMALL, 3, max_episode_steps=2)
    envs.reset(seed=0)
    before = envs.step(np.zeros((3, 1)))[0]
    options = {"reset_mask": np.array([False, True, False]), "x": np.eye(3), "mode": 1}
    after, _ = envs.reset(options=options)
    assert np.array_equal(after["x"], [before["x"][0], [0, 1, 0], before["x"][2]])
    assert after["mode"][1] == 1
    assert envs.step(np.zeros((3, 1)))[3].tolist() == [True, False, True]


def test_one_copy_diverging_leaves_the_others_as_they_were():
    runs = []
    for push in (0.0, 1e9):
        envs = gym.make_vec(SMALL, 2, noise=0.1)
        envs.reset(seed=0)
        runs.append([envs.step([[0.0], [push]])[0]["x"][0] for _ in range(10)])
    assert np.array_equal(*runs)


def test_a_list_of_seeds_fixes_the_batch_and_its_restarts():
    envs = gym.make_vec(SMALL, 2, max_episode_steps=1)

    def run(seed):
        return [envs.reset(seed=seed)[0]["x"], *(envs.step([[0], [0]])[0]["x"] for _ in range(4))]

    first = run([1, 2])
    assert np.array_equal(first, run([1, 2]))
    assert not np.array_equal(first, run([1, 3]))
    assert len({x[copy, 0] for x in first[::2] for copy in (0, 1)}) == 6


@pytest.mark.parametrize(("given", "limit"), [(None, 500), (-1, None), (7, 7)])
def test_the_time_limit_reads_as_in_gym_make(given, limit):
    envs = gym.make_vec(SMALL, 1, max_episode_steps=given)
    envs.reset(seed=0)
    ends = [t + 1 for t in range(600) if envs.step([[0.0]])[3][0]]
    assert envs.max_episode_steps == limit == next(iter(ends), None)


def test_gymnasium_vector_wrappers_work():
    envs = gym.make_vec(SMALL, 2, observation="flat", max_episode_steps=3)
    envs = gym.wrappers.vector.NormalizeObservation(envs)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((2, 1))) for _ in range(3)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))


def test_misuse_is_refused():
    envs = JumpVectorEnv(2, CYCLE, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([[0], [0]])
    with pytest.raises(gym.error.ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ValueError, match="one seed or 2"):
        envs.reset(seed=[1, 2, 3])
    with pytest.raises(ValueError, match="reset_mask"):
        envs.reset(options={"reset_mask": [0, 1]})
    envs.reset()
    with pytest.raises(ValueError, match=r"expected shape \(2, 1\)"):
        envs.step([0.0])
    with pytest.raises(ValueError, match="NaN"):
        envs.step([[1.0], [np.nan]])
    assert not envs.step([[0], [0]])[0]["x"].any()
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step([[0], [0]])
    with pytest.raises(ValueError, match="SameStep"):
        JumpVectorEnv(2, CYCLE, autoreset_mode="always")

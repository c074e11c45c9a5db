"""Frames, the window, and what the drawing shows."""

import pickle

import gymnasium as gym
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import mjls_gym  # noqa: F401
from mjls_gym.envs.drawing import draw_trajectory

SMALL = "MJLS-small-v0"


def test_a_frame_shows_the_current_episode_only():
    env = gym.make(SMALL, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    assert (first.shape, first.dtype) == ((480, 640, 3), np.uint8)
    for _ in range(20):
        env.step([0.1])
    later = env.render()
    assert not np.array_equal(first, later)
    assert np.array_equal(pickle.loads(pickle.dumps(env)).render(), later)
    env.reset(seed=0)
    assert np.array_equal(env.render(), first)


def test_frames_can_be_collected_and_vector_copies_have_their_own():
    env = gym.make(SMALL, render_mode="rgb_array_list")
    env.reset(seed=0)
    env.step([0.0])
    assert len(env.render()) == 2
    envs = gym.make_vec(SMALL, 2, render_mode="rgb_array")
    envs.reset(seed=0)
    one, other = envs.render()
    assert not np.array_equal(one, other)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_human_mode_keeps_one_window_up_to_date():
    mpl.use("agg")
    before = set(pyplot.get_fignums())
    env = gym.make(SMALL, render_mode="human")
    env.reset(seed=0)
    observation = env.step([0.1])[0]
    (number,) = set(pyplot.get_fignums()) - before
    lines = pyplot.figure(number).axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == list(observation["x"])
    assert env.render() is None
    env.close()
    assert set(pyplot.get_fignums()) == before


def test_record_video_writes_a_file(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.make(SMALL, render_mode="rgb_array", max_episode_steps=3)
    with gym.wrappers.RecordVideo(
        env, str(tmp_path / "new"), episode_trigger=lambda _: True
    ) as env:
        env.reset(seed=0)
        for _ in range(3):
            env.step([0.0])
    (video,) = tmp_path.glob("new/*.mp4")
    assert video.stat().st_size > 1000


def test_many_signals_become_a_range_and_each_mode_has_a_band():
    above, below = Figure().subplots(2)
    x = np.random.default_rng(0).normal(size=(4, 100))
    draw_trajectory(above, below, x, x[:3, :2], np.array([5, 5, 80, 6]), n_modes=100)
    (median,) = above.lines
    assert np.allclose(median.get_ydata(), np.median(x, axis=1))
    assert above.get_ylim()[1] > abs(x).max()
    assert len(below.lines) == 2
    bands = [tuple(colour) for colour in above.images[0].get_array()[0]]
    assert bands[0] == bands[1]
    assert len(set(bands)) == 3

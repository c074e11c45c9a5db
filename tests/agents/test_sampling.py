import itertools
import os
import pickle
import subprocess
import sys
import threading
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import FlattenObservation, TransformReward
from gymnasium.wrappers.vector import DictInfoToList

from mjls_agents.policy_gradient.paper import estimate
from mjls_agents.sampling import compiled, make_sampler
from mjls_agents.sampling.compiled import CompiledSampler
from mjls_agents.sampling.threads import ordered_map
from mjls_gym.envs import JumpEnv
from mjls_gym.simulation import plain
from mjls_gym.simulation.kernels import simd

SMALL = "MJLS-small-v0"
ZERO = np.zeros((2, 1, 3))


def collect(env, gains=ZERO, episodes=6, horizon=20, seed=0):
    rng = np.random.default_rng(seed)
    return make_sampler(env).collect(gains, 0.5, episodes=episodes, horizon=horizon, rng=rng)


def sources(**options):
    yield gym.make(SMALL, **options)
    yield gym.Wrapper(gym.make(SMALL, **options))
    yield gym.make_vec(SMALL, 3, **options)
    yield gym.make_vec(SMALL, 3, "sync", **options)
    for mode in AutoresetMode:
        yield gym.vector.VectorWrapper(gym.make_vec(SMALL, 3, autoreset_mode=mode, **options))
        yield DictInfoToList(gym.make_vec(SMALL, 3, autoreset_mode=mode, **options))


def test_only_what_gym_make_adds_is_transparent():
    class Subclass(JumpEnv):
        pass

    env = gym.make(SMALL)
    patched = gym.make(SMALL)
    patched.unwrapped.step = env.step
    for ours in (env, env.unwrapped, gym.make_vec(SMALL, 4)):
        assert isinstance(make_sampler(ours), CompiledSampler)
    for other in (gym.Wrapper(env), Subclass(env.unwrapped.system), patched):
        assert not isinstance(make_sampler(other), CompiledSampler)


def test_a_wrapper_is_stepped_through():
    env = gym.make(SMALL)
    doubled = collect(TransformReward(env, lambda reward: 2 * reward))
    np.testing.assert_allclose(doubled.costs, 2 * collect(gym.Wrapper(env)).costs)


def test_every_source_records_the_systems_own_steps_up_to_the_time_limit():
    system, gains = gym.make(SMALL).unwrapped.system, np.full((2, 1, 3), 0.1)
    for env in sources(max_episode_steps=7, gamma=0.9):
        assert make_sampler(env).spaces.gamma == 0.9
        found = collect(env, gains)
        assert found.steps == 6 * 7
        expected = plain.rollout(system, gains, 0.5, found.states[0], found.modes, found.draws)
        for name in ("states", "actions", "costs", "lengths"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-5)


def test_every_source_reports_divergence_and_leaves_out_the_charge():
    for env in sources(state_limit=100.0):
        found = collect(env, np.full((2, 1, 3), -5.0), horizon=60)
        assert found.diverged.all()
        assert found.lengths.sum() + 6 <= found.steps < 6 * 60
        assert abs(found.states).max() <= 100
        assert not found.costs[~found.recorded].any()
        assert not found.states[1:][~found.recorded].any()
        stage = (found.states[:-1] ** 2).sum(axis=2) + found.actions[:, :, 0] ** 2
        assert (found.costs <= 2.001 * stage).all()


def test_processes_of_an_async_vector_environment_are_sampled():
    options = {"vector_kwargs": {"context": "spawn"}, "gamma": 0.9, "max_episode_steps": 5}
    env = gym.make_vec(SMALL, 1, "async", **options)
    try:
        assert make_sampler(env).spaces.gamma == 0.9
        assert collect(env).steps == 6 * 5
    finally:
        env.close()


def test_a_batch_fills_every_copy_of_a_vector_environment():
    env = gym.make_vec(SMALL, 4, "sync")
    assert make_sampler(env).steps(6, 20) == collect(env).steps == 8 * 20


def test_the_number_of_threads_changes_nothing(monkeypatch):
    batches = []
    for threads in (1, 3):
        monkeypatch.setattr(compiled, "affordable_threads", lambda _, threads=threads: threads)
        batches.append(vars(collect(gym.make(SMALL), episodes=4000, horizon=30)))
    np.testing.assert_equal(*batches)
    assert len(np.unique(batches[0]["states"][0, :, 0])) == 4000


def test_a_batch_is_held_a_chunk_at_a_time(monkeypatch):
    monkeypatch.setattr(compiled, "affordable_threads", lambda _: 1)
    monkeypatch.setattr(simd, "UNROLL_AFTER", np.inf)  # The compiler's memory would count too.
    peaks = []
    for episodes in (2, 1024, 102_400):
        tracemalloc.start()
        sampler, rng = make_sampler(gym.make(SMALL)), np.random.default_rng(0)
        estimate(sampler, ZERO, 0.5, 0.99, episodes=episodes, horizon=40, rng=rng)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: SMALL, "gym.make"),
        (lambda: FlattenObservation(gym.make(SMALL)), "without flattening"),
        (lambda: gym.make("Pendulum-v1"), "Dict"),
    ],
)
def test_other_spaces_are_refused(env, message):
    with pytest.raises(ValueError, match=message):
        make_sampler(env())


def test_a_reward_of_the_wrong_sign_is_reported():
    with pytest.warns(UserWarning, match="minus the cost"):
        collect(TransformReward(gym.make(SMALL), lambda reward: -reward))


def test_a_pickle_leaves_the_buffers_behind():
    sampler = make_sampler(gym.make(SMALL))
    before = len(pickle.dumps(sampler))
    collect(sampler, episodes=100)
    assert len(pickle.dumps(sampler)) == before


def test_learning_leaves_the_start_method_of_multiprocessing_open():
    code = (
        "import multiprocessing, gymnasium, mjls_agents;"
        f"mjls_agents.NPG(gymnasium.make('{SMALL}')).learn(1000);"
        "print(multiprocessing.get_start_method(allow_none=True))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "None"


@pytest.mark.parametrize("threads", [1, 4])
def test_the_threaded_map_keeps_order_and_passes_errors_on(threads):
    tools = list(range(threads))
    assert list(ordered_map(lambda i, _: i * i, range(200), tools)) == [i * i for i in range(200)]
    with pytest.raises(ZeroDivisionError):
        list(ordered_map(lambda i, _: 1 / (i - 50), itertools.count(), tools))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
def test_a_forked_process_gets_threads_of_its_own():
    code = """
import os, threading
from mjls_agents.sampling.threads import ordered_map

def meet():  # This passes only if two threads work at once.
    barrier = threading.Barrier(2, timeout=20)
    list(ordered_map(lambda *_: barrier.wait(), range(2), range(2)))

meet()
if child := os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
meet()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_batch_that_is_left_unfinished_does_not_disturb_the_next(monkeypatch):
    """After Ctrl-C, a thread may still be at work on the old batch."""
    monkeypatch.setattr(compiled, "affordable_threads", lambda _: 2)
    sampler, held, released = make_sampler(gym.make(SMALL)), [], threading.Event()

    def batch(reduce):
        rng = np.random.default_rng(0)
        return sampler.map(reduce, ZERO, 0.5, episodes=4000, horizon=20, rng=rng)

    def hold(chunk):
        held.append(chunk.states)
        released.wait(0.1)

    unfinished = batch(hold)
    next(unfinished)
    shared = list(batch(lambda chunk: any(np.may_share_memory(chunk.states, x) for x in held)))
    released.set()
    unfinished.close()
    assert not any(shared)

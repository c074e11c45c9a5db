"""A run that learned nothing, or nothing sure, must not end as if it had."""

from contextlib import suppress

import gymnasium as gym
import pytest

import mjls_gym
from mjls_agents import NPG, CertaintyEquivalence, LearningError, ProjectedPG


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ({"id": "MJLS-small-v0"}, {"batch_size": 2, "horizon": 10, "advantage": "gae"}),
        ({"id": "MJLS-small-v0", "gamma": 0.5}, {"batch_size": 10, "step_size": 0.01}),
    ],
)
@pytest.mark.parametrize("learner", [NPG, ProjectedPG])
def test_batches_too_small_for_any_mode_are_reported(learner, env, settings):
    with pytest.warns(UserWarning, match="too few steps.*batch_size"):
        agent = learner(gym.make(**env), seed=0, **settings).learn(10_000)
    assert not agent.gains.any()


@pytest.mark.parametrize(("steps", "least_returned"), [(4500, 5), (6000, 10)])
def test_gains_from_an_unstable_start_are_stable_or_refused(steps, least_returned):
    env, returned = gym.make("MJLS-packetloss-v0"), []
    for seed in range(10, 20):
        with suppress(LearningError):
            returned.append(NPG(env, seed=seed).learn(steps))
    assert len(returned) >= least_returned
    assert not any(mjls_gym.evaluate(env.unwrapped.system, agent).diverged for agent in returned)


def test_small_rises_under_a_fixed_batch_do_not_add_up():
    env = gym.make("MJLS-small-v0")
    for seed in range(3):
        agent = NPG(env, seed=seed, advantage="baseline", batch_size=10).learn(20_000)
        assert mjls_gym.cost(env.unwrapped.system, agent.gains) < 1.5716941470  # Zero gain's.


def test_a_failed_input_is_named_as_the_cause_of_instability():
    """Whatever the gains, a stay in mode 1 multiplies the cost by 0.99 · 0.7 · 1.5² in a step."""
    system = mjls_gym.JumpSystem(1.5, [[[1]], [[0]]], 1, 1, [[0.5, 0.5], [0.3, 0.7]], noise=0.1)
    with pytest.raises(LearningError, match=r"No gains stabilise.*effects in modes 1 that"):
        CertaintyEquivalence(gym.make("MJLS-v0", system=system), seed=0).learn(2000)

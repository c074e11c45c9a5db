"""Scores and sizes that the commands report, against scalar systems worked out by hand."""

import math

import numpy as np
import pytest

from mjls_gym import JumpSystem
from mjls_gym.evaluation.actions import largest_action
from mjls_gym.evaluation.average import average_score

# x' = 2x + u + w. Under u = -kx a step costs (1 + k²) / (1 - (2 - k)²), which is at least 2 + √5.
NOISY = JumpSystem(2, 1, 1, 1, 1, gamma=1, noise=1)


def test_the_average_score_of_gains():
    score = average_score(NOISY, [[2.0]])
    assert (score.cost, score.optimal_cost) == pytest.approx((5, 2 + 5**0.5))
    assert score.gap_percent == pytest.approx(100 * (5 / (2 + 5**0.5) - 1))
    assert average_score(NOISY, [[0.5]]).gap_percent == math.inf


def test_a_function_has_no_average_score():
    assert average_score(NOISY, lambda observation: -np.tanh(observation["x"])) is None


def test_the_largest_action_of_fixed_gains_and_of_gains_for_each_step():
    system = JumpSystem(2, 1, 1, 1, 1, initial_box=1)
    assert largest_action(system, [[1.5]], 1000, 10) == pytest.approx(1.5, rel=0.01)
    # The state doubles in the first step, and meets the gain 3 in the second.
    by_step = np.array([0.0, 3.0]).reshape(2, 1, 1, 1)
    assert largest_action(system, by_step, 1000, 10) == pytest.approx(6, rel=0.01)

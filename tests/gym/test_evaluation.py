from types import SimpleNamespace

import numpy as np
import pytest

import mjls_gym as m
from mjls_gym.catalog import CATALOG

SMALL = CATALOG["small"].build()
BEST = m.solve(SMALL).gains


class Hidden:
    """A linear policy that shows only SB3's `predict`."""

    def __init__(self, gains, bias=0.0):
        self._gains, self._bias = gains, bias

    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        return self._bias - np.einsum("nkd,nd->nk", self._gains[obs["mode"]], obs["x"]), None


def test_gains_and_agents_are_scored_exactly():
    result = m.evaluate(SMALL, 0.9 * BEST)
    assert result.gap_percent == pytest.approx(0.314, abs=1e-3)
    assert result.gap_interval == (result.gap_percent, result.gap_percent)
    assert result.exact
    assert m.evaluate(SMALL, SimpleNamespace(gains=0.9 * BEST)) == result


@pytest.mark.parametrize("changes", [{}, {"noise": 0.1}, {"gamma": 1}])
def test_intervals_cover_the_exact_gap(changes):
    system = SMALL.replace(**changes)
    gap = m.evaluate(system, 0.9 * BEST).gap_percent
    horizon = None if system.noise else 60
    runs = [m.evaluate(system, Hidden(0.9 * BEST), seed=i, horizon=horizon) for i in range(20)]
    assert sum(run.gap_interval[0] < gap < run.gap_interval[1] for run in runs) >= 16
    assert np.mean([run.gap_percent for run in runs]) == pytest.approx(gap, rel=0.05)


def test_a_function_scores_as_predict_does():
    plain = m.evaluate(SMALL, lambda obs: -0.9 * BEST[obs["mode"]] @ obs["x"], episodes=20)
    assert plain.cost == pytest.approx(m.evaluate(SMALL, Hidden(0.9 * BEST), episodes=20).cost)


def test_a_lasting_error_is_charged_past_the_horizon():
    system = m.JumpSystem(0, 0, 1, 2, 1)
    policy = Hidden(np.zeros((1, 1, 1)), bias=1.0)
    assert m.evaluate(system, policy).cost == pytest.approx(1 / 12 + 2 / 0.01)
    with pytest.warns(UserWarning, match="has not died out"):
        assert m.evaluate(system.replace(gamma=1), policy, horizon=50).cost == np.inf


@pytest.mark.parametrize(
    "policy", [-BEST, Hidden(20 * BEST), Hidden(BEST, np.nan), SimpleNamespace(gains=BEST * np.nan)]
)
def test_divergence_is_an_infinite_gap(policy):
    result = m.evaluate(SMALL, policy)
    assert result.diverged
    assert result.cost == result.gap_percent == np.inf


def test_the_gap_to_a_structured_optimum():
    system = CATALOG["structured"].build()
    best = m.solve_structured(system, starts=1)
    assert m.evaluate(system, best, optimum=best).gap_percent == pytest.approx(0, abs=1e-9)
    gap = m.evaluate(system, m.solve(system), optimum=best).gap_percent
    assert gap == pytest.approx(100 * (2.5704 / 5.72835 - 1), abs=0.01)


def test_an_optimum_of_zero_or_infinity():
    free = m.JumpSystem(0.5, 1, 0, 1, 1)
    assert [m.evaluate(free, gain).gap_percent for gain in (0.0, 0.1)] == [0, np.inf]
    with pytest.raises(ValueError, match="no gap is defined"):
        m.evaluate(SMALL.replace(gamma=1, noise=0.1), BEST)


@pytest.mark.parametrize(
    ("policy", "message"),
    [("agent.npz", "policy: expected"), (np.ones((3, 3)), "gains"), (lambda obs: [1, 2], "action")],
)
def test_what_is_no_policy_is_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        m.evaluate(SMALL, policy)

"""Sampling a problem in continuous time, against SciPy, quadrature and a published optimum."""

import math

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

from mjls_gym import cost, from_continuous, from_state_space, solve

RATES = np.array([[-0.5, 0.5], [2, -2]])


def random_plant(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 5, 5))
    W = root @ root.swapaxes(1, 2)
    plant = {"A": rng.normal(size=(2, 3, 3)), "B": rng.normal(size=(2, 3, 2))}
    plant |= {"Q": W[:, :3, :3], "N": W[:, :3, 3:], "R": W[:, 3:, 3:]}
    return plant | {"noise": rng.normal(size=(2, 3, 1)), "rates": RATES}


def weights(Q, N, R):
    return np.block([[Q, N], [N.swapaxes(1, 2), R]])


def covariance(system):
    return system.noise @ system.noise.swapaxes(1, 2)


@pytest.mark.parametrize("period", [1e-6, 0.1, 2.0])
@pytest.mark.parametrize("seed", range(3))
def test_every_part_agrees_with_scipy_and_quadrature(seed, period):
    plant = random_plant(seed)
    system = from_continuous(**plant, period=period, discount_rate=0.3)
    assert system.gamma == pytest.approx(math.exp(-0.3 * period), rel=1e-14)
    np.testing.assert_allclose(system.transition, expm(RATES * period), rtol=1e-12)
    A, B, factor = plant["A"], plant["B"], plant["noise"]
    for i in (0, 1):
        held = signal.cont2discrete((A[i], B[i], np.eye(3), 0 * B[i]), period)
        np.testing.assert_allclose(system.A[i], held[0], rtol=1e-10)
        np.testing.assert_allclose(system.B[i], held[1], rtol=1e-10)
    F = np.block([[A, B], [np.zeros((2, 2, 5))]])
    W = weights(plant["Q"], plant["N"], plant["R"])

    def stage(t):
        return math.exp(-0.3 * t) * expm(F * t).swapaxes(1, 2) @ W @ expm(F * t)

    def spread(t):
        return expm(A * t) @ factor @ (expm(A * t) @ factor).swapaxes(1, 2)

    sampled = weights(system.Q, system.N, system.R)
    np.testing.assert_allclose(sampled, quad_vec(stage, 0, period)[0], rtol=1e-9)
    np.testing.assert_allclose(covariance(system), quad_vec(spread, 0, period)[0], rtol=1e-9)


@pytest.mark.parametrize("period", [1e-3, 1.0, 1e3])
def test_a_stiff_plant_has_the_same_free_cost_at_any_period(period):
    A = np.array([[-1e9, 1e9, 0], [0, -1, 1], [0, 0, -1e-3]])
    system = from_continuous(A, np.ones(3), np.eye(3), 1, 0, period=period, initial_covariance=1)
    assert system.A[0, 2, 2] == pytest.approx(math.exp(-1e-3 * period), rel=1e-14)
    exact = np.trace(solve_continuous_lyapunov(A.T, -np.eye(3)))
    assert cost(system, np.zeros(3)) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_states_and_inputs_do_not_matter(seed):
    plant, x, u = random_plant(seed), np.array([1e-9, 1, 1e9]), np.array([1e-6, 1e7])

    def rescaled(m):
        dynamics = {"A": m["A"] * x / x[:, None], "B": m["B"] * u / x[:, None]}
        costs = {name: m[name] * np.outer(*s) for name, s in zip("QNR", sizes, strict=True)}
        return dynamics | costs | {"noise": m["noise"] / x[:, None]}

    sizes = [(x, x), (x, u), (u, u)]
    system = from_continuous(**rescaled(plant), rates=RATES, period=0.5)
    for name, value in rescaled(from_continuous(**plant, period=0.5).to_dict()).items():
        np.testing.assert_allclose(getattr(system, name), value, rtol=1e-8)


def test_a_long_chain_of_integrators_is_exact_in_its_smallest_entries():
    A, last = np.eye(12, k=1), np.eye(12)[-1]
    system = from_continuous(A, last, np.diag(last[::-1]), 0, 0, period=0.01, noise=last[:, None])
    assert system.B[0, 0, 0] == pytest.approx(0.01**12 / math.factorial(12), rel=1e-12, abs=0)
    assert system.R.item() == pytest.approx(0.01**25 / 25 / math.factorial(12) ** 2, 1e-12, 0)


def test_rare_fast_and_impossible_jumps():
    rates = [[-1e-14, 1e-14, 0], [1e9, -1e9, 0], [0, 1, -1]]
    transition = from_continuous(0, 1, 1, 1, rates, period=1).transition
    assert transition[0, 1] == pytest.approx(1e-23, rel=1e-9, abs=0)
    assert transition[2, 2] == pytest.approx(math.exp(-1), rel=1e-9)
    assert not transition[:2, 2].any()


def test_the_published_h2_optimum_is_met_as_the_period_shrinks():
    """Costa, Fragoso and Todorov, Continuous-Time Markov Jump Linear Systems, 2013, Table 10.1."""
    A = [
        [[0, 0, 0], [0, -0.545, 0.626], [0, -1.57, 1.465]],
        [[0, 0, 0], [0, -0.106, 0.087], [0, -3.81, 3.861]],
        [[1.8, -0.3925, 4.52], [3.14, 0.1, -0.28], [-19.06, -0.148, 1.56]],
    ]
    B = [[[0], [-0.283], [0.333]], [[0], [0], [0.087]], [[-0.064], [0.195], [-0.08]]]
    rates = [[-0.53, 0.32, 0.21], [0.5, -0.88, 0.38], [0.4, 0.13, -0.53]]
    gains = [[2.0343, 14.5181, -23.5917], [1.0187, 73.0961, -78.7596], [93.6651, -11.4921, 11.6875]]
    optimum = solve(from_continuous(A, B, np.eye(3), 1, rates, period=1e-5, initial_covariance=1))
    assert math.sqrt(optimum.cost) == pytest.approx(48.53, abs=0.005)
    # The book's own gains are off the exact ones by up to 0.024.
    np.testing.assert_allclose(-optimum.gains[:, 0], gains, atol=0.03)


def test_gamma_is_the_discount_of_one_step():
    plant = random_plant(0)
    by_rate = from_continuous(**plant, period=0.5, discount_rate=0.2)
    by_step = from_continuous(**plant, period=0.5, gamma=math.exp(-0.1))
    np.testing.assert_allclose(by_step.Q, by_rate.Q, rtol=1e-12)


def test_state_space_models_take_rates():
    plant = random_plant(0)
    A, B = plant.pop("A"), plant.pop("B")
    models = [signal.StateSpace(a, b, np.eye(3), 0 * b) for a, b in zip(A, B, strict=True)]
    expected = from_continuous(A, B, **plant, period=0.1)
    assert from_state_space(models, **plant, period=0.1) == expected
    rates = plant.pop("rates")
    assert from_state_space(models, **plant, transition=rates, period=0.1) == expected
    with pytest.raises(ValueError, match="every model must be in continuous time"):
        from_state_space([m.to_discrete(0.1) for m in models], **plant, rates=rates, period=0.1)
    with pytest.raises(ValueError, match="Give one of transition"):
        from_state_space(models, **plant, period=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": RATES.T}, "pass its transpose"),
        ({"rates": -RATES}, "row 0 has the negative rate"),
        ({"rates": np.eye(2)}, "row 0 sums to 1, not 0"),
        ({"rates": [1, 2]}, "expected shape"),
        ({"period": 0}, "period must be"),
        ({"period": 1e6}, "overflows within one period"),
        ({"discount_rate": -1}, "at least 0"),
        ({"discount_rate": 1, "gamma": 0.9}, "not both"),
        ({"transition": np.eye(2)}, "Leave out transition"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        from_continuous(**random_plant(0) | {"period": 0.1} | change)

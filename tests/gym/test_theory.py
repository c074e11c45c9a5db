import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_are

import mjls_gym as m
from mjls_gym import JumpSystem
from mjls_gym.catalog import CATALOG
from mjls_gym.theory import iterations

SMALL, STRUCTURED = CATALOG["small"].build(), CATALOG["structured"].build()
seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def zero(system):
    return np.zeros((system.n_modes, system.n_inputs, system.n_states))


def general(seed, modes=3, states=3, inputs=2):
    """A stable system with every feature: cross weight, noise matrices, an uneven start."""
    rng, d = np.random.default_rng(seed), states
    root = rng.normal(size=(modes, d + inputs, d + inputs + 2))
    W = root @ root.swapaxes(1, 2)
    return m.random_system(modes, d, inputs, seed=seed).replace(
        Q=W[:, :d, :d],
        R=W[:, d:, d:],
        N=W[:, :d, d:],
        noise=0.1 * rng.normal(size=(modes, d, 2)),
        initial_mode=rng.dirichlet(np.full(modes, 5)),
        gamma=0.9,
    )


def kronecker_radius(system):
    blocks = block_diag(*(np.kron(A, A) for A in system.A))
    operator = np.kron(system.transition.T, np.eye(system.n_states**2)) @ blocks
    return abs(np.linalg.eigvals(operator)).max()


def summed_cost(system, K, sigma):
    """The cost by carrying second moments forward in time."""
    law, total = system.initial_mode, 0.0
    X = law[:, None, None] * system.initial_moment
    M, KT, factor = system.A - system.B @ K, K.swapaxes(1, 2), system.noise_matrix
    W = system.Q + KT @ system.R @ K - 2 * system.N @ K
    push = sigma**2 * system.B @ system.B.swapaxes(1, 2) + factor @ factor.swapaxes(1, 2)
    for t in range(300):
        total += system.gamma**t * ((W * X).sum() + sigma**2 * law @ np.einsum("nii->n", system.R))
        X = M @ X @ M.swapaxes(1, 2) + law[:, None, None] * push
        X, law = np.tensordot(system.transition.T, X, 1), law @ system.transition
    return total


@pytest.mark.parametrize(
    ("system", "values"),
    [
        (SMALL, [1.0220354574, 1.5716941470, 333.07539509, 1326.0148038, 0.7746277423]),
        (STRUCTURED, [2.5704264827, 8.4860856826, 8573.3809198, 34259.579336, 0.6791777292]),
    ],
)
def test_reference_values(system, values):
    K = zero(system)
    found = [m.solve(system).cost, m.cost(system, K), m.cost(system, K, 0.5)]
    found += [m.gradient(system, K, 0.5)[1], m.spectral_radius(system)]
    assert found == pytest.approx(values, rel=1e-9)


def test_reference_gains():
    gains = [[-0.08468944, -0.12703416, 0.08703856], [0.26530985, 0.47143496, -0.20508657]]
    np.testing.assert_allclose(m.solve(SMALL).gains[:, 0], gains, atol=1e-8)
    projected = m.solve(STRUCTURED).gains * STRUCTURED.gain_mask
    assert m.cost(STRUCTURED, projected) == pytest.approx(13.3227220090)
    assert m.cost(SMALL, -m.solve(SMALL).gains) == np.inf


def test_published_riccati_solutions():
    samuelson = [[18.6616, -18.956, 28.1086], [30.8818, -21.601, 36.2739]]
    samuelson += [[35.4175, -38.6129, 49.7079]]
    P = m.solve(CATALOG["samuelson"].build().replace(gamma=1)).P
    np.testing.assert_allclose(P[:, [0, 0, 1], [0, 1, 1]], samuelson, atol=1e-4, rtol=0)
    P = m.solve(CATALOG["solar"].build().replace(gamma=1)).P
    np.testing.assert_allclose(P.ravel(), [0.1295, 0.3603], atol=1e-4)


def test_the_next_mode_is_averaged_inside_the_inverse():
    system = JumpSystem([[[1.5]], [[0.2]]], 1, 1, 10, np.full((2, 2), 0.5), gamma=0.95)
    np.testing.assert_allclose(m.solve(system).P.ravel(), [7.5748, 1.1169], atol=1e-4)


@quick
@seeds
@pytest.mark.parametrize("sizes", [(3, 3, 2), (6, 16, 2)], ids=["dense", "iterative"])
def test_cost_and_gradient_agree_with_plain_sums(sizes, seed):
    system = general(seed, *sizes)
    K, D = 0.5 * m.solve(system).gains, np.random.default_rng(seed).normal(size=zero(system).shape)
    assert m.cost(system, K, 0.3) == pytest.approx(summed_cost(system, K, 0.3), rel=1e-9)
    by_gains, by_sigma = m.gradient(system, K, 0.3)
    h = 1e-5
    slope = (m.cost(system, K + h * D, 0.3 + h) - m.cost(system, K - h * D, 0.3 - h)) / (2 * h)
    assert (by_gains * D).sum() + by_sigma == pytest.approx(slope, rel=1e-5)
    optimum = m.solve(system)
    assert abs(m.gradient(system, optimum.gains)[0]).max() < 1e-7 * optimum.cost


@pytest.mark.parametrize(
    "transition",
    [np.roll(np.eye(4), 1, 1), np.eye(4), np.triu(np.ones((4, 4))), np.ones((4, 4))],
    ids=["periodic", "isolated", "absorbing", "mixing"],
)
@pytest.mark.parametrize("states", [2, 9])
def test_radius_is_that_of_the_full_operator(transition, states):
    transition = transition / transition.sum(axis=1, keepdims=True)
    system = m.random_system(4, states, 1).replace(transition=transition)
    assert m.spectral_radius(system) == pytest.approx(kronecker_radius(system), rel=1e-8)


def test_radius_of_a_defective_operator():
    jordan = 0.9 * np.eye(30) + np.eye(30, k=1)
    system = JumpSystem([jordan, jordan / 3], np.ones(30), np.eye(30), 1, np.full((2, 2), 0.5))
    assert m.spectral_radius(system) == pytest.approx(0.45)


@pytest.mark.parametrize("sizes", [(2, 2, 1), (8, 14, 1)])
def test_cost_is_finite_exactly_inside_the_stabilising_set(sizes):
    inside, outside = (
        m.random_system(*sizes, spectral_radius=radius).replace(gamma=1)
        for radius in (1 - 1e-6, 1 + 1e-6)
    )
    assert 1e3 < m.cost(inside, zero(inside)) < np.inf
    assert m.cost(outside, zero(outside)) == np.inf
    assert m.cost(outside.replace(Q=0 * outside.Q), zero(outside)) == np.inf
    assert m.cost(inside, zero(inside) + 1e200) == np.inf
    with pytest.raises(ValueError, match="do not stabilise"):
        m.gradient(outside, zero(outside))


@pytest.mark.parametrize(
    ("A", "B", "Q"),
    [
        (1, 1e-6, 1),
        (1.0001, 1, 0),
        (np.diag([2, 0.5]), [1, 1], np.zeros((2, 2))),
        (np.diag([2, 0.5]), [1, 1], np.diag([0, 1])),
        (np.diag([2, 2.001]), [1, 1], np.eye(2)),
        (np.eye(10) + 0.1 * np.eye(10, k=1), np.eye(10)[-1], np.eye(10)),
        (np.roll(np.eye(40), 1, 1), 1e-2 * np.eye(40)[0], np.eye(40)),
    ],
    ids=["weak", "barely", "no Q", "undetectable", "high gain", "chain", "undamped"],
)
def test_one_mode_agrees_with_scipy_on_hard_cases(A, B, Q):
    system = JumpSystem(A, B, Q, 1, 1, gamma=1)
    P = solve_discrete_are(system.A[0], system.B[0], system.Q[0], system.R[0])
    solution = m.solve(system)
    np.testing.assert_allclose(solution.P[0], P, atol=1e-6 * abs(P).max())
    assert solution.spectral_radius < 1


def test_units_do_not_matter():
    system, x = m.random_system(8, 14, 4, spectral_radius=1.2), np.logspace(-6, 6, 14)
    rescaled = system.replace(
        A=x[:, None] * system.A / x,
        B=x[:, None] * system.B / 1e5,
        Q=system.Q / np.outer(x, x),
        R=system.R / 1e10,
        initial_box=x / 2,
    )
    np.testing.assert_allclose(m.solve(rescaled).gains * x / 1e5, m.solve(system).gains, atol=1e-7)


def test_the_critical_loss_rate_separates_solvable_from_unstabilisable():
    # For x' = 2x + u it is 1 / 2².
    assert m.solve(m.packet_loss_system(2, 1, 1, 1, loss=0.249999, gamma=1)).residual < 1e-12
    with pytest.raises(m.UnstabilisableError):
        m.solve(m.packet_loss_system(2, 1, 1, 1, loss=0.250001, gamma=1))


@pytest.mark.parametrize("pole", [1.0, 1.0001, 2.0])
def test_a_hidden_uncontrollable_state_is_unstabilisable(pole):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    system = JumpSystem(turn @ np.diag([pole, 0.5]) @ turn.T, turn[:, 1], np.eye(2), 1, 1, gamma=1)
    with pytest.raises(m.UnstabilisableError, match=f"not go below {pole**2:.5g}"):
        m.solve(system)


def test_warns_when_only_the_discount_keeps_the_cost_finite():
    with pytest.warns(UserWarning, match="thanks to the discount"):
        solution = m.solve(JumpSystem(1.1, 0, 1, 1, 1, gamma=0.5))
    assert solution.cost == pytest.approx(1 / 12 / (1 - 0.5 * 1.21))


@pytest.mark.parametrize(
    ("A", "B", "advice"),
    [(1.1, 0.01, "raise gamma"), (np.diag([0.5, 1.1]), [1, 0], "No gains were found")],
)
def test_a_higher_gamma_is_advised_only_where_it_helps(A, B, advice):
    with pytest.warns(UserWarning, match=advice):
        m.solve(JumpSystem(A, B, np.eye(np.size(B)), 1, 1, gamma=0.5))


def test_without_discount_only_lasting_noise_costs_infinity():
    system = JumpSystem(0, 0, 1, 1, [[0.5, 0.5], [0, 1]], gamma=1, initial_mode=[1, 0])
    assert m.solve(system.replace(noise=0.1)).cost == m.cost(system, 0, sigma=0.1) == np.inf
    assert m.cost(system.replace(noise=[[[1]], [[0]]]), 0) == pytest.approx(1 / 12 + 2)


def test_exact_iterations_give_the_reference_values():
    costs = iterations.iterate(SMALL, "natural", step_size=0.01, iterations=50, sigma_decay=0.99)
    errors = 100 * (costs.costs[[1, 5, 10, 20, 50]] / m.solve(SMALL).cost - 1)
    assert errors == pytest.approx([23.959, 3.4684, 0.57826, 0.033050, 0.00012592], rel=1e-4)
    assert iterations.step_bound(SMALL) == pytest.approx(0.00652, abs=1e-6)
    paper = {"step_size": 5e-7, "iterations": 100, "sigma": 0.5, "sigma_decay": 0.99}
    projected = iterations.iterate(STRUCTURED, "gradient", mask=STRUCTURED.gain_mask, **paper)
    assert projected.costs[-1] == pytest.approx(6.2257, abs=1e-4)
    newton = iterations.iterate(SMALL, "gauss-newton", step_size=0.5, iterations=6)
    assert newton.costs[-1] == pytest.approx(1.0220354574)
    assert iterations.iterate(SMALL, "natural", step_size=9, iterations=3).costs[-1] == np.inf


@quick
@seeds
def test_theorem_1_bounds_every_step(seed):
    for system in (m.random_system(3, 2, 1, seed=seed), general(seed)):
        step, best = iterations.step_bound(system), m.solve(system).cost
        gaps = iterations.iterate(system, "natural", step_size=step, iterations=10).costs - best
        rate = iterations.convergence_rate(system, step)
        assert 0 < rate < 1
        assert (gaps[1:] <= rate * gaps[:-1] + 1e-12 * best).all()


@quick
@seeds
def test_the_lemmas_step_keeps_a_barely_stable_loop_stable(seed):
    system = m.random_system(3, 3, 2, seed=seed, spectral_radius=1.009)
    step = iterations.stable_step(system, zero(system))
    gains = iterations.iterate(system, "natural", step_size=step, iterations=1).gains[1]
    assert system.gamma * kronecker_radius(system.replace(A=system.A - system.B @ gains)) < 1


def test_the_best_masked_gains():
    best = m.solve_structured(STRUCTURED)
    assert best.cost == pytest.approx(5.72835, abs=1e-5)
    assert not best.gains[:, :, 1].any()
    assert "local optimum" in repr(best)


def test_a_shared_gain_from_an_unstable_start_is_stationary():
    system = CATALOG["packetloss"].build()
    best = m.solve_structured(system, shared=True, initial_gains=zero(system), starts=0)
    np.testing.assert_array_equal(best.gains[0], best.gains[1])
    assert m.solve(system).cost < best.cost == pytest.approx(m.cost(system, best.gains))
    assert abs(m.gradient(system, best.gains)[0].sum(axis=0)).max() < 1e-5


def test_says_when_no_structured_gains_stabilise():
    system = JumpSystem([[[2.0]], [[-2.0]]], 1, 1, 1, np.full((2, 2), 0.5))
    with pytest.raises(ValueError, match="No stabilising gains of this structure"):
        m.solve_structured(system, shared=True, starts=2)

import copy
import pickle

import numpy as np
import pytest

from mjls_gym import JumpSystem

GOOD = {
    "A": [np.eye(3), 0.5 * np.eye(3)],
    "B": np.ones((3, 2)),
    "Q": np.eye(3),
    "R": np.eye(2),
    "transition": [[0.7, 0.3], [0.4, 0.6]],
}


def build(**changes):
    return JumpSystem(**(GOOD | changes))


def test_one_matrix_stands_for_every_mode_and_defaults_are_the_papers():
    system = build()
    assert (system.n_modes, system.n_states, system.n_inputs) == (2, 3, 2)
    assert system.B.shape == system.N.shape == (2, 3, 2)
    assert system.gamma == 0.99
    assert system.noise_matrix.shape == (2, 3, 0)
    np.testing.assert_allclose(system.initial_moment, np.eye(3) / 12)
    np.testing.assert_array_equal(system.initial_mode, [0.5, 0.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.ones((2, 2))}, r"B: expected shape \(2, 3, 2\).*got \(2, 2\)"),
        ({"Q": np.ones((3, 3, 2))}, "Q: .*mode comes first"),
        ({"A": [np.eye(3), np.eye(2)]}, "A: mode 1 has shape"),
        ({"A": [np.eye(3), np.full((3, 3), np.nan)]}, "A: .*mode 1 is NaN"),
        ({"A": [np.eye(3), 1j * np.eye(3)]}, "A: .*mode 1 is complex"),
        ({"A": "matrix"}, "A: expected numbers"),
        ({"Q": [np.eye(3), np.diag([1, -0.1, 1])]}, "Q: mode 1 .*negative"),
        ({"Q": np.triu(np.ones((3, 3)))}, "Q: mode 0 is not symmetric"),
        ({"R": [np.eye(2), -np.ones((2, 2))]}, "R: mode 1 is not positive semidefinite"),
        ({"N": np.ones((3, 2))}, "N: in mode 0 the stage cost can be negative"),
        ({"transition": [[0.5, 0.5], [0.4, 0.5]]}, "row 1 sums to 0.9"),
        ({"transition": [[0.7, 0.4], [0.3, 0.6]]}, "pass its transpose"),
        ({"transition": [[1.5, -0.5], [0, 1]]}, "row 0 has the negative entry"),
        ({"gamma": 0}, "gamma"),
        ({"gamma": 1.01}, "gamma"),
        ({"noise": -1}, "noise"),
        ({"noise": [1, 2, 3]}, "noise: a vector is ambiguous"),
        ({"initial_mode": 1}, "initial_mode"),
        ({"gain_mask": np.full((2, 3), 2)}, "gain_mask"),
        ({"initial_box": 1, "initial_covariance": 1}, "not both"),
        ({"initial_covariance": -np.eye(3)}, "semidefinite"),
    ],
)
def test_refusals_name_the_matrix_and_mode(changes, message):
    with pytest.raises(ValueError, match=message):
        build(**changes)


def test_round_off_and_extreme_units_are_accepted():
    Q = build(Q=np.eye(3) + 1e-12 * np.eye(3, k=1), R=np.diag([1e-12, 1e12])).Q
    np.testing.assert_array_equal(Q, Q.swapaxes(1, 2))


def test_is_immutable_even_after_copying():
    B = np.ones((3, 2))
    system = build(B=B)
    B[:] = 0
    for twin in (system, copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert twin == build()
        assert hash(twin) == hash(build())
        with pytest.raises(ValueError, match="read-only"):
            twin.A[0, 0, 0] = 2
        with pytest.raises(AttributeError, match="replace"):
            twin.gamma = 0.5


def test_replace_changes_only_what_it_is_given():
    system = build(noise=0.1)
    gaussian = system.replace(initial_covariance=2.0)
    assert gaussian != system
    np.testing.assert_array_equal(gaussian.initial_moment, 2 * np.eye(3))
    assert gaussian.replace(initial_box=0.5) == system

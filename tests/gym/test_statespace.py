"""Systems from python-control's and SciPy's models."""

import control
import numpy as np
import pytest
from scipy import signal

from mjls_gym import from_state_space

P = [[0.9, 0.1], [0.2, 0.8]]
INTEGRATOR = ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])


def build(models, **options):
    return from_state_space(models, np.eye(2), 1, P, **options)


@pytest.mark.parametrize("model", [control.ss, signal.StateSpace])
def test_a_double_integrator_is_sampled_exactly(model):
    system = build([model(*INTEGRATOR), model(*INTEGRATOR, dt=0.1)], period=0.1, gamma=0.9)
    assert system.A[0] == pytest.approx(np.array([[1, 0.1], [0, 1]]))
    assert system.B[0] == pytest.approx(np.array([[0.005], [0.1]]))
    assert np.array_equal(system.A[1], INTEGRATOR[0])
    assert system.gamma == 0.9


@pytest.mark.parametrize(
    ("models", "period", "message"),
    [
        ([control.ss(*INTEGRATOR)] * 2, None, "give the sampling period"),
        ([control.ss(*INTEGRATOR, dt) for dt in (0.1, 0.2)], None, r"period 0\.2"),
        ([control.ss(*INTEGRATOR, 0.1)] * 2, 0.5, r"period gives 0\.5"),
        ([control.ss(*INTEGRATOR, None)] * 2, 0.5, "dt=None"),
        ([control.tf(1, [1, 1])] * 2, 0.1, "not a state-space model"),
        ([control.ss(*INTEGRATOR), control.ss(-1, 1, 1, 0)], 0.1, "mode 1 has shape"),
        ([control.ss(*INTEGRATOR)], 0.1, "1 models, but transition has 2"),
        (control.ss(*INTEGRATOR), 0.1, "must be a list"),
    ],
)
def test_mistakes_are_named(models, period, message):
    with pytest.raises(ValueError, match=message):
        build(models, period=period)

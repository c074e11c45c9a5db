"""Plants from textbook physics, on which the learners are measured.

Real plants are sampled fast, so they take hundreds of steps to settle. They also fail rarely, are
noisy, and come in units of any size. Each function writes dx/dt = Ax + Bu as the rows [A B] of
every mode, and samples it with a zero-order hold. Units are SI unless a docstring says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from mjls_gym import JumpSystem

GRAVITY = 9.81


def sampled(
    rows: ArrayLike, hertz: float, Q: ArrayLike, R: ArrayLike, transition: ArrayLike, **options: Any
) -> JumpSystem:
    """The plant whose continuous [A B] are `rows`, (modes, states, states + inputs).

    Q is the diagonal of the state's weight. `gamma` is 0.999 unless given.
    """
    rates = np.asarray(rows, float)
    _, d, size = rates.shape
    steps = expm(np.pad(rates, [(0, 0), (0, size - d), (0, 0)]) / hertz)
    A, B = steps[:, :d, :d], steps[:, :d, d:]
    return JumpSystem(A, B, np.diag(np.asarray(Q)), R, transition, **{"gamma": 0.999} | options)


def faults(failure: float, repair: float) -> list[list[float]]:
    """The chain of a healthy mode 0 and a faulty mode 1, from their probabilities in a step."""
    return [[1 - failure, failure], [repair, 1 - repair]]


def oven() -> JumpSystem:
    """The temperatures of an oven's air and wall. An open door loses heat ten times as fast."""
    rows = [[[-loss - 0.002, 0.002, 0.005], [0.0005, -0.0005, 0]] for loss in (0.003, 0.03)]
    return sampled(rows, 10, [1, 0], 0.01, faults(0.001, 0.01), noise=np.diag([0.1, 0.01]))


def grid() -> JumpSystem:
    """Load-frequency control with integral action, on a grid that may lose half its inertia.

    The state is the frequency, the turbine's power, the valve and the frequency's integral.
    """
    turbine, governor, integral = [0, -2, 2, 0, 0], [-100, 0, -5, 0, 5], [1, 0, 0, 0, 0]
    rows = [[[-1 / M, 1 / M, 0, 0, 0], turbine, governor, integral] for M in (10, 5)]
    start = {"initial_mode": [1, 0], "initial_box": 0.001}
    load = [[0.002], [0], [0], [0]]
    return sampled(rows, 10, [400, 0, 0, 100], 1, faults(0.001, 0), noise=load, **start)


def quadrotor() -> JumpSystem:
    """A planar quadrotor near hover, whose second rotor at times gives 30 % of its thrust."""
    mass, arm_over_inertia = 0.5, 30.0
    rows = np.zeros((2, 6, 8))
    rows[:, :3, 3:6], rows[:, 3, 2] = np.eye(3), -GRAVITY
    thrusts = np.array([[1, 1], [1, 0.3]])
    rows[:, 4, 6:], rows[:, 5, 6:] = thrusts / mass, thrusts * [1, -1] * arm_over_inertia
    Q, chain = [10, 10, 1, 1, 1, 0.1], faults(0.001, 0.05)
    return sampled(rows, 50, Q, np.eye(2), chain, noise=0.002, initial_mode=[1, 0])


def roll() -> JumpSystem:
    """An aircraft's roll angle and rate. Once in 10,000 steps the aileron reverses for good."""
    rows = [[[0, 1, 0], [0, -2, aileron]] for aileron in (10, -10)]
    return sampled(rows, 50, [1, 0.1], 1, faults(1e-4, 0), noise=0.01, initial_mode=[1, 0])


def satellite() -> JumpSystem:
    """One axis of a satellite, with no discount. Its reaction wheel wears to 30 % of its torque."""
    rows = [[[0, 1, 0], [0, 0, torque / 50]] for torque in (1, 0.3)]
    return sampled(rows, 10, [1, 0], 0.01, faults(0.001, 0), gamma=1.0, initial_mode=[1, 0])


def pendulum() -> JumpSystem:
    """An inverted pendulum that loses a tenth of its commands, in bursts."""
    rows = [[[0, 1, 0], [GRAVITY / 0.5, -0.05, torque]] for torque in (4, 0)]
    return sampled(rows, 50, [10, 1], 0.1, faults(0.05, 0.45), gamma=0.99, noise=0.01)


def cartpole() -> JumpSystem:
    """A pole on a cart, whose motor at times gives half its force."""
    cart, pole, length = 1.0, 0.1, 0.5
    falling = (cart + pole) * GRAVITY / (cart * length)
    rows = [
        [
            [0, 1, 0, 0, 0],
            [0, 0, -pole * GRAVITY / cart, 0, force / cart],
            [0, 0, 0, 1, 0],
            [0, 0, falling, 0, -force / (cart * length)],
        ]
        for force in (1, 0.5)
    ]
    return sampled(rows, 100, [1, 0.1, 10, 0.1], 0.01, faults(0.01, 0.05))


def vtol() -> JumpSystem:
    """The helicopter of Narendra and Tripathi (1973) at 135, 60 and 170 knots."""
    by_airspeed = [(0.3681, 1.42, 3.5446), (0.0664, 0.1198, 0.9775), (0.5047, 2.546, 5.112)]
    rows = [
        [
            [-0.0366, 0.0271, 0.0188, -0.4555, 0.4422, 0.1761],
            [0.0482, -1.01, 0.0024, -4.0208, b21, -7.5922],
            [0.1002, a32, -0.707, a34, -5.52, 4.49],
            [0, 0, 1, 0, 0, 0],
        ]
        for a32, a34, b21 in by_airspeed
    ]
    chain = [[0.999, 0.0005, 0.0005], [0.001, 0.999, 0], [0.001, 0, 0.999]]
    return sampled(rows, 20, [1, 1, 1, 1], np.eye(2), chain, noise=0.01)


def outage() -> JumpSystem:
    """The pendulum, with outages so long that no gains stabilise it, though only just."""
    return pendulum().replace(transition=faults(0.001, 0.15), initial_mode=[1, 0])


def tanks() -> JumpSystem:
    """The levels of two tanks in series, fed in m³/s. The lower one's outlet clogs at times."""
    area = 0.5
    rows = [[[-1 / 200, 0, 1 / area], [1 / 200, -1 / drain, 0]] for drain in (300, 1500)]
    options = {"noise": np.diag([0.002, 0.0005]), "initial_box": 0.05, "gamma": 0.998}
    return sampled(rows, 1, [0, 1], 2000, faults(0.002, 0.005), **options)


def maglev() -> JumpSystem:
    """A levitated ball's gap, speed and coil current. The supply sags to 60 % at times."""
    rows = [[[0, 1, 0, 0], [1400, 0, -20, 0], [0, 0, -100, 10 * supply]] for supply in (1, 0.6)]
    options = {"noise": np.diag([0, 1e-4, 1e-3]), "initial_box": [1e-3, 1e-2, 1e-2]}
    return sampled(rows, 1000, [1e6, 0, 1], 0.01, faults(0.002, 0.02), **options)


def suspension() -> JumpSystem:
    """A quarter car with an active strut, in newtons. A rough road shakes it five times as hard.

    The state is the strut's travel, the body's speed, the tyre's deflection and the wheel's speed.
    """
    body, wheel, spring, tyre = 300, 40, 16e3, 160e3
    rows = []
    for damper in (1000, 400):
        strut = np.array([-spring, -damper, 0, damper, 1])
        tread = np.array([0, 0, -tyre, 0, 0])
        rows.append([[0, 1, 0, -1, 0], strut / body, [0, 0, 0, 1, 0], (tread - strut) / wheel])
    road = np.multiply.outer([2e-4, 1e-3], [[0], [0], [1], [0]])
    options = {"noise": road, "initial_box": 0.001, "initial_mode": [1, 0], "gamma": 0.995}
    return sampled(rows, 200, [100, 100, 1000, 0], 1e-6, faults(0.003, 0.01), **options)


def crane() -> JumpSystem:
    """A gantry crane's trolley and the barely damped swing of its load, on three ropes."""
    trolley, load = 1000, 500
    rows = [
        [
            [0, 1, 0, 0, 0],
            [0, -0.05, load * GRAVITY / trolley, 0, 1 / trolley],
            [0, 0, 0, 1, 0],
            [0, 0.05 / rope, -(1 + load / trolley) * GRAVITY / rope, -0.005, -1 / (trolley * rope)],
        ]
        for rope in (3, 6, 12)
    ]
    chain = [[0.998, 0.002, 0], [0.002, 0.996, 0.002], [0, 0.002, 0.998]]
    options = {"noise": np.diag([0, 0.002, 0, 0.002]), "initial_box": [1, 0.1, 0.05, 0.02]}
    return sampled(rows, 20, [1, 0, 100, 0], 1e-6, chain, **options)


def ship() -> JumpSystem:
    """Nomoto's model of a ship's heading, in degrees. In shallow water it turns unstable."""
    rows = [
        [[0, 1, 0, 0], [0, -1 / lag, gain / lag, 0], [0, 0, -1 / 3, 1 / 3]]
        for gain, lag in ((0.1, 40), (-0.08, -120))
    ]
    options = {"noise": np.diag([0, 0.01, 0]), "initial_box": [5, 0.1, 1], "initial_mode": [1, 0]}
    return sampled(rows, 2, [1, 0, 0], 0.1, faults(0.0005, 0.004), **options)


def converter() -> JumpSystem:
    """A buck converter's current and voltage, under its duty cycle. Its load comes and goes."""
    supply, L, C = 48, 200e-6, 1000e-6
    rows = [[[-0.02 / L, -1 / L, supply / L], [1 / C, -1 / (load * C), 0]] for load in (2, 100)]
    options = {"noise": np.diag([0.05, 0.01]), "initial_box": [2, 1], "gamma": 0.9995}
    return sampled(rows, 100e3, [0.01, 1], 500, faults(0.0005, 0.002), **options)


def building() -> JumpSystem:
    """Two rooms and their slab, heated in watts once a minute. A window is opened now and then."""
    air, slab = 2e6, 4e7
    rows = [
        [
            np.array([-400 - window, 100, 250, 1, 0]) / air,
            np.array([100, -400, 250, 0, 1]) / air,
            np.array([250, 250, -500, 0, 0]) / slab,
        ]
        for window in (0, 800)
    ]
    options = {"noise": np.diag([0.05, 0.05, 0.005]), "initial_box": 1.0, "initial_mode": [1, 0]}
    return sampled(rows, 1 / 60, [1, 1, 0], 1e-7 * np.eye(2), faults(0.002, 0.05), **options)


def driveline() -> JumpSystem:
    """A motor and its load on a soft shaft, with no noise or discount. The load may drop off."""
    motor, stiffness, friction = 0.01, 50, 0.002
    rows = [
        [
            [0, 1, -1, 0],
            np.array([-stiffness, -friction, 0, 1]) / motor,
            np.array([stiffness, 0, -friction, 0]) / load,
        ]
        for load in (0.05, 0.01)
    ]
    options = {"initial_box": [0.02, 5, 5], "initial_mode": [1, 0], "gamma": 1.0}
    return sampled(rows, 1000, [100, 0, 1], 1, faults(0.002, 0), **options)


def reactor() -> JumpSystem:
    """A stirred tank's concentration (mol/l) and temperature, under its coolant's, in minutes.

    It never returns to its stable warm-up, mode 0. It then runs unstable, at times with a fouled
    jacket.
    """
    rows = [
        [[-1 - rate, -0.036 * rate, 0], [209 * rate, 7.5 * rate - 1 - jacket, jacket]]
        for rate, jacket in ((0.2, 2.1), (1, 2.1), (1, 1.4))
    ]
    chain = [[0.98, 0.02, 0], [0, 0.999, 0.001], [0, 0.01, 0.99]]
    options = {"noise": np.diag([5e-4, 0.05]), "initial_box": [0.01, 1], "initial_mode": [1, 0, 0]}
    return sampled(rows, 120, [1000, 1], 0.1, chain, **options)


PLANTS: dict[str, Callable[[], JumpSystem]] = {
    plant.__name__: plant
    for plant in (
        *(oven, grid, quadrotor, roll, satellite, pendulum, cartpole, vtol, outage),
        *(tanks, maglev, suspension, crane, ship, converter, building, driveline, reactor),
    )
}

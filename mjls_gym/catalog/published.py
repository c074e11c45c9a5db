"""Systems whose numbers come from the literature."""

from __future__ import annotations

import numpy as np

from mjls_gym.system import JumpSystem


def small() -> JumpSystem:
    """Jansch-Porto, Hu and Dullerud, L4DC 2020 (arXiv:2006.03116), the small example."""
    return JumpSystem(
        A=[
            [[0.4, 0.6, -0.1], [-0.4, -0.6, 0.3], [0.0, 0.0, 1.0]],
            [[0.9, 0.5, -0.1], [0.0, 1.0, 0.0], [-0.1, 0.5, -0.4]],
        ],
        B=[[[1.0], [1.0], [0.0]], [[1.0], [0.0], [1.0]]],
        Q=[np.eye(3), 2 * np.eye(3)],
        R=[[[1.0]], [[2.0]]],
        transition=[[0.7, 0.3], [0.4, 0.6]],
    )


def structured() -> JumpSystem:
    """The same paper's structured example: the controller may use the first state only."""
    return JumpSystem(
        A=[[[-0.4, 1.0], [0.0, 0.9]], [[0.0, 1.0], [-0.4, 0.9]]],
        B=[[1.0, 0.5], [0.0, 2.0]],
        Q=np.diag([10.0, 20.0]),
        R=np.eye(2),
        transition=[[0.8, 0.2], [0.3, 0.7]],
        gain_mask=[[1, 0], [1, 0]],
    )


def samuelson() -> JumpSystem:
    """Abou-Kandil, Freiling and Jank, Automatica 31(5), 1995, section 4."""
    return JumpSystem(
        A=[[[0.0, 1.0], [-2.5, 3.2]], [[0.0, 1.0], [-4.3, 4.5]], [[0.0, 1.0], [5.3, -5.2]]],
        B=[[0.0], [1.0]],
        Q=[[[3.6, -3.8], [-3.8, 4.87]], [[10.0, -3.0], [-3.0, 8.0]], [[5.0, -4.5], [-4.5, 4.5]]],
        R=[[[2.6]], [[1.165]], [[1.111]]],
        transition=[[0.67, 0.17, 0.16], [0.3, 0.47, 0.23], [0.26, 0.1, 0.64]],
    )


def solar() -> JumpSystem:
    """A solar thermal receiver, with the numbers of github.com/rafaelbeirigo/mjlstd."""
    return JumpSystem(
        A=[[[0.8353]], [[0.9646]]],
        B=[[[0.0915]], [[0.0982]]],
        Q=0.0355,
        R=1.0,
        transition=[[0.9767, 0.0233], [0.0435, 0.9565]],
    )


def dc_motor() -> JumpSystem:
    """Oliveira, Vargas, do Val and Peres, IEEE Trans. Control Syst. Technol. 22(5), 2014."""
    return JumpSystem(
        A=[
            [[-0.4799, 5.1546, 0.0], [-3.8162, 14.4723, 0.0], [0.1399, 0.0, -0.9255]],
            [[-1.6026, 9.1632, 0.0], [-0.5918, 3.0317, 0.0], [0.074, 0.0, -0.4338]],
            [[0.6346, 0.9178, 0.0], [-0.5056, 2.4811, 0.0], [0.3865, 0.0, 0.0982]],
        ],
        B=[[[5.8705], [15.501], [0.0]], [[10.2851], [2.2282], [0.0]], [[0.7874], [1.5302], [0.0]]],
        Q=np.diag([1.0, 2.25, 6.25]),
        R=0.25,
        transition=[[0.95, 0.05, 0.0], [0.36, 0.6, 0.04], [0.1, 0.1, 0.8]],
        noise=0.1,
        initial_mode=[1, 0, 0],
    )

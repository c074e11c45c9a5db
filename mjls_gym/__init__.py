"""Markov jump linear systems: the problem, its exact optimum, and Gymnasium environments."""

from mjls_gym.files import load_system, save_system
from mjls_gym.statespace import from_state_space
from mjls_gym.system import JumpSystem

__all__ = ["JumpSystem", "from_state_space", "load_system", "save_system"]

"""Markov jump linear systems: the problem, its exact optimum, and Gymnasium environments."""

from mjls_gym.system import JumpSystem

__all__ = ["JumpSystem"]

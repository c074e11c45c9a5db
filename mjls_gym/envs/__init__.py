"""The Gymnasium environments, single and vector, with their wrapper and rendering."""

from mjls_gym.envs.single import JumpEnv
from mjls_gym.envs.vector import JumpVectorEnv

__all__ = ["JumpEnv", "JumpVectorEnv"]

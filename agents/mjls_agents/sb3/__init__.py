"""The bridge to Stable-Baselines3. It needs the "sb3" extra."""

from mjls_gym.extras import require

require("sb3", "mjls_agents.sb3")

from mjls_agents.sb3.callback import GapCallback  # noqa: E402
from mjls_agents.sb3.policy import ModeLinearPolicy  # noqa: E402
from mjls_agents.sb3.vec_env import JumpVecEnv  # noqa: E402
from mjls_gym.controllers.sb3 import ModelPolicy  # noqa: E402

__all__ = ["GapCallback", "JumpVecEnv", "ModeLinearPolicy", "ModelPolicy"]

"""The paper's policy, u ~ N(−K[mode] x, σ²), for SB3's on-policy algorithms."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from mjls_gym.arrays import Array


class ModeLinearPolicy(MultiInputActorCriticPolicy):
    """One gain matrix for each reported mode, starting from zero: `PPO(ModeLinearPolicy, env)`.

    It serves PPO, A2C and TRPO, on the Dict observation. Only the mean action differs from SB3's
    "MultiInputPolicy": the critic, the learned σ and the `policy_kwargs` for them are the same.

    Args:
        observation_space: The Dict of "mode" and "x". SB3 passes it, as it does the rest.
        *arguments: The action space and the schedule of the learning rate.
        **settings: The model's `policy_kwargs`.

    Raises:
        ValueError: For another observation layout, or a setting that would make it nonlinear.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from mjls_agents.sb3 import ModeLinearPolicy
        >>> PPO(ModeLinearPolicy, gym.make("MJLS-small-v0")).policy.gains.shape
        (2, 1, 3)
    """

    def __init__(self, observation_space: spaces.Dict, *arguments: Any, **settings: Any) -> None:
        parts = getattr(observation_space, "spaces", {})
        if set(parts) != {"mode", "x"} or not isinstance(parts["mode"], spaces.Discrete):
            raise ValueError(
                f'ModeLinearPolicy needs observations {{"mode", "x"}}, got {observation_space}. '
                'Make the environment with observation="dict" and history=0, the defaults.'
            )
        extractor = settings.get("features_extractor_class", CombinedExtractor)
        if settings.get("use_sde") or extractor is not CombinedExtractor:
            raise ValueError(
                "ModeLinearPolicy is linear in x, with white noise: leave out use_sde and "
                "features_extractor_class."
            )
        self._n_modes = int(parts["mode"].n)
        # The extractor follows the order of the keys: this makes it [one-hot(mode), x].
        ordered = spaces.Dict([(key, parts[key]) for key in ("mode", "x")])
        super().__init__(ordered, *arguments, **settings)

    @property
    def gains(self) -> Array:
        """K, (modes, inputs, states). It acts on x as the policy sees it, after any wrappers."""
        weight = self.action_net.state_dict()["weight"].cpu().numpy()
        gains: Array = -weight.reshape(len(weight), self._n_modes, -1).astype(np.float64)
        return gains.swapaxes(0, 1).copy()

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        self.mlp_extractor.policy_net = nn.Sequential(_ModeFeatures(self._n_modes))
        self.mlp_extractor.latent_dim_pi = self._n_modes * (self.features_dim - self._n_modes)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Linear(self.mlp_extractor.latent_dim_pi, len(self.log_std), bias=False)
        nn.init.zeros_(self.action_net.weight)
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)


class _ModeFeatures(nn.Module):
    """[one-hot(mode), x] to one-hot(mode) ⊗ x."""

    def __init__(self, modes: int) -> None:
        super().__init__()
        self.n_modes = modes

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        return (flat[:, : self.n_modes, None] * flat[:, None, self.n_modes :]).flatten(1)

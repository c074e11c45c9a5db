"""The settings of the policy gradient learners."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mjls_agents.policy_gradient.advantages import ADVANTAGES
from mjls_gym.arrays import count, positive

UNSTABLE_START_ADVICE = (
    "pass stabilising initial_gains, or use CertaintyEquivalence, which needs none"
)


@dataclass(frozen=True)
class Settings:
    """Checked settings, as `NPG` documents them. None leaves the choice to the learner."""

    batch_size: int | None = None
    horizon: int | None = None
    step_size: float | None = None
    sigma: float | None = None
    sigma_decay: float | None = None
    sigma_step_size: float | None = None
    advantage: str | None = None
    dtype: str = "float64"

    def __post_init__(self) -> None:
        checks: dict[str, Any] = {
            "batch_size": count,
            "horizon": count,
            "step_size": positive,
            "sigma": positive,
            "sigma_decay": lambda name, value: positive(name, value, most=1.0),
            "sigma_step_size": positive,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        if self.advantage is not None and self.advantage not in ADVANTAGES:
            raise ValueError(
                f"advantage must be one of {', '.join(ADVANTAGES)}, got {self.advantage!r}."
            )
        if self.dtype not in ("float64", "float32", np.float64, np.float32):
            raise ValueError(f'dtype must be "float64" or "float32", got {self.dtype!r}.')
        object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
        if self.sigma_step_size is not None and self.sigma_decay is not None:
            raise ValueError("Give sigma_decay, a schedule for σ, or sigma_step_size, not both.")
        if self.sigma_step_size is not None and self.step_size is None:
            raise ValueError("sigma_step_size is part of the paper's update: give step_size too.")

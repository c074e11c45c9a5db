"""Projected policy gradient, for gains with a structure."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.policy_gradient.actor_critic.update import Adaptive
from mjls_agents.policy_gradient.actor_critic.batch import enough_visits
from mjls_agents.policy_gradient.npg import NPG
from mjls_agents.policy_gradient.paper import Estimate
from mjls_gym.structure import Structure
from mjls_agents.sampling import Env
from mjls_gym.arrays import Array
from mjls_gym.system import as_mask


class ProjectedPG(NPG, kind="ProjectedPG"):
    """Policy gradient over gains that obey a mask, or are the same in every mode, or both.

    With `step_size` it is the paper's plain projected gradient, which tends to the gains that are
    best *while exploring*. Without, it weights the gradient by the states of episodes without
    exploration, and so tends to a local optimum of the true cost.

    Args:
        mask: (modes, inputs, states) or one matrix, true where a gain is free; the others stay
            exactly zero. By default the environment's `gain_mask`, if it has one.
        shared: One gain for all modes, for a controller that cannot see the mode. An entry is
            then free only if the mask frees it in every mode.
        initial_gains: They are projected on the structure.

    The other settings are those of `NPG`.
    """

    def __init__(
        self,
        env: Env,
        *,
        mask: ArrayLike | None = None,
        shared: bool = False,
        gamma: float | None = None,
        initial_gains: ArrayLike | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
        horizon: int | None = None,
        step_size: float | None = None,
        sigma: float | None = None,
        sigma_decay: float | None = None,
        sigma_step_size: float | None = None,
        advantage: str | None = None,
        dtype: str = "float64",
    ) -> None:
        super().__init__(
            env, gamma=gamma, initial_gains=initial_gains, seed=seed, batch_size=batch_size,
            horizon=horizon, step_size=step_size, sigma=sigma, sigma_decay=sigma_decay,
            sigma_step_size=sigma_step_size, advantage=advantage, dtype=dtype,
        )  # fmt: skip
        if not isinstance(shared, bool | np.bool_):
            raise ValueError(f"shared must be True or False, got {shared!r}.")
        spaces = self._sampler.spaces
        mask = spaces.gain_mask if mask is None else mask
        free = as_mask(
            "mask", np.ones(self.gains.shape) if mask is None else mask, spaces.gains_shape
        )
        if shared:
            free[:] = free.all(axis=0)
        self._structure = Structure(free, bool(shared))
        self._adaptive = Adaptive(self._sampler, self._given, self._structure)
        self.gains = self._structure.project(self.gains)

    @property
    def mask(self) -> Array:
        """(modes, inputs, states), true where a gain is free."""
        return self._structure.mask.copy()

    @property
    def shared(self) -> bool:
        """Whether all modes have one gain."""
        return self._structure.shared

    def _direction(self, found: Estimate) -> Array:
        """∇C in the free gains, from the modes that were visited enough."""
        visited = found.visits >= enough_visits(self.gains.shape[2])
        return self._structure.pooled(found.gradient * visited[:, None, None])

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"mask": self.mask, "shared": self.shared}

"""Gymnasium specs that can be written as JSON whatever the keywords of `gym.make` were."""

from __future__ import annotations

import json
import os
from dataclasses import fields, replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mjls_gym.system import JumpSystem


class JumpSpec(EnvSpec):
    """An `EnvSpec` whose `to_json` also takes systems, arrays, paths and autoreset modes."""

    @classmethod
    def of(cls, spec: EnvSpec) -> JumpSpec:
        return cls(**{part.name: getattr(spec, part.name) for part in fields(spec) if part.init})

    def to_json(self) -> str:
        keywords = json.loads(json.dumps(self.kwargs, default=_as_json))
        return EnvSpec.to_json(replace(self, kwargs=keywords))

    def __eq__(self, other: object) -> bool:
        # `EnvSpec` would count the class as a difference.
        return isinstance(other, EnvSpec) and vars(self) == vars(other)


def _as_json(value: object) -> Any:
    if isinstance(value, JumpSystem):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    raise TypeError(f"A spec with the keyword value {value!r:.60} cannot be written as JSON.")

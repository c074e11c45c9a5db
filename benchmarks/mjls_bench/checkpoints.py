"""Scoring a policy at common step counts without disturbing its training."""

from __future__ import annotations

import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from mjls_bench.clock import Clock


def checkpoint_steps(budget: int) -> list[int]:
    """100, 200, 500, 1000, 2000, ... and `budget` itself."""
    grid = (digit * 10**power for power in range(2, len(str(budget))) for digit in (1, 2, 5))
    return [*(steps for steps in grid if steps < budget), budget]


class BudgetSpent(BaseException):
    """Ends an agent's `learn`. It is no `Exception`, so that the agent does not catch it."""


class Curve:
    """The gap at each checkpoint: that of the last policy which used no more steps than that."""

    def __init__(self, budget: int, score: Callable[[Any, bool], float]) -> None:
        """`score(policy, final)` gives a gap."""
        self.clock = Clock()
        self.points: list[dict[str, Any]] = []
        self._due = checkpoint_steps(budget)
        self._score = score
        self._scored: tuple[object, float] | None = None
        self._held: tuple[Any, object, dict[str, Any]] | None = None

    def hold(self, policy: Any, steps: int, version: object = None) -> None:
        """`policy` has used `steps` steps. It is scored once for each `version` that is given."""
        self._held = policy, version, {"steps_used": steps, **self.clock.read()}

    def is_due(self, steps: float) -> bool:
        """Whether using this many steps passes a checkpoint."""
        return bool(self._due) and steps > self._due[0]

    def pass_to(self, steps: float) -> None:
        """Score the held policy at each checkpoint below `steps`."""
        assert self._held is not None
        policy, version, spent = self._held
        while self.is_due(steps):
            final = len(self._due) == 1
            if final or version is None or self._scored is None or self._scored[0] != version:
                with self.clock.paused(), _keeping_random_state():
                    self._scored = version, self._score(policy, final)
            gap = self._scored[1]
            # JSON has no infinity.
            point = {"steps": self._due.pop(0), "gap_percent": gap if math.isfinite(gap) else None}
            self.points.append(point | spent)

    def abandon(self, steps: int) -> None:
        """Learning has stopped with an error: the remaining checkpoints have an infinite gap."""
        spent = {"gap_percent": None, "steps_used": steps, **self.clock.read()}
        self.points += [{"steps": due} | spent for due in self._due]
        self._due = []

    @property
    def complete(self) -> bool:
        return not self._due


class Meter:
    """Counts the steps that an agent takes, scores it on the way, and stops it at the budget.

    `current` gives the policy and its version, as `Curve.hold` takes them.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.steps = 0
        self.current: Callable[[], tuple[Any, object]] | None = None

    def spend(self, steps: int) -> None:
        """Call before `steps` more steps are taken."""
        if self.current is None:
            raise RuntimeError("The factory stepped the environment. Leave that to `learn`.")
        if self.curve.is_due(self.steps + steps):
            self.score_up_to(self.steps + steps)
        if self.curve.complete:
            raise BudgetSpent
        self.steps += steps

    def score_up_to(self, steps: float) -> None:
        assert self.current is not None
        policy, version = self.current()
        self.curve.hold(policy, self.steps, version)
        self.curve.pass_to(steps)

    def __deepcopy__(self, memo: object) -> Meter:
        # Copies of an environment share its budget.
        return self


class MeteredEnv(gym.Wrapper[Any, Any, Any, Any]):
    effect_on_policy = "none"

    def __init__(self, env: gym.Env[Any, Any], meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def step(self, action: Any) -> Any:
        self._meter.spend(1)
        return self.env.step(action)


def seed_globally(seed: int) -> None:
    """Seed the generators that an agent may use without being asked to."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


@contextmanager
def _keeping_random_state() -> Iterator[None]:
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        yield

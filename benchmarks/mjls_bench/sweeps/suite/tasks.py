"""Version 1 of the suite. It is frozen: other tasks, budgets or episodes would be version 2."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mjls_bench.sweeps.problems import OpenProblem, open_problem

VERSION = 1
# The quick form has the same tasks, with this budget on each.
QUICK_STEPS = 50_000
# Published results have the seeds from 0 to SEEDS − 1. The quick form by default runs fewer.
SEEDS, QUICK_SEEDS = 5, 2
# A policy whose gap is sampled is scored on this many episodes, other ones for each seed. More
# would take longer than training, so only tasks on which rare episodes decide the cost get more.
_USUAL_EPISODES, _MANY_EPISODES = 200, 1000


@dataclass(frozen=True)
class SuiteTask:
    """An id or a system file with keywords of `gym.make`, and the budget of the full form."""

    env: str | Path
    steps: int
    settings: dict[str, Any] = field(default_factory=dict)
    episodes: int = _USUAL_EPISODES

    def budget(self, quick: bool) -> int:
        return QUICK_STEPS if quick else self.steps

    def open(self, **keywords: Any) -> OpenProblem:
        return open_problem(self.env, **(self.settings | keywords))


# Tuned PPO needs about 500,000 steps for the basic task. Larger, unstable or slower ones get twice
# as many.
TASKS = {
    "basic": SuiteTask("MJLS-small-v0", 500_000),
    "noise": SuiteTask("MJLS-small-v0", 500_000, {"noise": 0.1}),
    "size": SuiteTask(
        "MJLS-random-v0",
        1_000_000,
        {"modes": 8, "states": 16, "inputs": 4, "system_seed": 0, "spectral_radius": 0.95},
    ),
    "unstable": SuiteTask("MJLS-packetloss-v0", 1_000_000, episodes=_MANY_EPISODES),
    "slow": SuiteTask("MJLS-oven-v0", 1_000_000),
    "rare": SuiteTask(
        Path(__file__).with_name("rare-mode.toml"), 500_000, {"action_limit": 3.0}, _MANY_EPISODES
    ),
    "mask": SuiteTask("MJLS-structured-v0", 500_000),
    "delayed": SuiteTask("MJLS-delayed-v0", 500_000),
    "hidden": SuiteTask("MJLS-reversal-v0", 500_000),
    "outputs": SuiteTask("MJLS-sensorloss-v0", 500_000),
}

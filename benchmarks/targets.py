"""Measure every learner against its target: `python benchmarks/targets.py [WORD ...]`.

Each figure is the median exact gap over seeds, from zero gains and with default settings. Words
select the rows whose learner or system has them all, and a word after "not" leaves rows out:
`not large` takes about three minutes. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import math
import statistics
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

import mjls_agents
import mjls_gym


@dataclass(frozen=True)
class Target:
    """`most` is a gap in percent, or for `ProjectedPG` a cost."""

    learner: str
    system: str
    steps: int
    most: float
    keywords: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return " ".join([self.system, *(f"{key}={value}" for key, value in self.keywords.items())])

    def measure(self, seed: int) -> float:
        # Each seed of a random row is another system too.
        keywords = dict(self.keywords)
        if self.system == "random":
            keywords["system_seed"] = 1000 + seed
        env: Any = gym.make(f"MJLS-{self.system}-v0", **keywords)
        try:
            agent = getattr(mjls_agents, self.learner)(env, seed=seed).learn(self.steps)
        except mjls_agents.LearningError:
            return math.inf
        result = mjls_gym.evaluate(env.unwrapped.system, agent)
        return result.cost if self.learner == "ProjectedPG" else result.gap_percent


TARGETS = [
    Target("NPG", "small", 100_000, 0.1),
    Target("NPG", "solar", 1_000_000, 0.1),
    Target("NPG", "structured", 1_000_000, 1),
    Target("NPG", "small", 1_000_000, 1, {"noise": 0.1}),
    Target("NPG", "random", 1_000_000, 1, {"modes": 4, "states": 4, "inputs": 2}),
    Target("NPG", "random", 1_000_000, 1, {"modes": 10, "states": 10, "inputs": 3}),
    # The paper's method after ten times the steps: `mjls reproduce large --full`, N = 25,000.
    Target("NPG", "large", 125_000_000, 2.81),
    Target("LSPI", "small", 10_000, 0.1),
    Target("LSPI", "small", 100_000, 0.01),
    Target("CertaintyEquivalence", "small", 1_000, 0.02),
    Target("CertaintyEquivalence", "large", 50_000, 0.02),
    Target("CertaintyEquivalence", "samuelson", 10_000, 0.1),
    Target("CertaintyEquivalence", "dcmotor", 10_000, 0.1),
    Target("ProjectedPG", "structured", 2_000_000, 5.75),
]


def main(words: list[str]) -> int:
    split = words.index("not") if "not" in words else len(words)
    wanted, unwanted = set(words[:split]), set(words[split + 1 :])
    rows = [t for t in TARGETS if wanted <= {t.learner, t.system}]
    rows = [t for t in rows if not unwanted & {t.learner, t.system}]
    if not rows:
        sys.exit(f"No row matches {' '.join(words)!r}. Name a learner or a system: NPG, small.")
    print("| learner | system | steps | target | median | worst | CPU seconds a run | met |")
    print("|---" * 8 + "|")
    missed = False
    for target in rows:
        seeds, start = range(3 if target.system == "large" else 10), time.process_time()
        values = [target.measure(seed) for seed in seeds]
        seconds, median = (time.process_time() - start) / len(seeds), statistics.median(values)
        missed |= median > target.most
        form = "cost {:.5g}" if target.learner == "ProjectedPG" else "{:.2g} %"
        cells = [target.learner, target.name, f"{target.steps:,}"]
        cells += [form.format(value) for value in (target.most, median, max(values))]
        cells += [f"{seconds:.1f}", "yes" if median <= target.most else "NO"]
        print("|", " | ".join(cells), "|", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

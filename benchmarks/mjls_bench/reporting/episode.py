"""One episode for each of several controllers, on the same modes and noise, drawn side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mjls_bench.reporting.text import one_line
from mjls_gym import JumpSystem
from mjls_gym.arrays import Array
from mjls_gym.controllers import as_controller
from mjls_gym.envs.drawing import draw_trajectory
from mjls_gym.simulation.stepping import Stepper

# A panel whose signals reach this many times the least of its row gets a scale of its own.
_SAME_SCALE = 10


@dataclass(frozen=True)
class Episode:
    """`x` and `modes` have a row more than `actions`. It ends early where it diverged."""

    x: Array
    modes: Array
    actions: Array
    cost: float
    diverged: bool

    @property
    def outcome(self) -> str:
        if self.diverged:
            return f"diverged at step {len(self.actions)}"
        return f"cost {self.cost:.4g} in this episode"


def run_episode(
    system: JumpSystem, policy: Any, steps: int, seed: int, state_limit: float | None = None
) -> Episode:
    """`seed` fixes the start, the modes and the noise, whatever the policy."""
    rng, stepper = np.random.default_rng(seed), Stepper(system, 1, state_limit)
    stepper.start(rng)
    controller = as_controller(policy, system)
    controller.start(1)
    x, modes = [stepper.x[0].copy()], [stepper.modes[0]]
    actions, cost = [], 0.0
    for t in range(steps):
        actions.append(controller.act({"x": stepper.x.copy(), "mode": stepper.modes.copy()})[0])
        diverged = stepper.step(actions[-1][None], rng)
        cost -= system.gamma**t * stepper.rewards[0]
        x.append(stepper.x[0].copy())
        modes.append(stepper.modes[0])
        if diverged:
            break
    return Episode(np.array(x), np.array(modes), np.array(actions), cost, bool(diverged))


def episode_figure(episodes: Mapping[str, Episode], n_modes: int, title: str) -> Figure:
    """A column for each episode. Panels in a row share a scale, unless one would dwarf the rest."""
    figure = Figure(figsize=(1.4 + 3.4 * len(episodes), 5.2), dpi=130, layout="constrained")
    figure.suptitle(one_line(title), parse_math=False)
    grid = figure.subplots(2, len(episodes), squeeze=False)
    for column, (name, episode) in enumerate(episodes.items()):
        above, below = grid[:, column]
        last = column == len(episodes) - 1
        draw_trajectory(
            above, below, episode.x, episode.actions, episode.modes, n_modes=n_modes, legend=last
        )
        above.set_title(f"{name}\n{episode.outcome}", fontsize="medium")
    end = max(axes.get_xlim()[1] for axes in grid.flat)
    for row, field in zip(grid, ("x", "actions"), strict=True):
        reach = np.array([abs(getattr(episode, field)).max() for episode in episodes.values()])
        alike = reach <= _SAME_SCALE * min(reach[reach > 0], default=0)
        common = 1.08 * (reach[alike].max() or 1.0)
        for axes, shares in zip(row, alike, strict=True):
            axes.set_xlim(0, end)
            if shares:
                axes.set_ylim(-common, common)
            else:
                axes.set_ylabel(f"{axes.get_ylabel()} (its own scale)")
    return figure

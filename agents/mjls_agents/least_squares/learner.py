"""How the least-squares learners explore: batch sizes, episode lengths and noise."""

from __future__ import annotations

import itertools
import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.gain_learner import GainLearner
from mjls_agents.identification.transitions import Transitions, from_episodes
from mjls_agents.learner import listed
from mjls_agents.sampling import Env, Episodes, Sampler
from mjls_agents.storage import checked_saved_array
from mjls_gym.arrays import Array, count, positive

# Batches end on these step counts, times a power of ten, so that round budgets are used up.
_MILESTONES = (100, 120, 150, 200, 250, 300, 400, 500, 600, 800)
# Batches cycle through these horizons, before and after the gains are stable. Short episodes see
# the start often, and long ones reach the modes that take time to appear.
_HORIZONS = {False: (5, 20, 20), True: (5, 100, 20)}
# These attributes are saved under their names, without the underscore.
_SAVED = ("sigma", "jumps", "start_modes", "start_products")


class LeastSquaresLearner(GainLearner):
    """Each iteration samples a batch, adds it to sums over all batches, and fits those anew."""

    def __init__(
        self,
        env: Env | Sampler,
        *,
        gamma: float | None = None,
        initial_gains: ArrayLike | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
        horizon: int | None = None,
        sigma: float | None = None,
    ) -> None:
        super().__init__(env, gamma=gamma, initial_gains=initial_gains, seed=seed)
        self._batch_size = None if batch_size is None else count("batch_size", batch_size)
        self._horizon = None if horizon is None else count("horizon", horizon)
        self._given_sigma = None if sigma is None else positive("sigma", sigma)
        n, k, d = self.gains.shape
        scale = self._sampler.spaces.action_scale
        self._sigma: Array = np.ones(k) * (self._given_sigma or scale / 4)
        self._stable = False  # Whether the data show that `gains` stabilise.
        self._learned = np.zeros(n, bool)
        self._jumps = np.zeros((n, n))
        self._start_modes, self._start_products = np.zeros(n), np.zeros((d, d))
        self._create_sums()

    @property
    def unlearned_modes(self) -> list[int]:
        """The modes with too few samples so far. They keep their gains."""
        return [int(mode) for mode in np.flatnonzero(~self._learned)]

    @abstractmethod
    def _create_sums(self) -> None:
        """Set up the empty regressions."""

    @abstractmethod
    def _unknowns(self) -> int:
        """How many numbers the samples must determine."""

    @abstractmethod
    def _add(self, steps: Transitions) -> None:
        """Add a block of steps to the sums."""

    @abstractmethod
    def _fit(self) -> dict[str, Any]:
        """Update `gains`, `_stable` and `_learned` from the sums; return the `history` entry."""

    def _sampling_gains(self) -> Array:
        return self.gains

    def _exploration(self) -> Array:
        return self._sigma

    def _plan(self) -> tuple[int, int]:
        """The episodes and horizon of the next batch.

        It ends on the first milestone that adds a tenth to the data, and at least 100 steps, and
        that gives half as many samples again as there are unknowns.
        """
        usual = _HORIZONS[self._stable][len(self.history) % 3]
        horizon = self._sampler.horizon(self._horizon or usual)
        if self._batch_size:
            return self._batch_size, horizon
        so_far = self.num_timesteps
        least = max(1.1 * so_far, so_far + 100, 1.5 * self._unknowns())
        ends = (step * 10**power for power in itertools.count() for step in _MILESTONES)
        steps = next(end for end in ends if end >= least) - so_far
        width = self._sampler.width
        if self._horizon is None:
            horizon = min(horizon, max(steps // max(width, 4), 2))
        return max(steps // horizon // width, 1) * width, horizon

    def _next_steps(self) -> int:
        return self._sampler.steps(*self._plan())

    def _iterate(self) -> dict[str, Any]:
        episodes, horizon = self._plan()
        sigma, diverged, diverged_at_once = self._sigma, 0, 0
        chunks = self._sampler.map(
            _summarise, self._sampling_gains(), sigma, episodes=episodes, horizon=horizon,
            rng=self._rng,
        )  # fmt: skip
        for steps, (x, modes), diverged_lengths, taken in chunks:
            self.num_timesteps += taken
            self._start_products += x.T @ x
            self._start_modes += np.bincount(modes, minlength=len(self.gains))
            self._absorb(steps)
            diverged += len(diverged_lengths)
            diverged_at_once += int((diverged_lengths == 0).sum())
        entry = self._fit()
        if diverged_at_once > episodes / 2 and self._given_sigma is None:
            self._sigma = sigma / 100  # The noise alone throws the state past its limit.
        return {"sigma": float(sigma.mean()), "diverged": diverged, "stable": self._stable} | entry

    def _absorb(self, steps: Transitions) -> None:
        np.add.at(self._jumps, (steps.modes, steps.next_modes), 1)
        for block in steps.blocks():
            self._add(block)

    def _start_moment(self) -> Array:
        return np.asarray(self._start_products / max(self._start_modes.sum(), 1))

    def _tune_sigma(self, P: Array, H: Array, noise: Array) -> None:
        """Make a step's exploration cost about ten typical starts, whatever the units.

        P is a typical value matrix, H the typical diagonal of the curvature in the input, and
        `noise` the covariance of the process noise. Early fits are poor, so σ changes at most
        tenfold in an iteration.
        """
        exploration_cost = 10 * (P * (self._start_moment() + 10 * noise)).sum()
        if self._given_sigma is None and exploration_cost > 0 and (H > 0).all():
            wanted = np.sqrt(exploration_cost / (len(H) * H))
            self._sigma = wanted.clip(self._sigma / 10, self._sigma * 10)

    def _warn_of_unlearned_modes(self) -> None:
        if self.unlearned_modes:
            warnings.warn(
                f"Modes {listed(self.unlearned_modes)} have too few samples to learn from. They "
                "keep their gains, and nothing is known of their stability. Give more steps.",
                stacklevel=4,
            )

    def _settings(self) -> dict[str, Any]:
        settings = {"batch_size": self._batch_size, "horizon": self._horizon}
        return settings | {"sigma": self._given_sigma}

    def _state(self) -> dict[str, Any]:
        state = {name: getattr(self, f"_{name}") for name in _SAVED}
        return state | {"stable": self._stable, "learned": self._learned}

    def _restore(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, f"_{name}", checked_saved_array(getattr(self, f"_{name}"), name, state))
        self._stable = bool(state["stable"])
        self._learned = checked_saved_array(self._learned, "learned", state).astype(bool)


def _summarise(episodes: Episodes) -> tuple[Transitions, tuple[Array, Array], Array, int]:
    """The steps, the starts, the lengths of the episodes that diverged, and the steps taken."""
    starts = episodes.states[0].copy(), episodes.modes[0].copy()
    return from_episodes(episodes), starts, episodes.lengths[episodes.diverged], episodes.steps

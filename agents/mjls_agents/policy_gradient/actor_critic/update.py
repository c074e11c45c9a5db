"""A natural actor-critic (Peters and Schaal, 2008) that needs no step size.

An iteration explores, fits a critic and the natural gradient 2L, and proposes a share of the step
H⁻¹L, which is the paper's largest safe step, 1 / 2‖H‖, taken in each direction of the input
separately. It keeps the step unless a trial shows it to be worse.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mjls_agents.gain_learner import GainLearner
from mjls_agents.learner import LearningError
from mjls_agents.policy_gradient.actor_critic.batch import Batch, ratio
from mjls_agents.policy_gradient.actor_critic.critic import (
    MARGIN,
    Critic,
    fit_critic,
    steps_for_full,
)
from mjls_agents.policy_gradient.actor_critic.natural_gradient import Advantage, fit_advantage
from mjls_agents.policy_gradient.actor_critic.trials import Trial
from mjls_agents.policy_gradient.actor_critic.tuning import (
    Plan,
    Tuning,
    next_horizon,
    next_margin,
    next_sigma,
    next_trial_horizon,
    plan,
)
from mjls_agents.policy_gradient.advantages import FROM_FIT, FROM_RETURNS, from_critic, from_returns
from mjls_agents.policy_gradient.settings import RECENT_ITERATIONS, UNSTABLE_START_ADVICE, Settings
from mjls_agents.sampling import Sampler
from mjls_gym.arrays import Array
from mjls_gym.structure import Structure

_AVERAGING = 0.2  # Steps of this share average out the noise of batches that grow as ours do.
# Gains that were plainly unstable count as stable after this many batches that show it.
_STABLE_BATCHES_NEEDED = 3.0


@dataclass(frozen=True)
class _Exploration:
    """What a batch gave. `jumps` includes all earlier batches; `starts` counts first modes."""

    fit: Advantage
    critic: Critic
    jumps: Array
    starts: Array
    margin: float
    steps: int

    @property
    def complete(self) -> bool:
        """Whether the critic is full in each mode that could take a step."""
        return bool(self.critic.full.any() and self.critic.full[self.fit.visits > 0].all())


class ActorCritic:
    """The update of `NPG`, or with a `structure` of `ProjectedPG`, when no step size is given."""

    def __init__(self, sampler: Sampler, given: Settings, structure: Structure | None) -> None:
        self._sampler, self._given, self._structure = sampler, given, structure
        self.tuning = Tuning.first(sampler.spaces, given)

    @property
    def sigma(self) -> Array:
        return self.tuning.sigma

    def state(self) -> dict[str, Any]:
        return asdict(self.tuning)

    def restore(self, state: dict[str, Any]) -> None:
        self.tuning = self.tuning.restored(state)

    def finish(self, agent: GainLearner) -> None:
        """Refuse gains that are unstable, or so newly stable that one noisy step could undo it."""
        unstable = (entry.get("discount", agent.gamma) < agent.gamma for entry in agent.history)
        at_first = sum(takewhile(bool, unstable))
        newly_stable = at_first > 1 and len(agent.history) - at_first < RECENT_ITERATIONS
        if self.tuning.doubted or newly_stable:
            raise LearningError(
                f"The start is unstable, as far as the data show, and {agent.num_timesteps:,} "
                "steps gave no gains shown to be stable. Learn for longer, "
                f"{UNSTABLE_START_ADVICE}."
            )

    def next_steps(self, agent: GainLearner) -> int:
        sizes, steps = self._plan(agent.num_timesteps), self._sampler.steps
        trial = steps(sizes.trial_episodes, sizes.trial_horizon)
        return steps(sizes.episodes, sizes.horizon) + 2 * trial

    def _plan(self, steps: int) -> Plan:
        return plan(self._sampler, self._given, self.tuning, steps, self._structure is not None)

    def iterate(self, agent: GainLearner, rng: np.random.Generator) -> dict[str, Any]:
        """Take one step, or none if it raises the cost, and return the entry for `history`."""
        given, tuning, gains, gamma = self._given, self.tuning, agent.gains, agent.gamma
        sizes = self._plan(agent.num_timesteps)
        found = self._explore(gains, gamma, sizes, rng)
        seed = rng.integers(2**63)

        def trial(gains: Array) -> Trial:
            episodes = self._sampler.collect(
                gains, 0.0, episodes=sizes.trial_episodes, horizon=sizes.trial_horizon,
                rng=np.random.default_rng(seed), dtype=given.dtype,
            )  # fmt: skip
            return Trial(episodes, found.critic)

        before = trial(gains)
        step, shares, trust = self._propose(found.fit, before, rng)
        doubt = self._stable_batches_needed(found, before, gamma)
        # A trial can miss an instability that rare episodes carry. The next critic sees it.
        undo = (doubt > tuning.doubt).any() and tuning.taken.any()
        if undo:
            step, shares, doubt = -tuning.last_step, tuning.taken, np.ones(len(gains))
        proposal = gains - shares[:, None, None] * step
        after = trial(proposal)
        # A small rise in cost is accepted when the batch grows, since the next estimate is more
        # accurate and corrects it. Under a fixed batch such rises would add up.
        worse = not undo and after.worse_than(before, lenient=not given.batch_size)
        kept = before if worse else after

        self.tuning = Tuning(
            sigma=self._next_sigma(found, before, len(agent.history)),
            jumps=found.jumps,
            last_step=step,
            taken=shares * (not (worse or doubt[found.critic.own].any() or doubt.all())),
            trust=np.where((worse or undo) & (shares > 0), np.maximum(shares / 3, 1e-3), trust),
            horizon=next_horizon(given, sizes, kept, found.starts, found.complete),
            trial_horizon=next_trial_horizon(sizes, kept),
            doubt=doubt,
            margin=found.margin,
        )
        agent.gains = gains if worse else proposal
        agent.num_timesteps += found.steps + before.episodes.steps + after.episodes.steps
        return {
            "cost": float(before.returns().mean()),
            "sigma": float(np.median(tuning.sigma)),
            "step_share": float(shares.max()),
            "taken_back": bool(worse or undo),
            "batch_size": sizes.episodes,
            "horizon": sizes.horizon,
            "discount": found.critic.discount,
            "critic": found.critic.describe(),
            "skipped_modes": np.flatnonzero(found.fit.visits == 0).tolist(),
        }

    def _explore(
        self, gains: Array, gamma: float, sizes: Plan, rng: np.random.Generator
    ) -> _Exploration:
        width, name = self._sampler.width, self._given.advantage
        rounds = -(-sizes.episodes // width)
        steps, jumps = 0, self.tuning.jumps
        for piece in range(sizes.pieces):
            episodes = self._sampler.collect(
                gains, self.tuning.sigma, episodes=(rounds + piece) // sizes.pieces * width,
                horizon=sizes.horizon, rng=rng, dtype=self._given.dtype,
            )  # fmt: skip
            batch = Batch(episodes, len(gains))
            steps, jumps = steps + episodes.steps, jumps + batch.jumps
            if piece == 0:
                critic = fit_critic(batch, gamma, jumps, self.tuning.margin)
                starts = np.bincount(episodes.modes[0], minlength=len(gains))
                fit = _natural_gradient(name, batch, critic, rng)
                margin = MARGIN
                if critic.discount < gamma:
                    margin = next_margin(self.tuning.margin, batch, fit)
            else:
                fit += _natural_gradient(name, batch, critic, rng)
        return _Exploration(fit, critic, jumps, starts, margin, steps)

    def _propose(
        self, fit: Advantage, before: Trial, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The full step, the share of it to take in each mode, and the new trust."""
        sigma, trust = self.tuning.sigma[:, :, None], self.tuning.trust
        curvature, time = _safe_curvature(fit.H), ratio(fit.visits, fit.visits.sum())
        H = curvature / sigma / sigma.swapaxes(1, 2)
        if self._structure is None:
            steps = sigma * np.linalg.solve(curvature, fit.L)
        else:
            steps = _structured_steps(self._structure, fit.L / sigma, H, fit.moments, before, rng)

        # steps[1:] are samples of the error. A step's size is the cost that it saves in a mode.
        weighed = H @ steps @ fit.moments
        sizes = np.einsum("emad,emad->em", weighed, steps)
        agreement = np.einsum("mad,mad->m", weighed[0], self.tuning.last_step)
        measures = np.array([sizes[0], sizes[1:].mean(axis=0), agreement])
        if self._structure is not None and self._structure.shared:
            measures[:] = (measures @ time)[:, None]
        whole, noise, agreement = measures

        # Steps that undo each other show overshoot, or noise that the fit cannot see.
        lowered = np.maximum(0.6 * trust, np.minimum(1.5 * trust, _AVERAGING))
        trust = np.where(agreement >= 0, np.minimum(1.5 * trust, 1.0), lowered)
        # Take the share that is signal, or else a small one whose noise costs little.
        bearable = 0.03 * before.step_cost()
        least = _AVERAGING * ratio(bearable, bearable + _AVERAGING * noise)
        shares = np.minimum(np.maximum(ratio(whole - noise, whole), least), trust)
        return steps[0], np.where(whole > 0, shares, 0.0), trust

    def _stable_batches_needed(self, found: _Exploration, trial: Trial, gamma: float) -> Array:
        critic, growth = found.critic, trial.growth(gamma)
        # A critic that fell back can mistake a passing rise for instability: the trial must agree.
        unstable = critic.discount < gamma and (found.complete or growth > 0.5)
        n, k, d = self._sampler.spaces.gains_shape
        if trial.episodes.diverged.any() or growth > (20 if found.complete else 3):
            return np.full(n, _STABLE_BATCHES_NEEDED)
        if unstable and found.fit.visits.any():
            if gamma * critic.radius > 1.5:
                return np.full(n, _STABLE_BATCHES_NEEDED)
            # The first batch is the noisiest, so any later one may overrule a narrow verdict.
            first, visits = not self.tuning.jumps.any(), found.fit.visits
            return np.maximum(self.tuning.doubt, visits == visits.max() if first else 1.0)
        shown = (critic.full | (not steps_for_full(n, d, k))) & (not unstable)
        return np.asarray(np.maximum(self.tuning.doubt - shown, 0))

    def _next_sigma(self, found: _Exploration, trial: Trial, iteration: int) -> Array:
        given, sigma = self._given, self.tuning.sigma
        decay = max((given.sigma_decay or 1.0) ** (iteration + 1), 1e-6)
        if given.sigma is not None:
            return np.full(sigma.shape, given.sigma * decay)
        if found.steps > 2 * (found.jumps - self.tuning.jumps).sum():
            # Most episodes passed the state limit in their first step, and left nothing to fit.
            return np.maximum(sigma / 1000, 1e-30)
        # An input that costs nothing and does nothing would otherwise be explored without bound.
        return np.clip(next_sigma(sigma, found.fit, trial, decay), 1e-30, 1e30)


def _natural_gradient(
    name: str | None, batch: Batch, critic: Critic, rng: np.random.Generator
) -> Advantage:
    episodes = batch.episodes
    if name in FROM_RETURNS:
        # The returns of the last steps are cut short, so only the first half is used.
        psi = from_returns(name, episodes.costs, critic.discount)
        early = replace(episodes, lengths=np.minimum(episodes.lengths, (len(psi) + 1) // 2))
        return fit_advantage(Batch(early, len(batch.rows)), psi, rng)
    fit = fit_advantage(batch, from_critic(name, batch, critic), rng)
    if name in FROM_FIT:
        # A fitted Ψ hides the error of its own fit.
        inner = fit_advantage(batch, from_critic(None, batch, critic), rng)
        fit.L[1:] += inner.L[1:]
        fit.H[1:] += inner.H[1:]
    return fit


def _structured_steps(
    structure: Structure,
    L: Array,
    H: Array,
    moments: Array,
    trial: Trial,
    rng: np.random.Generator,
) -> Array:
    """The step, then samples of its error, from those of L and from random halves of the trial.

    The best structured gains depend on χ, so it must be that of the gains alone, not exploring.
    """

    def step(slope: Array, episodes: Array) -> Array:
        chi = trial.chi(episodes) * moments.any(axis=(1, 2), keepdims=True)
        # A trace of the batch's own moments stands in where the trial never went.
        chi += 1e-3 * ratio(chi, moments).diagonal(0, 1, 2).mean() * moments
        return _best_step(structure, slope, H, chi)

    count = len(trial.episodes.lengths)
    whole = step(L[0], np.arange(count))
    errors = (step(L[0] + error, rng.permutation(count)[::2]) - whole for error in L[1:])
    return np.array([whole, *errors])


def _best_step(structure: Structure, L: Array, H: Array, chi: Array) -> Array:
    """The step D within the structure that minimises Σ tr(DᵀHDχ - 2 DᵀLχ) over the modes.

    That is the change in cost from K to K - D, were χ to stay as it is.
    """
    curvature = np.einsum("maa,mbb->mab", H, chi)
    scale = ratio(1.0, np.sqrt(structure.pooled(curvature)))

    def product(vector: Array) -> Array:
        step = scale * vector.reshape(L.shape)
        return np.asarray((scale * structure.pooled(H @ step @ chi)).ravel() + 1e-9 * vector)

    operator = LinearOperator((L.size, L.size), product, dtype=float)
    solution, _ = cg(operator, (scale * structure.pooled(L @ chi)).ravel(), rtol=1e-5, maxiter=50)
    return structure.project(scale * solution.reshape(L.shape))


def _safe_curvature(H: Array) -> Array:
    """The estimate, made positive definite and raised by the size of its error."""
    values, vectors = np.linalg.eigh(H[0])
    error = np.sqrt((np.linalg.eigvalsh(H[1:]) ** 2).max(axis=2).mean(axis=0))
    values = abs(values) + error[:, None] + 1e-9 * abs(values).max(axis=1, keepdims=True)
    values[values == 0] = 1.0
    return np.asarray(vectors * values[:, None, :] @ vectors.swapaxes(1, 2))

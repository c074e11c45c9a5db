"""A natural actor-critic (Peters and Schaal, 2008) whose critic remembers every step.

An iteration samples a batch and adds it to the critic. The actor then follows the critic's natural
gradient, with a line search on the critic's cost, until it gains nothing more.
"""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np

from mjls_agents.gain_learner import GainLearner
from mjls_agents.policy_gradient.actor_critic.base import (
    GROWTH,
    LEAST_STEPS,
    SHORTEST_HORIZON,
    ActorCritic,
    escape_time,
)
from mjls_agents.policy_gradient.actor_critic.batch import enough_visits
from mjls_agents.policy_gradient.actor_critic.critic import MARGIN
from mjls_agents.policy_gradient.actor_critic.replay_critic import (
    Bellman,
    Fit,
    ReplayCritic,
    Value,
)
from mjls_agents.policy_gradient.actor_critic.step import definite, full_step, saving
from mjls_agents.policy_gradient.actor_critic.verdict import RESAMPLINGS, Costs
from mjls_agents.policy_gradient.settings import Settings
from mjls_agents.quadratic import triangle_size
from mjls_agents.sampling import Sampler
from mjls_gym.arrays import Array
from mjls_gym.structure import Structure

# Batches take these kinds in turn. Short episodes see the start often. Long ones reach slow states
# and rare modes. Quiet ones are long and explore little, which shows the plant's own noise.
_KINDS = ("short", "long", "quiet", "long")
_QUIET_SIGMA = 0.03
# Exploring for one step costs as much as this many starts. That lifts its effect far above the
# noise, also on a slow plant, where one step changes little.
_EXPLORATION_PRICE = 10.0
# The actor takes at most this many steps for each batch, and halves each at most so many times.
_MOST_STEPS, _MOST_HALVINGS = 20, 6
# It stops once a step saves less than this share of the cost. Steps converge quadratically.
_CONVERGED = 1e-6
# The margin of the discount narrows by this factor, down to this least value.
_MARGIN_FACTOR, _LEAST_MARGIN = 5.0, 1e-7
# Nor does it narrow below this many standard errors of the radius, from so many resampled fits.
# The actor would otherwise spend huge gains on a slow state that only seems to be unstable.
_RADIUS_ERRORS, _RADIUS_RESAMPLINGS = 2.0, 5
# The fit's error may cost this many times its median, as one of 3.5 standard deviations does.
_WORST_LOSS = 27.0
# Gains are surely stable if their radius is this many standard errors below the limit.
_SURE_ERRORS = 3.0


class ReplayActorCritic(ActorCritic):
    """It needs no trials, since its critic can value gains that have never run."""

    def __init__(self, sampler: Sampler, given: Settings, structure: Structure | None) -> None:
        super().__init__(sampler, given, structure)
        self._forget()

    def _forget(self) -> None:
        self._critic = ReplayCritic(self._sampler.spaces, self._fit_check.delayed)

    def _plan(self, agent: GainLearner) -> tuple[int, int, Array]:
        """The episodes, the horizon and the σ of the next batch."""
        given, width, (n, k, d) = self._given, self._sampler.width, agent.gains.shape
        needed = n * max(enough_visits(d), 2 * triangle_size(d + k) + 12)
        steps = max(LEAST_STEPS, 3 * needed // 2, int(GROWTH * agent.num_timesteps))
        kind = _KINDS[len(agent.history) % len(_KINDS)]
        horizon = min(self._horizon, steps // max(given.batch_size or 2, width))
        horizon = SHORTEST_HORIZON if kind == "short" else max(horizon, SHORTEST_HORIZON)
        horizon = self._sampler.horizon(given.horizon or horizon)
        quiet = kind == "quiet" and given.sigma is None
        episodes = given.batch_size or max(steps // horizon // width, 1) * width
        return episodes, horizon, self.sigma * (_QUIET_SIGMA if quiet else 1.0)

    def next_steps(self, agent: GainLearner) -> int:
        return self._sampler.steps(*self._plan(agent)[:2])

    def _iterate(self, agent: GainLearner, rng: np.random.Generator) -> dict[str, Any]:
        episodes, horizon, sigma = self._plan(agent)
        for batch in self._explore(agent, sigma, episodes, horizon, rng):
            self._critic.add(batch)
        # Long episodes lengthen step by step, so that unstable gains are noticed on the way.
        self._horizon = min(max(self._horizon, 3 * horizon), escape_time(batch, self._critic.units))
        fit, *resampled = islice(self._critic.fits(rng), 1 + _RADIUS_RESAMPLINGS)
        before = fit.under(agent.gains)
        radius_error = np.std([other.under(agent.gains).radius for other in resampled], ddof=1)
        least_margin = float(np.clip(_RADIUS_ERRORS * radius_error, _LEAST_MARGIN, MARGIN))
        after, share = self._improve(fit, before, agent.gamma, least_margin)
        agent.gains = after.gains
        discount, value = _finite_value(after, agent.gamma, least_margin, MARGIN)
        price = _EXPLORATION_PRICE * value.state_value
        self._tune_sigma(agent, np.einsum("maa->ma", value.H), fit.learned, price)
        return {
            "cost": _cost(before.value(agent.gamma)),
            "sigma": float(np.median(sigma)),
            "step_share": share,
            "taken_back": bool(share == 0 and fit.learned.any()),
            "batch_size": episodes,
            "horizon": horizon,
            "discount": discount,
            "critic": "full",
            "diverged": int(batch.diverged.sum()),
            "skipped_modes": np.flatnonzero(~fit.learned).tolist(),
        }

    def _improve(
        self, fit: Fit, current: Bellman, gamma: float, least_margin: float
    ) -> tuple[Bellman, float]:
        """The improved gains, and the largest share of a full step that was taken."""
        margin, largest_share = MARGIN, 0.0
        for _ in range(_MOST_STEPS):
            discount, value = _finite_value(current, gamma, least_margin, margin)
            H = definite(value.H, self.sigma)
            step = full_step(value.L, H, value.chi, self._structure)
            previous = current
            current, share = _line_search(fit, current, step, discount, value.objective)
            largest_share = max(largest_share, share)
            if previous.is_stable(gamma):
                if share * saving(step, H, value.chi).sum() <= _CONVERGED * abs(value.objective):
                    break
            elif current.radius > previous.radius * (1 - margin / 2):
                if margin == least_margin:
                    break
                # Where control is dear, only a discount nearer the limit makes stabilising pay.
                margin = max(margin / _MARGIN_FACTOR, least_margin)
        return current, largest_share

    def _costs(self, agent: GainLearner) -> tuple[Costs, Costs, float] | None:
        if not (fits := resampled_fits(self._critic, agent)):
            if not agent.history[-1]["diverged"]:
                return None
            # The state passes its limit too soon for anything to be learned.
            endless = Costs(np.full(1 + RESAMPLINGS, np.inf), np.ones(1 + RESAMPLINGS, bool))
            return endless, endless, 1.0
        end, ends = resampled_costs(fits, agent.gains, agent.gamma)
        start, starts = resampled_costs(fits, self._start_gains, agent.gamma)
        if not (ends[0] and starts[0] and starts[0].objective > 0):
            return end, start, 0.0
        # The gains were chosen on this very fit, which flatters them. If its error costs `loss`,
        # a step that seems to save `saved` can truly save up to 2 √(saved · loss) less.
        H, chi = definite(ends[0].H, self.sigma), ends[0].chi
        errors = [full_step(v.L - ends[0].L, H, chi, self._structure) for v in ends[1:] if v]
        loss = _WORST_LOSS * np.median([saving(error, H, chi).sum() for error in errors] or [0.0])
        saved = abs(starts[0].objective - ends[0].objective)
        worst = ends[0].objective + 2 * np.sqrt(saved * loss)
        return end, start, float(worst / starts[0].objective)

    def state(self) -> dict[str, Any]:
        return super().state() | {"critic": self._critic.state()}

    def restore(self, state: dict[str, Any], gains: Array) -> None:
        super().restore(state, gains)
        self._forget()  # The saved agent may have found a delay.
        if "start_gains" in state:
            self._critic.restore(state["critic"])


def resampled_fits(critic: ReplayCritic, agent: GainLearner) -> list[Fit]:
    """The fit and its resamplings, drawn apart from the agent's random numbers; or none at all."""
    fits = list(islice(critic.fits(np.random.default_rng(agent.num_timesteps)), 1 + RESAMPLINGS))
    return fits if fits[0].learned.any() else []


def resampled_costs(
    fits: list[Fit], gains: Array, gamma: float
) -> tuple[Costs, list[Value | None]]:
    """The costs of `gains` under each of `fits`, and the values behind them."""
    radii, values = [], []
    for bellman in (fit.under(gains) for fit in fits):
        radii.append(bellman.radius)
        values.append(bellman.value(gamma))
    costs, unstable = np.array([*map(_cost, values)]), np.array([not value for value in values])
    near_limit = bool(gamma * (radii[0] + _SURE_ERRORS * np.std(radii)) >= 1)
    _, at_lower_discount = _finite_value(fits[0].under(gains), gamma, MARGIN, MARGIN)
    complete = bool(fits[0].learned.all())
    return Costs(costs, unstable, near_limit, complete, at_lower_discount.cost), values


def _line_search(
    fit: Fit, current: Bellman, step: Array, discount: float, objective: float
) -> tuple[Bellman, float]:
    """The largest share of `step`, among 1, 1/2, 1/4 and so on, that lowers the cost; or none."""
    for share in 0.5 ** np.arange(_MOST_HALVINGS if step.any() else 0):
        proposal = fit.under(current.gains - share * step)
        value = proposal.value(discount)
        if value and value.objective <= objective:
            return proposal, float(share)
    return current, 0.0


def _finite_value(
    bellman: Bellman, gamma: float, stable_margin: float, unstable_margin: float
) -> tuple[float, Value]:
    """A discount and the value at it: `gamma`, or else a margin below where the value diverges."""
    margin = stable_margin if bellman.is_stable(gamma) else unstable_margin
    discount = gamma if gamma * bellman.radius <= 1 - margin else (1 - margin) / bellman.radius
    value = bellman.value(discount)
    assert value is not None
    return discount, value


def _cost(value: Value | None) -> float:
    return value.cost if value else np.inf

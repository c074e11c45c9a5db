"""How far any policy is from the optimum."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mjls_gym.arrays import Array, count, positive
from mjls_gym.simulation.stepping import Stepper, as_actions
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import as_gains, close_loop
from mjls_gym.theory.riccati import Solution, solve_quietly
from mjls_gym.theory.structured import StructuredSolution

# Stored runs record this. Raise it whenever a policy can get another score than before.
REVISION = 2

# States (episodes, states) and modes (episodes,) to actions (episodes, inputs).
Controller = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Evaluation:
    """A policy's score.

    Attributes:
        cost: The expected discounted cost.
        gap_percent: By how much `cost` exceeds the optimum's, in percent of it.
        gap_interval: A 95 % interval for `gap_percent`. It has no width if the score is exact.
        diverged: The gains do not stabilise, or a sampled episode reached the state limit.
            Cost and gap are then infinite.
        exact: The score was computed from gains, not sampled.
    """

    cost: float
    gap_percent: float
    gap_interval: tuple[float, float]
    diverged: bool
    exact: bool


def evaluate(
    system: JumpSystem,
    policy: Any,
    *,
    episodes: int = 500,
    seed: int | None = 0,
    horizon: int | None = None,
    state_limit: float | None = None,
    optimum: StructuredSolution | None = None,
) -> Evaluation:
    """The cost of `policy`, and its gap to the optimum.

    Linear policies are scored exactly. Any other is sampled, and scored by its regret
    Σ γᵗ (u − u*)ᵀH(u − u*), which is far less noisy than its return. Sampling cannot prove that a
    policy is stable.

    Args:
        policy: Gains; an object with `.gains`; an object with Stable-Baselines3's `predict`,
            which gets batches of observations; or a function of one observation
            `{"x": ..., "mode": ...}` that returns the action.
        episodes: How many are sampled.
        seed: Fixes their starts, modes and noise.
        horizon: Their length; by default 5 / (1 − γ), from 50 to 5000. The regret past it is
            extrapolated from its trend, with a warning if that is over a tenth of the whole.
        state_limit: An episode diverges when an entry of x passes it. By default the
            environments' own.
        optimum: A result of `solve_structured`, to measure the gap against it and not against
            `solve`. The gap can then be negative.
    """
    episodes = count("episodes", episodes, least=2)
    seed = None if seed is None else count("seed", seed, least=0)
    horizon = None if horizon is None else count("horizon", horizon)
    state_limit = None if state_limit is None else positive("state_limit", state_limit)
    solution = solve_quietly(system)
    if math.isinf(solution.cost):
        raise ValueError(
            "With gamma = 1 and noise even the optimal cost is infinite, so no gap is defined. "
            "Use a gamma below 1, or no noise."
        )
    best = solution.cost if optimum is None else optimum.cost
    gains = getattr(policy, "gains", None)
    exact = gains is not None or not (hasattr(policy, "predict") or callable(policy))
    if exact:
        costs = _exact_costs(system, solution, policy, gains)
    else:
        if horizon is None:
            horizon = max(50, round(5 / max(1 - system.gamma, 1e-3)))
        stepper = Stepper(system, episodes, state_limit)
        controller = _controller(policy, system.n_inputs)
        regrets = _regrets(stepper, solution, controller, horizon, np.random.default_rng(seed))
        costs = None if regrets is None else solution.cost + _mean_with_interval(regrets)
    if costs is None:
        return Evaluation(math.inf, math.inf, (math.inf, math.inf), diverged=True, exact=exact)
    gap, low, high = (_percent_above(float(value), best) for value in costs)
    return Evaluation(float(costs[0]), gap, (low, high), diverged=False, exact=exact)


def _exact_costs(system: JumpSystem, solution: Solution, policy: Any, gains: Any) -> Array | None:
    if gains is None:
        if not (hasattr(policy, "__array__") or isinstance(policy, list | tuple | int | float)):
            raise ValueError(
                "policy: expected gains, an object with `gains` or `predict`, or a function of "
                f"the observation; got {type(policy).__name__}."
            )
        gains = policy
    elif not np.isfinite(gains).all():  # An agent whose training blew up.
        return None
    loop = close_loop(system, as_gains(system, gains), solution.P)
    return None if loop is None else np.full(3, max(loop.cost(), solution.cost))


def _controller(policy: Any, inputs: int) -> Controller:
    memory, started = None, False

    def action(value: Any, shape: tuple[int, ...]) -> Array:
        if inputs == 1 and np.shape(value) == shape[:-1]:
            value = np.reshape(value, shape)
        return as_actions(value, shape)

    def by_predict(x: Array, modes: Array) -> Array:
        nonlocal memory, started
        starts, started = np.full(len(x), not started), True
        result = policy.predict(
            {"x": x, "mode": modes}, state=memory, episode_start=starts, deterministic=True
        )
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError("policy.predict must return the pair (actions, state), as in SB3.")
        actions, memory = result
        return action(actions, (len(x), inputs))

    def by_calls(x: Array, modes: Array) -> Array:
        actions = np.empty((len(x), inputs))
        for i, mode in enumerate(modes):
            actions[i] = action(policy({"x": x[i], "mode": mode}), (inputs,))
        return actions

    return by_predict if hasattr(policy, "predict") else by_calls


def _regrets(
    stepper: Stepper,
    solution: Solution,
    controller: Controller,
    horizon: int,
    rng: np.random.Generator,
) -> Array | None:
    """The discounted regret of each episode, or None if one diverges."""
    gamma, window = stepper.system.gamma, max(horizon // 10, 1)
    total, late = np.zeros(len(stepper.x)), np.zeros((2, len(stepper.x)))
    stepper.start(rng)
    for t in range(horizon):
        x, modes = stepper.x.copy(), stepper.modes.copy()
        optimal = -np.einsum("ekd,ed->ek", solution.gains[modes], x)
        H = solution.H[modes]
        actions = controller(x, modes)
        if not np.isfinite(actions).all() or stepper.step(actions, rng):
            return None
        error = actions - optimal
        regret = np.einsum("ek,ekl,el->e", error, H, error)
        total += gamma**t * regret
        if (age := (horizon - 1 - t) // window) < 2:
            late[age] += gamma**t * regret
    last, before = late.mean(axis=1)
    if last <= 1e-20 * solution.cost:
        return total
    # Further windows shrink as the last one did, and at least by the discount.
    ratio = min(last / before if before else 1.0, gamma**window)
    tail = late[0] * ratio / (1 - ratio) if ratio < 1 else np.full_like(total, np.inf)
    if tail.mean() > max(0.1 * total.mean(), 1e-6 * solution.cost):
        warnings.warn(
            f"The policy's regret has not died out after {horizon} steps, so much of its gap is "
            "extrapolated. Pass a longer horizon; at gamma = 1 a lasting error costs infinity.",
            stacklevel=3,
        )
    whole: Array = total + tail
    return whole


def _mean_with_interval(regrets: Array) -> Array:
    """Student's interval for the logarithm of the mean, since regrets are skewed and positive."""
    mean = regrets.mean()
    if not 0 < mean < np.inf:
        return np.full(3, mean)
    error = (regrets / mean).std(ddof=1) / math.sqrt(len(regrets))
    bounds: Array = mean * np.exp(stdtrit(len(regrets) - 1, 0.975) * error * np.array([0, -1, 1]))
    return bounds


def _percent_above(value: float, best: float) -> float:
    if best == 0:
        return math.inf if value else 0.0
    return 100 * (value - best) / best

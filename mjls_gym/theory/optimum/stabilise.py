"""Find gains that stabilise a system, or prove that there are none."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import ClosedLoop, close_loop, discounted_operator
from mjls_gym.theory.numerics.lyapunov import ACCURACY, certify
from mjls_gym.theory.numerics.moments import (
    MomentOperator,
    diagonal_matrices,
    diagonals,
    expected,
    transposed,
)
from mjls_gym.theory.numerics.radius import MARGIN, bound_radius
from mjls_gym.theory.optimum.value_iteration import HUGE, Iterate, accelerated, value_iteration

# Plain steps of value iteration on the user's cost. They bring most systems near their optimum.
_FIRST_STEPS = 12
# Up to this many unknowns an exact step of policy iteration is so cheap that, from gains that
# stabilise, it beats accelerated value iteration.
_SMALL = 200
# On the neutral cost, the gains are tested once in so many steps, and for at most so many.
_TEST_EVERY, _MOST_STEPS = 32, 400
# Gains are tested only if a further step of the horizon raises the value by less than this factor.
_SETTLING = 1.1
# Above this many unknowns a Lyapunov solve is so dear that value iteration is given all its steps.
_LARGE = 20_000
# The search over discounts starts this far below the largest that its gains can bear, and comes
# closer by this factor whenever it stalls, for at most this many steps.
_FIRST_GAP, _GAP_FACTOR, _MOST_DISCOUNTS = 1e-2, 100, 500
# Steps of value iteration before a refusal. They take about as long as the search that failed.
_LAST_RESORT_STEPS = 3000
# In the proof that no gains stabilise, an effect of this relative size is round-off.
_NO_EFFECT = 1e-11
# A slower state counts as an integrator, so that no scaled coupling comes near that size.
_LEAST_RATE = 1e-9
# The shares of P's largest eigenvalue below which the others are dropped, in turn, for that proof.
_CUTOFFS = (1e-13, 1e-10, 1e-7, 1e-4)

_TRACKING_HINT = " To track a reference that lasts, use a gamma below 1 or a finite horizon."


class UnstabilisableError(ValueError):
    """No controller gives the system a finite cost, as a checked certificate shows.

    `solve` and whatever needs the optimum raise it. Where stabilising gains could be neither found
    nor ruled out, they raise a plain `ValueError` instead.

    Example:
        >>> from mjls_gym import JumpSystem, UnstabilisableError, solve
        >>> try:
        ...     solve(JumpSystem(A=2, B=0, Q=1, R=1, transition=1))
        ... except UnstabilisableError:
        ...     print("The input does not reach the unstable state.")
        The input does not reach the unstable state.
    """


def stabilise(system: JumpSystem, neutral: JumpSystem | None = None, phases: int = 1) -> ClosedLoop:
    """A stable closed loop: the optimal one already, where value iteration converges to it.

    A lifted system, `phases` steps of which are one of the user's, brings its own `neutral` cost.
    """
    _check_uncontrolled_parts(system, phases)
    gains = np.zeros_like(transposed(system.B))
    for guess in _first_guesses(system):
        gains = guess.gains
        if guess.growth < _SETTLING and (loop := close_loop(system, gains, guess.P)):
            return loop
    # The user's cost may not see an unstable state, or may see it only after a long time.
    neutral = neutral or with_neutral_cost(system)
    large = discounted_operator(system, gains).unknowns > _LARGE
    for step, iterate in enumerate(islice(value_iteration(neutral), _MOST_STEPS), 1):
        gains, growth = iterate.gains, iterate.growth
        if step % _TEST_EVERY == 0:
            if growth >= _SETTLING:
                if (least := _least_radius(neutral, iterate.following)) >= 1 - MARGIN:
                    raise _unstabilisable(least**phases)
            elif loop := close_loop(system, gains):
                return loop
        if step >= _TEST_EVERY + system.n_states and (growth < _SETTLING or not large):
            break
    return _raise_discount(system, neutral, gains, phases)


def _first_guesses(system: JumpSystem) -> Iterator[Iterate]:
    """The iterates on the user's cost whose gains are worth a test, the cheapest first."""
    for last in deque(islice(value_iteration(system), _FIRST_STEPS), maxlen=1):
        if last.operator.unknowns <= _SMALL:
            yield last
        yield accelerated(system, last)


def _unstabilisable(radius: float) -> UnstabilisableError:
    return UnstabilisableError(
        "No controller stabilises this system: γ × spectral radius must be below 1, and it does "
        f"not go below {radius:.6g}. Check that B reaches every unstable state, and that the modes "
        f"in which it does not are left soon enough. (An effect of B that cancels to under "
        f"{_NO_EFFECT:g} of its terms is taken for round-off.)"
        + _TRACKING_HINT
        * (abs(radius - 1) < 1e-6)
    )


def _check_uncontrolled_parts(system: JumpSystem, phases: int) -> None:
    """Raise if zeros in A and B put unstable states, or unstable modes, beyond control."""
    feeds, driven = abs(system.A).max(axis=0) > 0, abs(system.B).max(axis=(0, 2)) > 0
    for _ in range(system.n_states):
        driven = driven | feeds @ driven
    open_loop = MomentOperator(system.A, system.gamma * system.transition)
    modes, states = np.arange(system.n_modes), np.arange(system.n_states)
    idle = ~system.B.any(axis=(1, 2))
    for part in ((modes, states[~driven]), (modes[idle], states)):
        if all(map(len, part)) and not certify(block := open_loop.restricted(*part)).stable:
            radius = bound_radius(block, MARGIN)
            if radius.lower >= 1 - MARGIN:
                raise _unstabilisable(radius.value**phases)


def with_neutral_cost(system: JumpSystem) -> JumpSystem:
    """The same dynamics, with each state weighed by how hard it is to move, whatever its unit.

    Its Q and R are diagonal and positive definite, even where the user's are singular.
    """
    A, one = abs(system.A).max(axis=0), np.ones((1, 1))
    # Under fast sampling every coupling is small, but acts for about 1 / rate steps. A state's rate
    # is its own decay or growth, plus that of the loops between states. An integrator has neither.
    couplings = A - np.diag(A.diagonal())
    rates = abs(1 - A.diagonal()) + abs(np.linalg.eigvals(couplings)).max()
    rates = np.clip(rates, rates[rates > _LEAST_RATE].min(initial=1.0), 1.0)
    A = (couplings / rates[:, None])[None]
    # An input without a weight is priced by its own effect.
    price = np.where(diagonals(system.R) > 0, diagonals(system.R), (system.B**2).sum(axis=1))
    push = (system.B**2 / np.where(price > 0, price, 1.0)[:, None]).sum(axis=(0, 2))
    reach = MomentOperator(transposed(A), one).units(push[None] / rates**2)
    weights = np.divide(1, reach, out=np.zeros_like(reach), where=reach > 1 / HUGE)
    spread = MomentOperator(A, one).units(weights / (weights.max() or 1.0))
    Q = np.where(spread > 0, spread, 1.0)[0]
    R = ((Q / rates**2) @ system.B**2).mean(axis=0)
    return system.replace(Q=np.diag(Q), R=diagonal_matrices(np.where(R > 0, R, 1.0)), N=None)


def _raise_discount(
    system: JumpSystem, neutral: JumpSystem, gains: Array, phases: int
) -> ClosedLoop:
    """Policy iteration on the neutral cost, at a discount that rises as the radius falls.

    Any gains stabilise at a discount just under the inverse of their radius. There the cost is
    all due to the least stable motion, so a step of policy iteration damps that motion if any
    gains can. If none can, P comes to show that motion alone, and so proves it.
    """

    def radius_of(gains: Array, gap: float) -> float:
        return bound_radius(discounted_operator(system, gains), gap / 10).upper

    gap = _FIRST_GAP
    gains = min(np.zeros_like(gains), gains, key=lambda gains: radius_of(gains, gap))
    radius, least = radius_of(gains, gap), 0.0
    for _ in range(_MOST_DISCOUNTS):
        if radius < 1 + gap and (loop := close_loop(system, gains)):
            return loop
        if gap < MARGIN / 10 or np.isinf(radius):
            break
        loop = close_loop(neutral.replace(gamma=system.gamma * (1 - gap) / max(radius, 1)), gains)
        if loop is None:
            break
        try:
            gains = loop.greedy()
        except np.linalg.LinAlgError:
            break
        radius, before = radius_of(gains, gap), radius
        if radius > before * (1 - gap):
            # One step of inverse iteration removes from P what is left of the more stable motions.
            slowest, _ = loop.value.solver.solve(loop.value.P)
            least = max(least, _least_radius(neutral, loop.value.to_user_basis(slowest)))
            if least >= max(1 - MARGIN, radius * (1 - ACCURACY)):
                break  # The proof is complete, and its bound has all the digits that are shown.
            gap /= _GAP_FACTOR
            radius = radius_of(gains, gap)
    if least >= 1 - MARGIN:
        raise _unstabilisable(least**phases)
    # A loop near the edge of stability can be too ill-conditioned to solve where the optimum is
    # not. Value iteration is slow, but needs no such loop on its way.
    for last in deque(islice(value_iteration(neutral), _LAST_RESORT_STEPS), maxlen=1):
        if last.growth < _SETTLING and (loop := close_loop(system, last.gains)):
            return loop
    if radius < 1:
        raise ValueError(
            "This system can be stabilised, but the closed loop is too ill-conditioned to be "
            "solved in double precision. Check that B reaches every unstable state firmly."
        )
    raise ValueError(
        "It could not be decided in double precision whether any controller stabilises this "
        f"system: γ × spectral radius must be below 1, and the best gains found give "
        f"{radius**phases:.9g}. Check that B reaches every unstable state firmly, or lower gamma."
    )


def _least_radius(neutral: JumpSystem, P: Array) -> float:
    """A lower bound on γ × spectral radius under any controller, from the dominant part of P.

    Let Yᵢ = FᵢᵀFᵢ be that part of 𝓔ᵢ(P). No input changes the part Zᵢx of Fᵢ(Aᵢx + Bᵢu) that is
    orthogonal to the range of FᵢBᵢ. So if γ𝓔ᵢ(ZᵀZ) ⪰ cYᵢ in every mode, then E[xᵀYx] grows by c
    in each step under any controller, and γ × spectral radius is at least c.
    """
    if not (np.isfinite(P).all() and P.any()):
        return 0.0
    root = np.sqrt(neutral.Q[-1].diagonal())
    A, B = neutral.A * root[:, None] / root, neutral.B * root[:, None]
    values, vectors = np.linalg.eigh(expected(neutral.transition, P) / root / root[:, None])
    values, least = values / values.max(), 0.0
    for cutoff in _CUTOFFS:
        F = np.sqrt(np.where(values > cutoff, values, 0.0))[:, :, None] * transposed(vectors)
        F[abs(F) < _NO_EFFECT / 10] = 0
        # An input is judged against the terms of its effect, so a weak one is not taken for none.
        terms = np.linalg.norm(abs(F) @ abs(B), axis=1, keepdims=True)
        directions, effects, _ = np.linalg.svd(
            F @ B / np.where(terms, terms, 1), full_matrices=False
        )
        moved = directions * (effects > _NO_EFFECT)[:, None]
        Z = F @ A - moved @ transposed(moved) @ F @ A
        growth = min(
            _least_growth(F[mode], Z, neutral.gamma * jumps)
            for mode, jumps in enumerate(neutral.transition)
        )
        least = max(least, growth)
    return least


def _least_growth(F: Array, Z: Array, jumps: Array) -> float:
    """The largest c with Σⱼ jumps[j]·ZⱼᵀZⱼ ⪰ cFᵀF. Factors lose half as many digits as squares."""
    if not F.any():
        return np.inf
    stacked = np.concatenate(np.sqrt(jumps)[jumps > 0, None, None] * Z[jumps > 0])
    _, strengths, directions = np.linalg.svd(np.linalg.qr(stacked, "r"))
    seen, parts = strengths > _NO_EFFECT, F @ directions.T
    if abs(parts[:, ~seen]).max(initial=0) > _NO_EFFECT or not seen.any():
        return 0.0
    return float(np.linalg.norm(parts[:, seen] / strengths[seen], 2) ** -2)

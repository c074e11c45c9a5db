"""The model-based rival: identify the system from samples, then solve it as if it were true."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mjls_agents.identification.regression import Regression
from mjls_agents.identification.transitions import Transitions, from_log
from mjls_agents.identification.weights import ROUND_OFF, WeightFit, WeightFitter
from mjls_agents.learner import LearningError, listed
from mjls_agents.least_squares.learner import LeastSquaresLearner
from mjls_agents.sampling import Env, Sampler, Spaces
from mjls_gym.arrays import Array
from mjls_gym.system import JumpSystem
from mjls_gym.theory.closed_loop import close_loop
from mjls_gym.theory.riccati import solve_quietly

# Cost weights that miss the sampled costs by more than this are reported as a poor fit.
_POOR_FIT = 0.01
# Gains count as stable if they are so in this many systems that the samples might have given.
_RESAMPLES = 8
# Relative effects and residuals below these are the round-off of double precision.
_NO_EFFECT, _NO_NOISE = 1e-13, 1e-12


class CertaintyEquivalence(LeastSquaresLearner, kind="CertaintyEquivalence"):
    """Least squares for A, B and the cost weights, counts for the transitions, then `solve`.

    It needs no stabilising start. Where a mode has too few samples for full cost weights, diagonal
    or shared ones are fitted: `weight_fits` tells which and how well, and a warning says so.

    Args:
        env: A Gymnasium environment, single or vector, with observations Dict(x, mode) and minus
            the cost as its reward.
        gamma: The discount, in (0, 1]. By default the environment's.
        initial_gains: (modes, inputs, states), or one matrix for every mode. Zero by default.
        seed: Makes learning repeatable.
        Q: The weight on the state, as for `JumpSystem`, if it is known. Give Q and R together.
        R: The weight on the input, if it is known.
        N: The cross weight. Zero by default, if Q and R are given.
        batch_size: Episodes in an iteration. By default about a fifth of the steps so far.
        horizon: Their length. By default 5 to 20 until the gains are stable, then 5 to 100.
        sigma: The exploration noise. By default it is set from the identified system, and may
            leave the action space.

    Raises:
        ValueError: An argument is invalid.

    Example:
        >>> import gymnasium as gym
        >>> from mjls_agents import CertaintyEquivalence
        >>> agent = CertaintyEquivalence(gym.make("MJLS-solar-v0"), seed=0).learn(1_000)
        >>> agent.system.A.ravel().round(3).tolist()
        [0.835, 0.965]
    """

    def __init__(
        self,
        env: Env | Sampler,
        *,
        gamma: float | None = None,
        initial_gains: ArrayLike | None = None,
        seed: int | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        N: ArrayLike | None = None,
        batch_size: int | None = None,
        horizon: int | None = None,
        sigma: float | None = None,
    ) -> None:
        super().__init__(
            env, gamma=gamma, initial_gains=initial_gains, seed=seed, batch_size=batch_size,
            horizon=horizon, sigma=sigma,
        )  # fmt: skip
        n, k, d = self.gains.shape
        self._known: dict[str, Array] = {}
        self._fitter: WeightFitter | None = None
        if Q is not None and R is not None:
            blank = JumpSystem(np.zeros((d, d)), np.zeros((d, k)), Q, R, np.eye(n), N=N)
            self._known = {"Q": blank.Q, "R": blank.R, "N": blank.N}
        elif Q is None and R is None and N is None:
            self._fitter = WeightFitter(n, d + k)
        else:
            raise ValueError("Give both Q and R as known cost weights, or none of Q, R and N.")
        self._model: tuple[JumpSystem, list[WeightFit]] | None = None

    @classmethod
    def from_transitions(
        cls,
        states: ArrayLike,
        modes: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        next_modes: ArrayLike,
        costs: ArrayLike | None = None,
        *,
        n_modes: int | None = None,
        gamma: float = 0.99,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        N: ArrayLike | None = None,
    ) -> Self:
        """An agent fitted to logged steps, one in each row, in any order, with no environment.

        A log tells nothing of the start, so `system` has the default one.

        Args:
            states: (steps, states).
            modes: (steps,), counted from 0.
            actions: (steps, inputs). They must not be a fixed linear function of the state.
            next_states: (steps, states).
            next_modes: (steps,).
            costs: (steps,). Give either these or the weights Q and R.
            n_modes: The number of modes. By default one more than the highest in the log.
            gamma: The discount, in (0, 1].
            Q: The known weight on the state, as for `JumpSystem`.
            R: The known weight on the input.
            N: The known cross weight.

        Returns:
            The fitted agent.

        Raises:
            ValueError: The arrays do not agree in shape, or a mode is not a valid label.
            LearningError: The log identifies no mode, or a system that cannot be stabilised.

        Example:
            >>> import numpy as np
            >>> from mjls_agents import CertaintyEquivalence
            >>> x, u = np.random.default_rng(0).normal(size=(2, 50))
            >>> modes = np.zeros(50)
            >>> agent = CertaintyEquivalence.from_transitions(
            ...     x, modes, u, 0.9 * x + u, modes, x**2 + u**2
            ... )
            >>> round(agent.gains.item(), 2)
            0.54
        """
        if costs is None and Q is None:
            raise ValueError("Give the logged costs, or the cost weights Q and R.")
        steps, n = from_log(states, modes, actions, next_states, next_modes, costs, n_modes)
        d = steps.next_states.shape[1]
        k = steps.z.shape[1] - d
        agent = cls(Sampler(Spaces(n, d, k, np.ones(k))), gamma=gamma, Q=Q, R=R, N=N)
        agent.num_timesteps = len(steps.z)
        agent._absorb(steps)
        agent._fit()
        agent._finish()
        return agent

    @property
    def system(self) -> JumpSystem:
        """The identified system, noise and start included. Unlearned modes have A = B = 0."""
        return self._identified()[0]

    @property
    def weight_fits(self) -> list[WeightFit]:
        """For each mode, the `form` of its cost weights and their relative `error`."""
        return self._identified()[1]

    def _create_sums(self) -> None:
        n, k, d = self.gains.shape
        self._dynamics = Regression(n, d + k, d)

    def _unknowns(self) -> int:
        n, k, d = self.gains.shape
        return int(n * (d + k))

    def _add(self, steps: Transitions) -> None:
        self._model = None
        self._dynamics.add(steps.modes, np.hstack([steps.z, steps.next_states]))
        if self._fitter:
            self._fitter.add(steps)

    def _fit(self) -> dict[str, Any]:
        self._stable = False
        try:
            system = self.system
            solution = solve_quietly(system)
        except (LearningError, ValueError):  # More samples may help; `_finish` tells if not.
            return {"model_cost": None}
        self._stable = True
        self.gains = np.where(self._learned[:, None, None], solution.gains, self.gains)
        noise = system.noise_matrix[self._learned]
        self._tune_sigma(
            solution.P[self._learned].mean(axis=0),
            solution.H[self._learned].mean(axis=0).diagonal(),
            (noise @ noise.swapaxes(1, 2)).mean(axis=0),
        )
        return {"model_cost": solution.cost}

    def _identified(self) -> tuple[JumpSystem, list[WeightFit]]:
        if self._model is not None:
            return self._model
        n, _, d = self.gains.shape
        maps, noise = self._fit_dynamics()
        weights, fits = self._known, [WeightFit("known", 0.0)] * n
        if self._fitter and (fitted := self._fitter.fit(d)):
            W, fits = fitted
            weights = {"Q": W[:, :d, :d], "R": W[:, d:, d:], "N": W[:, :d, d:]}
        if not (weights and self._learned.any()):
            raise LearningError(
                f"No mode could be identified from {self.num_timesteps:,} steps. Each needs more "
                "samples than it has states and inputs, with actions that are not a fixed linear "
                "function of the state: give more steps, with some noise in the actions."
            )
        counts = np.where(self._jumps.any(axis=1, keepdims=True), self._jumps, 1.0)
        starts = self._start_modes.sum()
        system = JumpSystem(
            maps[:, :, :d],
            maps[:, :, d:],
            weights["Q"],
            weights["R"],
            counts / counts.sum(axis=1, keepdims=True),
            N=weights["N"],
            gamma=self.gamma,
            noise=noise if noise.any() else 0.0,
            initial_mode=self._start_modes / starts if starts else None,
            initial_covariance=self._start_moment() if starts else None,
        )
        self._model = system, fits
        return self._model

    def _fit_dynamics(self) -> tuple[Array, Array]:
        """[A B] and the noise matrix of each mode. Also notes which modes are learned."""
        n, k, d = self.gains.shape
        maps, noise, regression = np.zeros((n, d, d + k)), np.zeros((n, d, d)), self._dynamics
        for mode, triangle in enumerate(regression.triangles):
            scale = regression.column_norms(mode)[: d + k]
            fit = regression.solve(mode, scale)
            # The part of each input that neither the state nor the other inputs explain.
            excited = (abs(triangle.diagonal()[d : d + k]) > ROUND_OFF * scale[d:]).all()
            self._learned[mode] = excited and regression.determines(mode, fit)
            if self._learned[mode]:
                # Round-off must not pass for a way to reach a state that no input moves.
                effect = abs(fit) * scale[:, None] / regression.column_norms(mode)[d + k :]
                maps[mode] = np.where(effect > _NO_EFFECT, fit, 0.0).T
                if regression.relative_error(mode, fit).max() > _NO_NOISE:
                    root = np.asarray(np.linalg.qr(regression.residuals(mode, fit), "r"))
                    noise[mode] = root.T / np.sqrt(regression.counts[mode] - d - k)
        return maps, noise

    def _finish(self) -> None:
        system, fits = self._identified()
        try:
            solve_quietly(system)
        except ValueError as error:
            raise LearningError(
                f"The system identified from {self.num_timesteps:,} steps could not be solved; "
                f"more steps may change that. {error}"
            ) from error
        self._warn_of_unlearned_modes()
        used = {mode: fits[mode] for mode in map(int, np.flatnonzero(self._learned))}
        reduced = {mode: fit for mode, fit in used.items() if fit.form not in ("full", "known")}
        worst, notes = max(fit.error for fit in used.values()), []
        if reduced:
            forms = " or ".join(sorted({fit.form for fit in reduced.values()}))
            notes.append(
                f"The samples do not support full cost weights in modes {listed(list(reduced))}, "
                f"so {forms} ones were fitted."
            )
        if worst > _POOR_FIT:
            notes.append(
                f"The fitted weights miss the sampled costs by up to {worst:.1%}, so the gains may "
                "be poor: pass the known Q and R, or give more steps."
            )
        elif reduced:
            notes.append(f"They match the sampled costs to a relative error of {worst:.1g}.")
        if not self._stable_in_resamples(system):
            notes.append(
                "The samples are too noisy to show that the gains stabilise the true system, or "
                "that any gains do: give more steps."
            )
        if notes:
            warnings.warn(" ".join(notes), stacklevel=3)

    def _stable_in_resamples(self, system: JumpSystem) -> bool:
        """Whether the gains stabilise several other systems that the samples might have given."""
        if not system.noise_matrix.size:
            return True
        n, k, d = self.gains.shape
        fit, rng = self._dynamics, np.random.default_rng(0)
        factors = np.array([fit.inverse(i, fit.column_norms(i)[: d + k]).T for i in range(n)])
        for _ in range(_RESAMPLES):
            error = system.noise_matrix @ rng.standard_normal((n, d, d + k)) @ factors
            other = system.replace(A=system.A + error[:, :, :d], B=system.B + error[:, :, d:])
            if close_loop(other, self.gains) is None:
                return False
        return True

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | self._known

    def _state(self) -> dict[str, Any]:
        weights = self._fitter.state() if self._fitter else None
        return super()._state() | {"dynamics": self._dynamics.state(), "weights": weights}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._dynamics.restore(state["dynamics"])
        if self._fitter:
            self._fitter.restore(state["weights"])

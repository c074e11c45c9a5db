"""The one interface through which a policy is run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from mjls_gym.arrays import Array


@runtime_checkable
class Controller(Protocol):
    """A policy that runs a batch of episodes side by side, and may remember their past.

    Any object with these two methods is a controller, so subclassing is optional. It gets the
    system's own observations and returns actions in the system's own units.

    Example:
        >>> import numpy as np
        >>> import mjls_gym
        >>> class Smoothing:
        ...     def start(self, episodes):
        ...         self.average = np.zeros((episodes, 1))
        ...     def act(self, observations):
        ...         self.average = 0.2 * self.average + 0.8 * observations["x"]
        ...         return -0.5 * self.average
        >>> system = mjls_gym.JumpSystem(0.9, 1, 1, 1, 1, gamma=0.9)
        >>> round(mjls_gym.evaluate(system, Smoothing()).gap_percent)
        2
    """

    def start(self, episodes: int) -> None:
        """Forget all earlier episodes, and prepare for a new batch.

        Args:
            episodes: How many episodes the batch has. It can differ from one batch to the next.

        Example:
            >>> import numpy as np
            >>> class Integrating:
            ...     def start(self, episodes):
            ...         self.integral = np.zeros((episodes, 1))
        """

    def act(self, observations: Mapping[str, Array]) -> ArrayLike:
        """Choose the next action of every episode. A row is the same episode until `start`.

        Args:
            observations: What the sensors report: "x", (episodes, outputs), and "mode",
                (episodes,). With `evaluate(..., history=k)` there is a "history" too.

        Returns:
            The actions, (episodes, inputs).

        Example:
            >>> class Proportional:
            ...     def act(self, observations):
            ...         return -0.5 * observations["x"][:, :1]
        """

"""What acts on a system: the `Controller` protocol, and the ways to turn a policy into one."""

from mjls_gym.controllers.conversion import as_controller
from mjls_gym.controllers.protocol import Controller

__all__ = ["Controller", "as_controller"]

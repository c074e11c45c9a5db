"""The named systems. An id names one problem for good: other numbers need a new version."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mjls_gym.catalog import physical, published, sensing
from mjls_gym.catalog.packet_loss import cart_pole
from mjls_gym.catalog.random_systems import draw_system, random_system
from mjls_gym.system import JumpSystem

__all__ = ["CATALOG", "Entry", "random_system"]


@dataclass(frozen=True)
class Entry:
    """A named system. `build` makes it on first use; `action_limit` sizes its action space."""

    build: Callable[[], JumpSystem]
    action_limit: float
    description: str


def _large() -> JumpSystem:
    return draw_system(modes=100, states=100, inputs=20, seed=0)


CATALOG: dict[str, Entry] = {
    name: Entry(cache(build), action_limit, description)
    for name, build, action_limit, description in [
        ("small", published.small, 1.0, "The paper's small example"),
        ("structured", published.structured, 1.0, "The paper's example with a gain mask"),
        ("large", _large, 1.0, "A draw of the paper's large example"),
        ("samuelson", published.samuelson, 10.0, "Samuelson's economy in three regimes"),
        ("solar", published.solar, 0.03, "Solar thermal receiver in two kinds of weather"),
        ("dcmotor", published.dc_motor, 5.0, "DC motor with abrupt power failures"),
        ("packetloss", cart_pole, 8.0, "Cart-pole whose commands cross a lossy channel"),
        ("delayed", sensing.delayed, 1.0, "The small example, its mode one step late"),
        ("ackloss", sensing.acknowledged_loss, 8.0, "The cart-pole, a loss known only afterwards"),
        ("reversal", sensing.reversal, 1.0, "Oscillator whose actuator reverses unseen"),
        ("sensorloss", sensing.sensor_loss, 1.0, "Oscillator with one output, which drops out"),
        ("oven", physical.oven, 70.0, "Slow and noisy oven whose door opens now and then"),
        ("quadrotor", physical.quadrotor, 8.0, "Planar quadrotor with a rotor that rarely fails"),
    ]
}

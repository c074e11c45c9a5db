"""Comparisons, the paper's experiments, speed, reports, and the `mjls` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mjls_bench.reporting.report import Report
    from mjls_bench.reporting.scorecard import Scorecard
    from mjls_bench.sweeps.suite.suite import Suite
    from mjls_bench.sweeps.sweep import Sweep

__all__ = ["Report", "Scorecard", "Suite", "Sweep"]

_MODULES = {
    "Report": "mjls_bench.reporting.report",
    "Scorecard": "mjls_bench.reporting.scorecard",
    "Suite": "mjls_bench.sweeps.suite.suite",
    "Sweep": "mjls_bench.sweeps.sweep",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command and its worker processes start quickly.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)

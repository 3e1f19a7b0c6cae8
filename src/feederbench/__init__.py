"""Benchmark studies of voltage estimation on distribution feeders with few sensors.

Each name is imported when it is first used, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers
    from feederbench.errors import FeederbenchError as FeederbenchError
    from feederbench.estimates import Estimates as Estimates
    from feederbench.estimation import VoltageEstimator as VoltageEstimator
    from feederbench.network import load_feeder as load_feeder
    from feederbench.planning import plan_sensors as plan_sensors
    from feederbench.tables import TableOptions as TableOptions

_HOMES = {
    "Estimates": "estimates",
    "FeederbenchError": "errors",
    "TableOptions": "tables",
    "VoltageEstimator": "estimation",
    "load_feeder": "network",
    "plan_sensors": "planning",
    "run_study": "flows.api",
}
__all__ = [*_HOMES, "__version__"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

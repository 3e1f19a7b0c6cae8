"""The contract that every forecaster keeps."""

from abc import ABC, abstractmethod

import pandas as pd

from feederbench.forecast.prior import LoadForecast
from feederbench.loads import LoadSeries


class Forecaster(ABC):
    """A method that learns from a history and gives a Gaussian forecast of later loads.

    One that sets `live` forecasts a step at a time, and `observe` shows it each step's loads
    after it has forecast them.
    """

    live: bool = False

    @abstractmethod
    def fit(self, history: LoadSeries) -> None:
        """Learn from the history, forgetting any earlier one."""

    @abstractmethod
    def predict(self, times: pd.DatetimeIndex, weather: pd.DataFrame | None = None) -> LoadForecast:
        """Forecast the history's devices. `weather` is indexed by time, and may have gaps."""

    def observe(self, latest: LoadSeries) -> None:  # noqa: B027
        """Take in the loads of the step that was just forecast. Called only if `live`."""

"""Load forecasts with a mean, a variance and correlated errors."""

from feederbench.forecast.average import HourlyAverage
from feederbench.forecast.base import Forecaster
from feederbench.forecast.gp import GaussianProcess
from feederbench.forecast.prior import LoadForecast, LoadPrior
from feederbench.forecast.spot import fit_forecaster
from feederbench.forecast.study import draw_around, forecast_loads

__all__ = [
    "Forecaster",
    "GaussianProcess",
    "HourlyAverage",
    "LoadForecast",
    "LoadPrior",
    "draw_around",
    "fit_forecaster",
    "forecast_loads",
]

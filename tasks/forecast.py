"""The stage that forecasts the loads."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.conf.methods import build
from feederbench.conf.schema import Method
from feederbench.forecast import HourlyAverage, LoadForecast, draw_around, forecast_loads
from feederbench.loads import Loads
from feederbench.metrics import forecast_scores


@dataclass(frozen=True, eq=False)
class Forecasted:
    """A forecast beside what the series really did."""

    forecast: LoadForecast
    actual: Floats  # (T, 2, D)
    scores: dict[str, float]  # of the kW, and those of the hour-of-day average
    example: pd.DataFrame  # the largest device over time
    notices: tuple[str, ...]

    def under(self, ratio: float | None, seed: int) -> tuple[LoadForecast, Floats]:
        """Return what the estimators are told, and the true loads, at a variance ratio."""
        if ratio is None:
            return self.forecast, self.actual
        kw, kvar, told = draw_around(self.forecast, ratio, seed)
        return told, np.stack([kw, kvar], axis=1)


def forecast(loads: Loads, method: Method) -> Forecasted:
    """Fit a forecaster to the history, and score it beside the hour-of-day average."""
    history, actual = loads.history, loads.actual
    ours = forecast_loads(build(method, "forecast"), history, actual)
    average = forecast_loads(HourlyAverage(), history, actual)
    scores: dict[str, float] = {}
    for name, each in (("load_forecast", ours), ("load_average", average)):
        found = forecast_scores(actual.kw, each.mean[:, 0], each.std[:, 0])
        scores |= {f"{name}_{key}": value for key, value in asdict(found).items()}
    device = int(np.argmax(history.kw.mean(axis=0)))
    example = pd.DataFrame(
        {
            "time": actual.times,
            "device": actual.names[device],
            "actual_kw": actual.kw[:, device],
            "forecast_kw": ours.mean[:, 0, device],
            "std_kw": ours.std[:, 0, device],
        }
    )
    return Forecasted(ours, actual.power, scores, example, loads.notices)

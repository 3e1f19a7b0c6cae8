"""Forecasts from a user's history, which may reach into the period that is forecast."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from feederbench.forecast.base import Forecaster
from feederbench.forecast.prior import LoadPrior
from feederbench.forecast.spot import fit_forecaster
from feederbench.loads.series import DAY, LoadSeries
from feederbench.network.model import Devices
from feederbench.tables import align_times

_REFIT = DAY / 4, 7 * DAY  # the least and the most new history that calls for another fit
_STALE = 14 * DAY


class RollingForecast:
    """Forecasts each time from the rows of the history that had ended by then.

    Where the history runs on, it is learnt again each time that it has doubled, or gained a week.
    """

    def __init__(
        self, devices: Devices, history: LoadSeries | None, forecaster: Forecaster | None = None
    ) -> None:
        self._devices, self._history, self._forecaster = devices, history, forecaster
        self._fitted, self._assumed = fit_forecaster(devices, forecaster=forecaster)
        self._rows = 0  # that the forecaster was fitted on
        self._said: dict[str, None] = {}
        self._fits = self._early = self._overlapped = self._stale = 0
        self.step: pd.Timedelta | None = None  # of the history
        self.end: pd.Timestamp | None = None  # of its last interval with a load
        if history is not None and len(read := np.flatnonzero(np.isfinite(history.kw).any(axis=1))):
            self.step = history.times[1] - history.times[0]
            self._ends = history.times[read] + self.step
            self._read, self.end = read, self._ends[-1]

    def priors(self, times: pd.DatetimeIndex, *, count: bool = True) -> Iterator[LoadPrior]:
        """Yield the prior for each of some rising times, which `count` in the notices."""
        weather, past = None, np.zeros(len(times), dtype=int)
        if self._history is not None and self.end is not None:
            weather, times = self._history.weather, self._on_clock(times, self._history.times)
            past = self._ends.searchsorted(times, side="right")
            if count:
                self._early += int(np.sum(past == 0))
                self._overlapped += int(np.sum((past > 0) & (past < len(self._ends))))
                self._stale += int(np.sum(times > self.end + _STALE))
        first = 0
        while first < len(times):
            if self._is_due(past[first]):
                self._fit(past[first])
            if self._rows or self.end is None:
                self._said |= dict.fromkeys(self._assumed)
            later = (k for k in range(first, len(times)) if self._is_due(past[k]))
            stop = next(later, len(times))
            forecast = self._fitted.predict(times[first:stop], weather)
            yield from (forecast[step] for step in range(len(forecast)))
            first = stop

    @property
    def notices(self) -> tuple[str, ...]:
        """What has been assumed so far."""
        counted = {
            "step(s) have no history before them. Their future is not used, so the model's own "
            "loads stood in for a forecast.": self._early,
            "step(s) lie within the history. Each was forecast from earlier rows only, in "
            f"{self._fits} fit(s).": self._overlapped,
            f"step(s) lie more than {_STALE.days} days after the history, which ends at "
            f"{self.end}. Newer history would forecast them better.": self._stale,
        }
        return (*self._said, *(f"{count:,} {text}" for text, count in counted.items() if count))

    def _on_clock(self, times: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if (times.tz is None) != (clock.tz is None):
            self._said[
                "Only one of readings and history has a time zone, so both were taken as local "
                f"time ({times.tz or clock.tz}). If that is wrong, set tables.timezone."
            ] = None
        if clock.tz is None and str(times.tz) != "UTC":
            return times.tz_localize(None)  # here it does no harm that an hour comes twice
        return align_times(times, clock)

    def _is_due(self, rows: int) -> bool:
        """Say whether a step with so many rows before it needs another fit."""
        if rows == self._rows:
            return False
        if rows < self._rows or not self._rows or rows == len(self._ends):
            return True
        learnt, (least, most) = self._ends[self._rows - 1], _REFIT
        return bool(self._ends[rows - 1] - learnt >= min(max(learnt - self._ends[0], least), most))

    def _fit(self, rows: int) -> None:
        assert self._history is not None
        past = self._history[: self._read[rows - 1] + 1] if rows else None
        self._fitted, self._assumed = fit_forecaster(
            self._devices, past, forecaster=self._forecaster
        )
        self._rows = rows
        self._fits += bool(rows)

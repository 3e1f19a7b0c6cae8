"""Voltages of a user's feeder, from its load history and readings. See docs/your-feeder.md."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.errors import ConvergenceError, InputError
from feederbench.estimates import Estimates, join, tabulate
from feederbench.estimators import Bayes, Estimate, Estimator
from feederbench.estimators.calibration import Calibration
from feederbench.forecast import Forecaster, LoadPrior, fit_forecaster
from feederbench.forecast.rolling import RollingForecast
from feederbench.loads.history import read_history
from feederbench.models import Prior, PriorModel
from feederbench.models.prior import Known, settings
from feederbench.network import Channel, Network, read_feeder
from feederbench.network.opendss_solve import ControlMode
from feederbench.sensors.measurements import Measurements, read_measurements
from feederbench.tables import TableOptions
from feederbench.tables.labels import Label
from feederbench.tables.table import Source
from feederbench.timeline import future, on_interval, parse_interval, select

SOURCE_STD = 0.01  # p.u.
_STRETCH_ROWS, _STRETCH_STEPS = 200_000, 1000  # the most that is held at once
_CALIBRATION_STEPS = 400  # spread over the period; more would add nothing
_NAMED_OFFSETS = 6
_MANY_FLAGS = 0.05  # of the readings

_SPOT = "step(s) have no power flow at the forecast loads, so the model's own loads stood in."
_EMPTY = "step(s) have no power flow, and were left empty. Check that the history is in kW."
_CALIBRATED = "step(s) are not after the calibration period, so it tells of their future."
_LINEAR = "step(s) did not converge, and have the less exact linear estimate."


class VoltageEstimator:
    """Estimates every voltage of a feeder. Build it once, then give it readings as they come.

    A table is a file or a data frame, in any form that `feederbench estimate` reads.

    Args:
        feeder: An OpenDSS master file, or a feeder that has been read.
        history: A table of past loads. Without it, the model's own loads are the prior.
        noise: The standard deviation, in p.u., of a reading that states none.
        source_std: That of the source's voltage around the model's, in p.u.
        controls: Whether regulators and capacitors switch ("active") or not ("frozen").
        known: Settings by element name: a tap or a source in p.u., a capacitor's share on.
        interval: The step of the results, such as "15min". By default, the readings' own times.
        forecaster: By default a `GaussianProcess`.
        estimator: By default `Bayes`.
        tables: How to read what a table does not state.
    """

    def __init__(
        self,
        feeder: str | PathLike[str] | Network,
        history: Source | None = None,
        *,
        noise: float = 1e-4,
        source_std: float = SOURCE_STD,
        controls: ControlMode = "active",
        known: Known | None = None,
        interval: str | pd.Timedelta | None = None,
        forecaster: Forecaster | None = None,
        estimator: Estimator | None = None,
        tables: TableOptions | None = None,
    ) -> None:
        if not 0 <= noise < np.inf:
            raise InputError(f"sensors.noise must be a number of at least 0, not {noise}.")
        self._interval = None if interval is None else parse_interval(interval)
        self.network = network = feeder if isinstance(feeder, Network) else read_feeder(feeder)
        self._noise, self._tables, self._known = noise, tables or TableOptions(), dict(known or {})
        settings(network, self._known)  # refuse a mistyped name before any work
        loads, notices = (None, ()) if history is None else read_history(history, network, tables)
        self._loads = RollingForecast(network.devices, loads, forecaster)
        self._model = PriorModel(network, controls=controls, source_std=source_std)
        self._estimator = estimator or Bayes()
        self._channels: dict[Label, Channel] = {}
        self._is_set_up = False
        self._calibration: tuple[list[Prior], Floats] | None = None
        self._calibrated_until: pd.Timestamp | None = None
        self._said = dict.fromkeys((*network.notices, *notices))
        self._counts: Counter[str] = Counter()
        self._flags: Counter[str] = Counter()
        self._readings = 0

    def update(self, readings: Source, *, known: Known | None = None) -> Estimates:
        """Estimate at each time in a table of readings. `known` adds settings for these times."""
        return join(self._stretches(self._read(readings), self._known | dict(known or {})))

    def forecast(self, steps: int = 96, *, start: str | pd.Timestamp | None = None) -> Estimates:
        """Forecast the voltages, by default from the end of the history."""
        return join(self.stream(steps=steps, start=start))

    def calibrate(self, readings: Source) -> None:
        """Learn steady meter offsets and wrong fixed taps from earlier readings."""
        self._calibrate(self._read(readings))

    def stream(
        self,
        readings: Source | None = None,
        *,
        calibration_steps: int = 0,
        steps: int = 96,
        start: str | pd.Timestamp | None = None,
    ) -> Iterator[Estimates]:
        """Give `update`, or with no readings `forecast`, in stretches that fit in memory.

        The first `calibration_steps` times are estimated as they are, and calibrate the rest.
        """
        if readings is None:
            step, end = self._interval or self._loads.step, self._loads.end
            ahead = future(steps, start or end, step, self._tables.zone if end is None else end.tz)
            return self._stretches(ahead, self._known)
        given = self._read(readings)
        if not 0 <= calibration_steps < len(given.times):
            raise InputError(
                f"calibration_steps must leave some of the {len(given.times):,} times of the "
                f"readings to estimate, and cannot be {calibration_steps}."
            )

        def stretches() -> Iterator[Estimates]:
            if calibration_steps:
                early = select(given, slice(calibration_steps))
                yield from self._stretches(early, self._known)
                self._calibrate(early)
            yield from self._stretches(select(given, slice(calibration_steps, None)), self._known)

        return stretches()

    @property
    def notices(self) -> tuple[str, ...]:
        """All that has been left out, filled or assumed so far, with counts."""
        notices = [*self._said, *self._loads.notices]
        notices += [f"{count:,} {text}" for text, count in self._counts.items()]
        if flagged := self._flags.total():
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self._flags.items())
            notices.append(f"{flagged:,} of {self._readings:,} readings were set aside: {reasons}.")
        if self._flags["gross error"] > _MANY_FLAGS * self._readings:
            notices.append(
                "If those meters are sound, the model or the meters are less exact than stated: "
                "raise sensors.noise or the std column, or give a calibration period."
            )
        return tuple(notices)

    def _read(self, source: Source) -> Measurements:
        readings = read_measurements(source, self.network, self._tables, noise=self._noise)
        readings = on_interval(readings, self._interval)
        self._said |= dict.fromkeys(readings.notices)
        return readings

    def _listen(self, readings: Measurements) -> Indices:
        """Set up for any new channels, and return where each of these is among all."""
        pairs = zip(readings.labels, readings.channels, strict=True)
        new = {label: channel for label, channel in pairs if label not in self._channels}
        if new or not self._is_set_up:
            self._estimator.setup(self.network, tuple((self._channels | new).values()))
            self._channels, self._is_set_up = self._channels | new, True
            if self._calibration is not None:  # setting up forgets it
                priors, values = self._calibration
                self._estimator.calibrate(priors, self._spread(values, np.arange(values.shape[1])))
        position = {label: k for k, label in enumerate(self._channels)}
        return np.array([position[label] for label in readings.labels], dtype=np.intp)

    def _spread(self, values: Floats, columns: Indices) -> Floats:
        """Widen (T, m) values to all M channels."""
        wide = np.full((len(values), len(self._channels)), np.nan)
        wide[:, columns] = values
        return wide

    def _calibrate(self, readings: Measurements) -> None:
        last, every = readings.times[-1], -(-len(readings.times) // _CALIBRATION_STEPS)
        readings, self._calibration = select(readings, slice(None, None, every)), None
        values = self._spread(readings.values, self._listen(readings))
        priors, solved = [], []
        for step, loads in enumerate(self._loads.priors(readings.times, count=False)):
            with suppress(ConvergenceError):
                priors.append(self._model.at(readings.times[step], loads, self._known))
                solved.append(step)
        self._calibration, self._calibrated_until = (priors, values[solved]), last
        self._estimator.calibrate(*self._calibration)
        if isinstance(self._estimator, Bayes):
            found = _findings(self._estimator.calibration, list(self._channels))
            self._said[f"Calibration on {len(priors):,} time(s) found {found}."] = None

    def _stretches(self, readings: Measurements, known: Known) -> Iterator[Estimates]:
        length = np.clip(_STRETCH_ROWS // len(self.network.nodes.bus), 1, _STRETCH_STEPS)
        if self._calibrated_until is not None:
            wall = readings.times.tz_localize(None)
            seen = np.sum(wall <= self._calibrated_until.tz_localize(None))
            self._counts += Counter({_CALIBRATED: int(seen)})
        for first in range(0, len(readings.times), length):
            part = select(readings, slice(first, first + length))
            columns = self._listen(part)
            values, std = self._spread(part.values, columns), self._spread(part.std, columns)
            steps = zip(part.times, self._loads.priors(part.times), values, std, strict=True)
            estimates = [
                self._estimate(self._prior(time, loads, known, row), row, noise)
                for time, loads, row, noise in steps
            ]
            yield tabulate(self.network, list(self._channels), part.times, estimates)

    def _prior(
        self, time: pd.Timestamp, loads: LoadPrior, known: Known, readings: Floats
    ) -> Prior | None:
        """Solve the forecast. If that fails and there are readings to go by, try the spot loads."""
        with suppress(ConvergenceError):
            return self._model.at(time, loads, known)
        if np.isfinite(readings).any():
            spot = fit_forecaster(self.network.devices)[0].predict(pd.DatetimeIndex([time]))[0]
            with suppress(ConvergenceError):
                prior = self._model.at(time, spot, known)
                self._counts[_SPOT] += 1
                return prior
        return None

    def _estimate(self, prior: Prior | None, readings: Floats, std: Floats) -> Estimate:
        if prior is not None:
            with suppress(ConvergenceError):
                if isinstance(self._estimator, Bayes):
                    self._estimator.predict(prior, std=std)
                else:
                    self._estimator.predict(prior)
                found = self._estimator.update(readings)
                self._readings += int(np.sum(~np.isnan(readings)))
                self._flags.update(found.flags.values())
                self._counts.update([_LINEAR] * (not found.converged))
                # Deferred parts are read now, while the estimator is still at this step.
                return Estimate(
                    found.voltage,
                    found.std,
                    angle=found.angle,
                    loads=found.loads,
                    flags=found.flags,
                )
        self._counts[_EMPTY] += 1
        return Estimate(np.full(len(self.network.nodes.bus), np.nan))


def _findings(found: Calibration, labels: list[Label]) -> str:
    """Put a calibration in words."""
    parts = [f"{name} at a tap of {tap:.4f} p.u." for name, tap in found.taps.items()]
    off = np.argsort(-np.abs(found.offsets), kind="stable")[: np.count_nonzero(found.offsets)]
    for k in off[:_NAMED_OFFSETS]:
        unit = "degrees" if labels[k].quantity == "angle_deg" else "p.u."
        parts.append(f"{' '.join(labels[k])} off by {found.offsets[k]:+.2g} {unit}")
    if len(off) > _NAMED_OFFSETS:
        parts.append(f"{len(off) - _NAMED_OFFSETS} smaller offsets")
    return "; ".join(parts).removesuffix(".") or "nothing steadily off"

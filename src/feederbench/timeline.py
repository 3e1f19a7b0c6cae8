"""The times at which a user's feeder is estimated: those of its readings, or the coming ones."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from feederbench.errors import InputError
from feederbench.limits import MAX_STEPS, check_limit
from feederbench.loads.synthetic import parse_start
from feederbench.sensors.measurements import Measurements

_USUAL_STEP = pd.Timedelta(minutes=15)


def parse_interval(interval: str | pd.Timedelta) -> pd.Timedelta:
    """Read a length of time such as "15min"."""
    try:
        length = pd.Timedelta(interval)
    except (ValueError, OverflowError):
        length = pd.NaT
    if not pd.Timedelta(milliseconds=1) <= length <= pd.Timedelta(days=1):
        raise InputError(
            f"interval must be a time of at most a day, such as 30s, 15min or 1h, not '{interval}'."
        )
    return length


def future(
    steps: int, start: str | pd.Timestamp | None, step: pd.Timedelta | None, zone: tzinfo | None
) -> Measurements:
    """Return times with no readings, by default every 15 minutes from now."""
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"steps must be a whole number of at least 1, not {steps}.")
    check_limit(steps, MAX_STEPS, "steps", "Forecast a shorter period.")
    step = step or _USUAL_STEP
    if start is None:
        start = _nearest(pd.DatetimeIndex([pd.Timestamp.now(zone) + step / 2]), step)[0]
    first = start if isinstance(start, pd.Timestamp) else parse_start(start)
    if first.tz is None:
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    nothing = np.empty((steps, 0))
    return Measurements(
        pd.date_range(first, periods=steps, freq=step), (), nothing, nothing, (), ()
    )


def select(readings: Measurements, steps: slice) -> Measurements:
    """Return some of the times, as a view."""
    times, values, std = readings.times[steps], readings.values[steps], readings.std[steps]
    return replace(readings, times=times, values=values, std=std)


def on_interval(readings: Measurements, interval: pd.Timedelta | None) -> Measurements:
    """Give each multiple of `interval` the nearest reading of each channel within half of it."""
    present = ~np.isnan(readings.values)
    if interval is None:
        if present.mean(axis=0).max() > 0.5:
            return readings
        notice = (
            "The sensors seldom report at the same time, and each time is estimated from its own "
            "readings alone. To bring them together, set interval, as in interval=1min."
        )
        return replace(readings, notices=(*readings.notices, notice))

    slots = _nearest(readings.times, interval)
    slot, times = pd.factorize(slots, sort=True)
    away = np.abs((readings.times - slots).total_seconds().to_numpy())
    values = np.full((len(times), present.shape[1]), np.nan)
    std = np.tile([channel.std for channel in readings.channels], (len(times), 1))
    for row in np.argsort(-away, kind="stable"):  # the nearest comes last, and stays
        np.copyto(values[slot[row]], readings.values[row], where=present[row])
        np.copyto(std[slot[row]], readings.std[row], where=present[row])
    kept = np.sum(~np.isnan(values))
    moved, spare = kept - present[away == 0].sum(), present.sum() - kept
    notice = f"interval: {moved:,} reading(s) were moved in time, and {spare:,} left out."
    notices = (*readings.notices, notice) if moved or spare else readings.notices
    return replace(readings, times=times, values=values, std=std, notices=notices)


def _nearest(times: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DatetimeIndex:
    """Round on the local clock, also in the hour that daylight saving repeats."""
    wall = times.tz_localize(None)
    return times + ((wall + step / 2).floor(step) - wall)

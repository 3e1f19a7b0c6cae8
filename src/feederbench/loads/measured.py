"""Any number of distinct households out of a few measured ones."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.errors import InputError
from feederbench.loads.households import Households, Population
from feederbench.loads.series import DAY, LoadSeries, hourly_mean
from feederbench.loads.synthetic import parse_start
from feederbench.seeds import stream

BLOCK_DAYS = 14  # days swap places only within such a block, so seasons stay where they are


@dataclass(frozen=True, eq=False)
class MeasuredHouseholds(Households):
    """Homes from a series with a column each, whose kvar may be all NaN.

    The measured homes are used first, as they are. Each further home is a measured one with its
    days swapped among days of the same type and its clock shifted by up to an hour. Neither moves
    a sample across the start of the scored period.
    """

    homes: LoadSeries
    start: str | None = None  # of the scored period; by default a day that the seed picks
    notices: tuple[str, ...] = ()

    def population(self, *, training_days: int, steps: int, seed: int) -> Population:
        per_day = _samples_per_day(self.homes.times)
        random = stream(seed, "measured households")
        split = self._split(per_day, training_days, steps, random)
        days = min(training_days, split // per_day)
        notices = list(self.notices)
        if days < training_days:
            notices.append(f"The households allow {days} training days, not {training_days}.")

        # Scored days swap with the days after them, so the window runs on to the end of a block.
        block = BLOCK_DAYS * per_day
        window = self.homes[split - days * per_day : split + -(-steps // block) * block]
        split = days * per_day
        power, gaps = _without_gaps(window, split)
        notices += gaps
        order = random.permutation(power.shape[1])
        groups = _swappable_days(window.times, power[0], per_day, days)
        draw = partial(_draw, power[:, order], groups, per_day, split + steps)
        used = window[: split + steps]
        return Population(used.times, split, draw, used.weather, notices=tuple(notices))

    def _split(
        self, per_day: int, training_days: int, steps: int, random: np.random.Generator
    ) -> int:
        """Return the row at which the scored period starts."""
        times = self.homes.times
        last = len(times) - steps
        if last < per_day:
            raise InputError(
                f"The households cover {len(times)} steps, but a day of training ({per_day}) and "
                f"{steps} scored steps need {per_day + steps}. Give a longer table or fewer steps."
            )
        if self.start is not None:
            start = parse_start(self.start).tz_localize(None)
            split = int(np.sum(times.tz_localize(None) < start))
            if not per_day <= split <= last:
                raise InputError(
                    f"start must be from {times[per_day]} to {times[last]}, not {self.start}, to "
                    f"leave a day of training and {steps} scored steps."
                )
            return split
        midnights = np.flatnonzero(np.diff(times.day)) + 1
        fitting = midnights[(midnights >= training_days * per_day) & (midnights <= last)]
        roomy = fitting[fitting + BLOCK_DAYS * per_day <= len(times)]
        if len(roomy):
            # Prefer a start with as many readings around it as any other has, give or take.
            seen = np.r_[0, np.cumsum(np.isfinite(self.homes.kw).sum(axis=1))]
            readings = seen[roomy + steps] - seen[roomy - training_days * per_day]
            return int(random.choice(roomy[readings >= 0.9 * readings.max()]))
        return int(fitting[0]) if len(fitting) else last


def _samples_per_day(times: pd.DatetimeIndex) -> int:
    gaps = (times[1:] - times[:-1]).unique()
    if len(gaps) != 1 or gaps[0] <= pd.Timedelta(0) or DAY % gaps[0]:
        raise InputError(
            "The households need at least two rows, evenly spaced at a step that divides a day, "
            "such as 15 minutes. Resample the table."
        )
    return DAY // gaps[0]


def _without_gaps(window: LoadSeries, split: int) -> tuple[Floats, list[str]]:
    """Return (2, H, T) power of the usable homes. Training gaps are filled from training alone."""
    seen = np.isfinite(window.kw)
    usable = seen[:split].any(axis=0) & seen[split:].any(axis=0)
    usable &= np.any(seen & (window.kw != 0), axis=0)
    if not usable.any():
        raise InputError(
            f"No household has readings other than zero both before and after "
            f"{window.times[split]}. Choose another start, or give a fuller table."
        )
    notices = []
    if not usable.all():
        notices.append(f"{np.sum(~usable)} households have no readings in this period: left out.")
    if missing := np.sum(~seen[:, usable]):
        notices.append(f"{missing} missing household readings were filled with hourly means.")
    power = window.power[:, :, usable]
    power[np.isinf(power)] = np.nan
    metered = np.isfinite(power[:split, 1]).any(axis=0) & np.isfinite(power[split:, 1]).any(axis=0)
    for side in (slice(split), slice(split, None)):
        times = window.times[side]
        for part in (power[side, 0], power[side, 1]):
            np.copyto(part, hourly_mean(times, part)[times.hour], where=np.isnan(part))
    power[:, 1, ~metered] = np.nan
    return np.ascontiguousarray(power.transpose(1, 2, 0)), notices


def _swappable_days(
    times: pd.DatetimeIndex, kw: Floats, per_day: int, training_days: int
) -> list[tuple[Indices, Floats]]:
    """Group whole days by block and type. Each group is in order of its standardised demand."""
    days = len(times) // per_day
    demand = kw[:, : days * per_day].mean(axis=0).reshape(days, per_day).mean(axis=1)
    weekend = np.asarray(times.day_of_week >= 5)[per_day // 2 :: per_day][:days]
    label = (np.arange(days) - training_days) // BLOCK_DAYS * 2 + weekend
    groups = []
    for value in np.unique(label):
        members = np.flatnonzero(label == value)
        members = members[np.argsort(demand[members], kind="stable")]
        groups.append((members, demand[members] / (demand[members].std() or 1.0)))
    return groups


def _draw(
    measured: Floats,
    groups: list[tuple[Indices, Floats]],
    per_day: int,
    steps: int,
    homes: Indices,
    random: np.random.Generator,
) -> Floats:
    count, (_, originals, length) = len(homes), measured.shape
    days = length // per_day
    donor = np.empty((count, days), dtype=np.intp)
    for members, demand in groups:
        # A noisy sort: busy days tend to stay busy, so homes still move together and with weather.
        order = np.argsort(demand + random.normal(0, 1.5, (count, len(members))), axis=1)
        donor[:, members] = members[order]
    shift = random.integers(-(per_day // 24), per_day // 24 + 1, (count, 1, 1))
    sample = np.tile(np.arange(length), (count, 1))
    swapped = donor[:, :, None] * per_day + (np.arange(per_day) + shift) % per_day
    copies = homes >= originals
    sample[copies, : days * per_day] = swapped.reshape(count, -1)[copies]
    power = measured[:, (homes % originals)[:, None], sample[:, :steps]]

    # Unmetered kvar grows more slowly than kW, since the large appliances are heaters.
    modelled = np.isnan(power[1, :, 0])
    ratio, exponent = random.uniform([0.25, 0.6], [0.5, 0.9], (np.sum(modelled), 2)).T[:, :, None]
    power[1, modelled] = ratio * np.abs(power[0, modelled]) ** exponent
    return power

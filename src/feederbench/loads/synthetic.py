"""Synthetic households."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.errors import InputError
from feederbench.loads.households import Households, Population
from feederbench.loads.series import hour_of_day
from feederbench.loads.weather import summer, sunshine, synthetic_weather, wander
from feederbench.seeds import stream

# Mean kW of standby, morning, daytime, evening, late evening, heating and cooling, and their kvar
# per kW.
_KW = np.array([0.25, 0.45, 0.3, 0.8, 0.4, 0.03, 0.12])
_KVAR_PER_KW = np.array([0.6, 0.25, 0.35, 0.25, 0.3, 0.15, 0.55])
_SPIKES_PER_DAY = 4


@dataclass(frozen=True, kw_only=True)
class SyntheticHouseholds(Households):
    """Seeded synthetic homes with habits, weather, appliance spikes, PV and unusual days."""

    minutes: int = 15  # between samples
    pv_share: float = 0.2  # of homes
    surprise_share: float = 0.08  # of days, on which all homes use much more or less
    start: str | None = None  # of the scored period; by default a date that the seed picks

    def __post_init__(self) -> None:
        if self.minutes not in [m for m in range(1, 61) if 60 % m == 0]:
            raise InputError(f"minutes must divide an hour, as 1 or 15 do, not {self.minutes}.")
        for name in ("pv_share", "surprise_share"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {getattr(self, name)}.")

    def population(self, *, training_days: int, steps: int, seed: int) -> Population:
        random = stream(seed, "synthetic households")
        start = pd.Timestamp("2023-01-01") + pd.Timedelta(days=int(random.integers(365)))
        if self.start is not None:
            start = parse_start(self.start)
        step = pd.Timedelta(minutes=self.minutes)
        split = training_days * 1440 // self.minutes
        times = pd.date_range(start - split * step, periods=split + steps, freq=step)
        weather, sun = synthetic_weather(times, random), sunshine(times, random)
        uses = _uses(times, weather["temperature"].to_numpy())
        uses[1:] *= self._mood(times, random)
        return Population(times, split, partial(self._draw, times, uses, sun), weather, sun)

    def _mood(self, times: pd.DatetimeIndex, random: np.random.Generator) -> Floats:
        """Return the (T,) factor on all homes' activity, which no feature foretells."""
        day = np.asarray((times - times[0].normalize()).days)
        days = day[-1] + 1
        surprise = (random.random(days) < self.surprise_share) * random.choice([-0.5, 0.4], days)
        return np.exp(0.08 * wander(times, 6, random)[0] + surprise[day])

    def _draw(
        self,
        times: pd.DatetimeIndex,
        uses: Floats,
        sun: Floats,
        homes: Indices,
        random: np.random.Generator,
    ) -> Floats:
        count = len(homes)
        habits = _KW * random.gamma(4, 1 / 4, (count, len(_KW)))
        reactive = habits * _KVAR_PER_KW * random.uniform(0.6, 1.4, habits.shape)
        power = np.stack([habits, reactive]) @ uses
        power *= np.exp(0.35 * wander(times, 2, random, count) - 0.35**2 / 2)
        power += self._spikes(count, _KW[:5] @ uses[:5], random)
        roofs = np.flatnonzero(random.random(count) < self.pv_share)
        power[0, roofs] -= random.uniform(1, 3, (len(roofs), 1)) * sun
        return power

    def _spikes(self, count: int, activity: Floats, random: np.random.Generator) -> Floats:
        """Return (2, count, T) power of kettles, ovens and washers, used when people are active."""
        steps = len(activity)
        events = random.poisson(_SPIKES_PER_DAY * count * steps * self.minutes / 1440)
        home = random.integers(count, size=events)
        first = random.choice(steps, events, p=activity / activity.sum())
        duration = random.uniform(3, 50, events) / self.minutes
        length = np.ceil(duration).astype(int)
        kw = random.uniform(1, 3, events) * duration / length
        kvar = kw * random.choice([0.02, 0.5], events, p=[0.7, 0.3])  # a heater or a motor
        event = np.repeat(np.arange(events), length)
        step = first[event] + np.arange(len(event)) - (np.cumsum(length) - length)[event]
        event, step = event[step < steps], step[step < steps]
        power = np.zeros((2, count, steps))
        for part, size in zip(power, (kw, kvar), strict=True):
            np.add.at(part, (home[event], step), size[event])
        return power


def parse_start(text: str) -> pd.Timestamp:
    """Read the start of a scored period."""
    try:
        start = pd.Timestamp(str(text))
    except ValueError:
        start = pd.NaT
    if pd.isna(start):
        raise InputError(f"start must be a date such as 2023-03-21, not '{text}'.")
    return start


def _uses(times: pd.DatetimeIndex, temperature: Floats) -> Floats:
    """Return the (7, T) shapes of the uses in `_KW`."""
    hour, weekend = hour_of_day(times), np.asarray(times.day_of_week >= 5)
    dark = 1 - 0.2 * summer(times)

    def around(centre: Floats | float, width: float) -> Floats:
        return np.exp(-0.5 * (((hour - centre + 12) % 24 - 12) / width) ** 2)

    return np.stack(
        [
            np.ones(len(times)),
            around(7.2 + 1.8 * weekend, 1.1) * dark,
            around(13, 3) * (1 + 0.9 * weekend),
            around(18.5, 1.6) * dark,
            around(21.5, 1.5) * dark,
            np.maximum(14 - temperature, 0) * (0.5 + around(15, 6)),
            np.maximum(temperature - 22, 0),
        ]
    )

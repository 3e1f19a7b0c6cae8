"""Synthetic weather of a temperate northern climate, and the noise that it is made from."""

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dtbtrs

from feederbench.arrays import Floats
from feederbench.loads.series import hour_of_day

LATITUDE = np.radians(42.0)


def wander(
    times: pd.DatetimeIndex, hours: float, random: np.random.Generator, count: int = 1
) -> Floats:
    """Return (count, T) standard normal series that forget their past within about `hours`."""
    keep = np.exp(-(times[1] - times[0]).total_seconds() / 3600 / hours)
    shocks = random.standard_normal((count, len(times)))
    shocks[:, 1:] *= np.sqrt(1 - keep**2)
    recursion = np.repeat([[1.0], [-keep]], len(times), axis=1)  # x[t] - keep x[t-1] = shock[t]
    series: Floats = dtbtrs(recursion, shocks.T, uplo="L", diag="U")[0].T if count else shocks
    return series


def summer(times: pd.DatetimeIndex, peak_day: int = 172) -> Floats:
    """Return the season: 1 on `peak_day` of the year and -1 half a year later."""
    return np.cos(2 * np.pi * (np.asarray(times.day_of_year) - peak_day) / 365.25)


def sunshine(times: pd.DatetimeIndex, random: np.random.Generator) -> Floats:
    """Return (T,) PV output per unit: the sun's height, dimmed by fronts and passing clouds."""
    tilt = np.radians(23.44) * summer(times)
    angle = np.pi * (hour_of_day(times) - 12.5) / 12
    height = np.sin(LATITUDE) * np.sin(tilt) + np.cos(LATITUDE) * np.cos(tilt) * np.cos(angle)
    cloud = 1.3 * wander(times, 24, random)[0] + 0.6 * wander(times, 0.5, random)[0]
    return np.maximum(height, 0) * (0.2 + 0.8 / (1 + np.exp(cloud - 1)))


def synthetic_weather(times: pd.DatetimeIndex, random: np.random.Generator) -> pd.DataFrame:
    """Return temperature (deg C) and humidity (%) with seasons, days and spells of a few days."""
    swing = np.cos(2 * np.pi * (hour_of_day(times) - 15) / 24)
    spell, damp = wander(times, 72, random, 2)
    temperature = 14 + 9 * summer(times, 200) + 4 * swing + 3 * spell
    humidity = np.clip(68 - 14 * swing - 4 * spell + 9 * damp, 15, 100)
    return pd.DataFrame({"temperature": temperature, "humidity": humidity}, index=times)

"""Synthetic profiles for what is not a load: PV systems, generators and batteries."""

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.loads.series import hour_of_day
from feederbench.loads.weather import wander


def plant_shapes(
    kind: str, count: int, times: pd.DatetimeIndex, sun: Floats, random: np.random.Generator
) -> Floats:
    """Return (count, T) output per unit of the peak. Only a battery's is ever negative."""
    noise = wander(times, 12 if kind == "generator" else 1, random, count)
    if kind == "pvsystem":
        shape = sun * np.exp(0.08 * noise)
    elif kind == "storage":
        # It stores the midday sun for the evening, and now and then follows other orders.
        hour = hour_of_day(times)
        evening, midday = (np.exp(-0.5 * ((hour - centre) / 1.7) ** 2) for centre in (19, 12.5))
        shape = np.clip((evening - midday) * (0.7 + 0.15 * noise) + 0.05 * noise, -1, 1)
    else:
        shape = np.clip(0.8 + 0.12 * noise, 0, 1)
    return shape / np.maximum(np.abs(shape).max(axis=1, keepdims=True), 1e-12)

"""Power over time."""

from dataclasses import dataclass

import pandas as pd

from feederbench.arrays import Floats


@dataclass(frozen=True, eq=False)
class LoadSeries:
    """Net consumption of D devices at T evenly spaced times. NaN marks what was not recorded."""

    times: pd.DatetimeIndex  # (T,)
    names: tuple[str, ...]  # (D,) as in `Network.devices.names`
    kw: Floats  # (T, D); generation is negative
    kvar: Floats  # (T, D)
    weather: pd.DataFrame | None = None  # on `times`: temperature (deg C), humidity (%)

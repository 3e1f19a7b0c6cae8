"""Load series: households from a source, summed into a feeder's devices."""

from feederbench.loads.assign import Loads, build_loads
from feederbench.loads.households import Households
from feederbench.loads.measured import MeasuredHouseholds
from feederbench.loads.series import LoadSeries
from feederbench.loads.sources import citylearn, read_households, sydney
from feederbench.loads.synthetic import SyntheticHouseholds

__all__ = [
    "Households",
    "LoadSeries",
    "Loads",
    "MeasuredHouseholds",
    "SyntheticHouseholds",
    "build_loads",
    "citylearn",
    "read_households",
    "sydney",
]

"""The schema of `feederbench estimate`."""

from dataclasses import dataclass, field
from pathlib import Path

from feederbench.conf.schema import Feeder, Method, require
from feederbench.errors import InputError
from feederbench.estimation import SOURCE_STD
from feederbench.tables import TableOptions


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """The keys `sensors.*`."""

    noise: float = 1e-4  # p.u., of a reading that states no std


@dataclass(frozen=True, kw_only=True)
class EstimateConfig:
    """The keys of `feederbench estimate`."""

    feeder: Feeder
    history: Path | None = None
    measurements: Path | None = None
    out: Path
    steps: int | None = None  # to forecast, with no measurements
    start: str | None = None  # of that forecast
    interval: str | None = None
    sensors: Sensors = field(default_factory=Sensors)
    source_std: float = SOURCE_STD
    known: dict[str, float] | None = None
    calibration: Path | None = None  # earlier readings
    calibration_steps: int = 0  # or the first ones of `measurements`
    forecast: Method
    estimator: Method
    tables: TableOptions = field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        if not (self.feeder.path or self.feeder.name):
            raise InputError("A feeder is needed. Add feeder.path=Master.dss, or feeder=NAME.")
        require(self.steps is None or self.steps >= 1, "steps", self.steps, "at least 1")
        require(0 <= self.source_std <= 0.2, "source_std", self.source_std, "from 0 to 0.2 p.u.")
        if self.calibration and self.calibration_steps:
            raise InputError("Give calibration or calibration_steps, and not both.")
        if self.calibration_steps and not self.measurements:
            raise InputError("calibration_steps needs readings. Add measurements=readings.csv.")

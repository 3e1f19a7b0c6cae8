"""The schema of `feederbench run`. docs/configuration.md describes each key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from feederbench.conf.schema import Feeder, Method, require
from feederbench.errors import InputError
from feederbench.limits import MAX_STEPS
from feederbench.loads.synthetic import parse_start
from feederbench.sensors.faults import FaultKind
from feederbench.sensors.readings import SensorKind
from feederbench.tables import TableOptions

FigureKind: TypeAlias = Literal[
    "ranking", "curves", "calibration", "map", "error_by_bus", "profile", "forecast"
]


@dataclass(frozen=True, kw_only=True)
class Loads:
    """The keys `loads.*`."""

    name: Literal["synthetic", "citylearn", "file"] = "synthetic"
    path: Path | None = None  # a table of households; wins over the name
    scale: float = 1.0  # of each load's peak, over its spot value
    recorded_share: float = 1.0
    training_days: int = 60
    start: str | None = None  # of the scored period
    minutes: int = 15  # between synthetic samples

    def __post_init__(self) -> None:
        if self.name == "file" and self.path is None:
            raise InputError("loads=file needs loads.path, a table with a column for each home.")
        require(self.scale > 0, "loads.scale", self.scale, "above 0")
        share, days, minutes = self.recorded_share, self.training_days, self.minutes
        require(0 < share <= 1, "loads.recorded_share", share, "above 0 and at most 1")
        require(days >= 1, "loads.training_days", days, "at least 1")
        require(minutes > 0 and 60 % minutes == 0, "loads.minutes", minutes, "a divisor of 60")
        if self.start is not None:
            parse_start(self.start)


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """The keys `sensors.*`."""

    count: int = 5
    buses: tuple[str, ...] | None = None  # wins over the count and the placement
    placement: str = "spread"
    seed: int | None = None  # of the placement alone; by default the study's
    kind: SensorKind = "magnitude"
    noise: float = 1e-4  # p.u.

    def __post_init__(self) -> None:
        require(self.count >= 0, "sensors.count", self.count, "at least 0")
        require(0 <= self.noise < 1, "sensors.noise", self.noise, "from 0 to below 1 p.u.")


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The keys `faults.*`."""

    kind: FaultKind = "none"
    count: int = 1  # of faulty sensors
    size: float = 0.05  # p.u.
    impedance: float = 0.0  # relative standard deviation of each line's error
    tap: float = 0.0  # p.u. that one fixed tap is off by

    def __post_init__(self) -> None:
        require(self.count >= 0, "faults.count", self.count, "at least 0")
        require(0 <= self.impedance <= 1, "faults.impedance", self.impedance, "from 0 to 1")
        require(abs(self.tap) <= 0.2, "faults.tap", self.tap, "from -0.2 to 0.2")


@dataclass(frozen=True, kw_only=True)
class Cell:
    """The keys that decide the numbers. A sweep can span any of them."""

    feeder: Feeder = field(default_factory=Feeder)
    loads: Loads = field(default_factory=Loads)
    tables: TableOptions = field(default_factory=TableOptions)
    forecast: Method
    variance_ratio: float | None = None
    source_std: float = 0.0  # p.u. by which the source wanders, unknown to the estimators
    sensors: Sensors = field(default_factory=Sensors)
    faults: Faults = field(default_factory=Faults)
    steps: int = 96
    calibration_steps: int = 0  # between training and the scored steps
    seed: int = 0
    estimators: tuple[str, ...]
    estimator: dict[str, Method]
    placement: dict[str, Method]

    def __post_init__(self) -> None:
        ratio, steps, before = self.variance_ratio, self.steps, self.calibration_steps
        require(ratio is None or ratio >= 0, "variance_ratio", ratio, "null or at least 0")
        require(0 <= self.source_std <= 0.1, "source_std", self.source_std, "from 0 to 0.1")
        require(1 <= steps <= MAX_STEPS, "steps", steps, f"from 1 to {MAX_STEPS:,}")
        require(0 <= before <= MAX_STEPS, "calibration_steps", before, f"from 0 to {MAX_STEPS:,}")


@dataclass(frozen=True, kw_only=True)
class Design:
    """The keys with which an experiment's file lays a study out."""

    title: str = ""
    description: str = ""
    sweep: dict[str, Any] = field(default_factory=dict)  # key: values, all crossed
    cases: tuple[dict[str, Any], ...] = ()  # keys that go together, crossed with the sweep
    studies: tuple[str, ...] = ()  # other experiments, to run as parts of this one
    procedures: dict[str, Method] = field(default_factory=dict)  # studies that are no grid
    figures: tuple[FigureKind, ...] = get_args(FigureKind)


@dataclass(frozen=True, kw_only=True)
class Runner:
    """The keys `runner.*`."""

    name: Literal["local", "dask"] = "local"
    address: str | None = None  # of a standing Dask scheduler

    def __post_init__(self) -> None:
        if self.address and self.name != "dask":
            raise InputError("runner.address names a Dask scheduler, so it needs runner=dask.")


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """The keys `tracking.*`."""

    uri: str | None = None
    experiment: str | None = None  # in MLflow; by default the study's name
    figures: int = 100  # how many of the rows get figures of their own


@dataclass(frozen=True, kw_only=True)
class Launch:
    """The keys that say where and how a study runs, and change no number."""

    experiment: str | None = None
    out: Path | None = None
    overwrite: bool = False
    dry_run: bool = False
    workers: int | None = None  # by default the cores, up to 8
    runner: Runner = field(default_factory=Runner)
    tracking: Tracking = field(default_factory=Tracking)

    def __post_init__(self) -> None:
        workers = self.workers
        require(workers is None or 1 <= workers <= 1024, "workers", workers, "from 1 to 1024")


@dataclass(frozen=True, kw_only=True)
class Run(Cell, Design, Launch):
    """All keys together, for checking their names."""

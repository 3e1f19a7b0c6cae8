"""The schema of `feederbench place`."""

from dataclasses import dataclass, field
from pathlib import Path

from feederbench.conf.schema import Feeder, Method, require
from feederbench.errors import InputError
from feederbench.estimation import SOURCE_STD
from feederbench.sensors.readings import SensorKind
from feederbench.tables import TableOptions


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """The keys `sensors.*`."""

    count: int | None = None  # of new sensors; beside a target, the most
    target: float | None = None  # RMSE in p.u.
    installed: tuple[str, ...] | None = None
    allowed: tuple[str, ...] | None = None
    buses: tuple[str, ...] | None = None  # a set to rank; beside a count or a target, installed
    kind: SensorKind = "magnitude"
    noise: float = 1e-4  # p.u.
    exchange: bool = True

    def __post_init__(self) -> None:
        require((self.count or 0) >= 0, "sensors.count", self.count, "at least 0")
        require(0 <= self.noise < 1, "sensors.noise", self.noise, "from 0 to below 1 p.u.")
        if self.count is None and self.target is None and self.buses and self.allowed:
            raise InputError(
                "sensors.buses alone ranks just those buses. To add some out of sensors.allowed, "
                "give sensors.count or sensors.target."
            )


@dataclass(frozen=True, kw_only=True)
class PlaceConfig:
    """The keys of `feederbench place`."""

    feeder: Feeder | None = None
    history: Path | None = None
    out: Path
    sensors: Sensors = field(default_factory=Sensors)
    source_std: float = SOURCE_STD
    known: dict[str, float] | None = None
    forecast: Method
    tables: TableOptions = field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        require(0 <= self.source_std <= 0.2, "source_std", self.source_std, "from 0 to 0.2 p.u.")

"""The stage that gives each device a history and a scored period."""

from feederbench.conf import run
from feederbench.loads import (
    Households,
    Loads,
    MeasuredHouseholds,
    SyntheticHouseholds,
    build_loads,
    citylearn,
    read_households,
)
from feederbench.network import Network
from feederbench.tables import TableOptions


def households(settings: run.Loads, tables: TableOptions) -> Households:
    """Return the source that the keys `loads.*` name."""
    if settings.path:
        return read_households(settings.path, start=settings.start, options=tables)
    if settings.name == "citylearn":
        return MeasuredHouseholds(citylearn(), settings.start)
    return SyntheticHouseholds(minutes=settings.minutes, start=settings.start)


def loads(
    network: Network, settings: run.Loads, tables: TableOptions, steps: int, seed: int
) -> Loads:
    """Sum households into the feeder's loads."""
    return build_loads(
        network.devices,
        households(settings, tables),
        steps=steps,
        training_days=settings.training_days,
        seed=seed,
        scale=settings.scale,
        recorded_share=settings.recorded_share,
    )

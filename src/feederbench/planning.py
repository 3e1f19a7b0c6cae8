"""Where to put sensors on a user's feeder, and the error to expect. See docs/placement.md."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from os import PathLike

import pandas as pd

from feederbench.errors import ConvergenceError
from feederbench.estimation import SOURCE_STD
from feederbench.forecast import Forecaster, fit_forecaster
from feederbench.loads.history import read_history
from feederbench.models import PriorModel
from feederbench.models.prior import Known, settings
from feederbench.network import Network, read_feeder
from feederbench.network.opendss_solve import ControlMode
from feederbench.sensors import Siting, channels_at
from feederbench.sensors.plan import SensorPlan, check_request, plan
from feederbench.sensors.readings import SensorKind
from feederbench.tables import TableOptions
from feederbench.tables.table import Source

# Every seventh hour of a week: each hour of the day once, and each day three or four times.
_WEEK = pd.to_timedelta(range(1, 7 * 24, 7), unit="h")


def plan_sensors(
    feeder: str | PathLike[str] | Network,
    history: Source | None = None,
    *,
    count: int | None = None,
    target: float | None = None,
    installed: Sequence[str] = (),
    allowed: Sequence[str] | None = None,
    kind: SensorKind = "magnitude",
    noise: float = 1e-4,
    exchange: bool = True,
    primary_only: bool = False,
    source_std: float = SOURCE_STD,
    controls: ControlMode = "active",
    known: Known | None = None,
    forecaster: Forecaster | None = None,
    tables: TableOptions | None = None,
) -> SensorPlan:
    """Choose the buses for new sensors, for the loads that are forecast after the history.

    Arguments that are not listed here are as for `VoltageEstimator`, whose error this predicts.

    Args:
        count: How many new sensors; beside a target, the most that may be used.
        target: The RMSE to get below, in p.u., at the buses with no sensor.
        installed: Buses that have a sensor already.
        allowed: The only buses that may get one. By default, all from the feeder's head on.
        kind: "magnitude", or "phasor" for sensors that read angles too.
        noise: The standard deviation of every sensor's readings, in p.u. and radians.
        exchange: As for `GreedyPlacement`.
        primary_only: Count errors, and by default offer buses, on the primary side only.
    """
    network = feeder if isinstance(feeder, Network) else read_feeder(feeder)
    siting = Siting.of(
        network,
        allowed=allowed,
        installed=installed,
        kind=kind,
        noise=noise,
        primary_only=primary_only,
    )
    # Refuse a slip before the forecaster is trained.
    check_request(siting, count, target)
    channels_at(network, (), kind=kind, noise=noise)
    settings(network, known or {})

    loads, read = (None, ()) if history is None else read_history(history, network, tables)
    forecaster, assumed = fit_forecaster(network.devices, loads, forecaster=forecaster)
    # The model's own loads are the same at any time.
    times = pd.DatetimeIndex([0]) if loads is None else loads.times[-1] + _WEEK
    forecast, priors = forecaster.predict(times), []
    with closing(PriorModel(network, controls=controls, source_std=source_std)) as model:
        for step, time in enumerate(times):
            with suppress(ConvergenceError):
                priors.append(model.at(time, forecast[step], known))
    if not priors:
        raise ConvergenceError(
            f"The power flow of {network.name} has no solution at the forecast loads. Check that "
            "they are in kW (tables.unit), and within what the feeder can carry."
        )
    notices = [*network.notices, *read, *assumed]
    if failed := len(times) - len(priors):
        notices.append(
            f"{failed} of {len(times)} load conditions have no power flow, and were left out."
        )
    found = plan(replace(siting, priors=priors), count, target, exchange=exchange)
    return replace(found, notices=tuple(notices))

"""`feederbench estimate`: voltages from a user's feeder, load history and readings."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from rich.console import Console

from feederbench.conf.compose import compose
from feederbench.conf.estimate import EstimateConfig
from feederbench.conf.methods import build
from feederbench.conf.schema import Method
from feederbench.errors import ConvergenceError, InputError
from feederbench.estimates import FILES, Estimates, write_estimates
from feederbench.estimation import VoltageEstimator
from feederbench.estimators import Estimator
from feederbench.files import write_text
from feederbench.flows.outputs import check_out, writing_to
from feederbench.forecast import Forecaster

NOTICES = "notices.txt"

Contract = TypeVar("Contract")


def main(arguments: list[str]) -> int:
    """Estimate, write the files, and say what was done."""
    config = compose("estimate", EstimateConfig, arguments)
    check_out(
        config.out,
        (*FILES, NOTICES),
        [config.feeder.path, config.history, config.measurements, config.calibration],
    )
    estimator = VoltageEstimator(
        config.feeder.load(),
        config.history,
        noise=config.sensors.noise,
        source_std=config.source_std,
        controls=config.feeder.controls,
        known=config.known,
        interval=config.interval,
        forecaster=_method(config.forecast, "forecast", Forecaster),
        estimator=_method(config.estimator, "estimator", Estimator),
        tables=config.tables,
    )
    parts = estimator.stream(
        config.measurements,
        calibration_steps=config.calibration_steps,
        steps=config.steps or 96,
        start=config.start,
    )
    if config.calibration:
        estimator.calibrate(config.calibration)
    if config.feeder.primary_only:
        buses = estimator.network.buses
        primary = [name for name, kept in zip(buses.names, buses.primary, strict=True) if kept]
        parts = (replace(p, voltages=p.voltages[p.voltages["bus"].isin(primary)]) for p in parts)

    summary = _Summary()
    with writing_to(config.out):
        write_estimates(summary.follow(parts), config.out)
    notices = list(estimator.notices)
    if config.measurements and (config.steps or config.start):
        notices.append("steps and start are for a forecast: every time of the readings was used.")
    write_text(config.out / NOTICES, "".join(f"{notice}\n" for notice in notices))
    for notice in notices:
        print(f"Notice: {notice}", file=sys.stderr)
    print("Estimated" if config.measurements else "Forecast", summary)
    print(f"Wrote {', '.join(FILES)} and {NOTICES} in {config.out}")
    return 0


def _method(method: Method, key: str, contract: type[Contract] | type) -> Contract:
    built: Contract = build(method, key)
    if not isinstance(built, contract):
        raise InputError(f"{key}: {method['_target_']} is not a subclass of {contract.__name__}.")
    return built


class _Summary:
    """The size and the extremes of the results, gathered as they pass."""

    def __init__(self) -> None:
        self._steps = self._rows = 0
        self._extremes: list[tuple[float, str]] = []

    def follow(self, parts: Iterable[Estimates]) -> Iterator[Estimates]:
        with Console(stderr=True).status("Forecasting the loads") as status:
            for part in parts:
                table = part.voltages
                self._steps += table["time"].nunique()
                self._rows += len(table)
                if len(voltage := table["voltage_pu"].dropna()):
                    for row in table.loc[[voltage.idxmin(), voltage.idxmax()]].itertuples():
                        text = (
                            f"{row.voltage_pu:.4f} p.u. (std {row.std_pu:.4f}) at bus {row.bus}, "
                            f"phase {row.phase}, {row.time}"
                        )
                        self._extremes.append((row.voltage_pu, text))
                status.update(f"{self._steps:,} steps done")
                yield part
        if not self._extremes:
            raise ConvergenceError(
                "The power flow has no solution at any step. Check that the loads are in kW "
                "(tables.unit), and within what the feeder can carry."
            )

    def __str__(self) -> str:
        return (
            f"{self._rows // self._steps:,} voltages at {self._steps:,} time(s).\n"
            f"  Lowest:  {min(self._extremes)[1]}\n  Highest: {max(self._extremes)[1]}"
        )

"""`feederbench place`: where to put sensors, and the error to expect."""

import sys

from rich.console import Console
from threadpoolctl import threadpool_limits

from feederbench.conf.compose import compose
from feederbench.conf.methods import build
from feederbench.conf.place import PlaceConfig
from feederbench.errors import InputError
from feederbench.figures.placement import error_curve, observability_map
from feederbench.files import write_text
from feederbench.flows.outputs import check_out, writing_to
from feederbench.forecast import Forecaster
from feederbench.planning import plan_sensors
from feederbench.sensors import Siting
from feederbench.sensors.plan import MOST_SENSORS, SensorPlan
from feederbench.tables import write_csv

_DEFAULT_COUNT = 10
_ROWS = 20  # of the ranking, in the terminal
_PLOTS = ("expected_error", "observability")
_FILES = (
    "sensors.csv",
    "summary.txt",
    *(f"{p}.{s}" for p in _PLOTS for s in ("png", "pdf", "csv")),
)


def main(arguments: list[str]) -> int:
    """Plan, write the files, and give the answer."""
    config = compose("place", PlaceConfig, arguments)
    # NumPy and SciPy each have BLAS threads, and on these small products they hinder each other.
    with Console(stderr=True).status("Placing sensors"), threadpool_limits(1):
        plan = _plan(config)
        answer = _answer(plan, config.sensors.count)
        notices = [f"Notice: {notice}" for notice in plan.notices]
        with writing_to(config.out):
            write_csv(plan.sensors, config.out / "sensors.csv")
            write_text(config.out / "summary.txt", "\n".join([answer, *notices, ""]))
            for draw in (error_curve, observability_map):
                draw(plan).save(config.out)
    for notice in notices:
        print(notice, file=sys.stderr)
    if plan.buses:
        print(plan.sensors.to_string(index=False, max_rows=_ROWS, float_format="{:.2e}".format))
    print(answer)
    print(f"Wrote sensors.csv, summary.txt, expected_error.* and observability.* in {config.out}")
    return 0


def _plan(config: PlaceConfig) -> SensorPlan:
    feeder, sensors = config.feeder, config.sensors
    if feeder is None:
        raise InputError("A feeder is needed. Add feeder.path=Master.dss, or feeder=NAME.")
    check_out(config.out, _FILES, [feeder.path, config.history])
    forecaster = build(config.forecast, "forecast")
    if not isinstance(forecaster, Forecaster):
        raise InputError(f"forecast: {config.forecast['_target_']} is not a Forecaster.")
    network = feeder.load()
    count, allowed, installed = sensors.count, sensors.allowed, sensors.installed or ()
    if count is None and sensors.target is None:
        allowed = sensors.buses or allowed
        offered = Siting.of(
            network, allowed=allowed, installed=installed, primary_only=feeder.primary_only
        ).candidates
        count = len(offered) if sensors.buses else min(len(offered), _DEFAULT_COUNT)
    else:
        installed += sensors.buses or ()
    return plan_sensors(
        network,
        config.history,
        count=count,
        target=sensors.target,
        installed=installed,
        allowed=allowed,
        kind=sensors.kind,
        noise=sensors.noise,
        exchange=sensors.exchange,
        primary_only=feeder.primary_only,
        source_std=config.source_std,
        controls=feeder.controls,
        known=config.known,
        forecaster=forecaster,
        tables=config.tables,
    )


def _answer(plan: SensorPlan, budget: int | None) -> str:
    """Put a plan in words."""
    installed, offered = len(plan.siting.installed), len(plan.siting.candidates)
    before = f"the {installed} installed sensor(s)" if installed else "no sensor"
    text = f"Expected RMSE: {plan.rmse[0]:.2e} p.u. with {before}"
    if plan.buses:
        text += f", and {plan.rmse[-1]:.2e} p.u. with {len(plan.buses)} new one(s)"
    if plan.target is None:
        return f"{text}."
    text += f".\nThe target of {plan.target:g} p.u. "
    if plan.best_reachable is None:
        return f"{text}is met."
    count, rmse = plan.best_reachable
    budget = MOST_SENSORS if budget is None else budget
    if count <= budget < offered:
        return (
            f"{text}cannot be met with at most {budget} new sensor(s). The best reachable is "
            f"{rmse:.2e} p.u. To try more, raise sensors.count."
        )
    return (
        f"{text}cannot be met. The best reachable is {rmse:.2e} p.u., with a sensor on {count} of "
        f"the {offered} allowed bus(es). Allow more buses, or use sensors with less noise."
    )

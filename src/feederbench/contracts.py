"""The checks that our methods pass, to run on your own. Each raises `ContractError` on a breach.

Each takes a function with no arguments that makes the method, such as its class.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.errors import ContractError, NotApplicableError
from feederbench.estimators import Estimator
from feederbench.estimators.trace import Trace, trace
from feederbench.forecast import Forecaster, LoadForecast, draw_around, forecast_loads
from feederbench.loads import SyntheticHouseholds, build_loads
from feederbench.models import Prior, voltage_priors
from feederbench.network import Channel, Network, Truth, load_feeder, simulate
from feederbench.sensors import Placement, Siting, SpreadPlacement, channels_at, place, read

_STEPS = 4
_FEEDERS = ("ieee37", "lv142")  # delta with a regulator, and wye with single-phase services


def check_estimator(make: Callable[[], Estimator]) -> None:
    """Check an estimator with magnitudes, phasors, twin sensors, gaps and no sensor at all.

    It may raise `NotApplicableError` for some of these, but not for all.
    """
    ran = 0
    for name in _FEEDERS:
        network, priors, truth = _scenario(name)
        buses = place(SpreadPlacement(), Siting.of(network), 4)
        usual = channels_at(network, buses)
        cases = {
            "voltage magnitudes": usual,
            "phasors": channels_at(network, buses, kind="phasor"),
            "each sensor twice": usual + usual,
            "missing readings": usual,
            "no sensor": (),
        }
        for case, channels in cases.items():
            readings = read(network, channels, truth)
            if case == "missing readings":
                readings[1, ::2] = readings[2] = np.nan
            try:
                _check_case(make, network, channels, priors, readings, truth)
                ran += 1
            except NotApplicableError:
                continue
            except Exception as error:
                raise ContractError(f"On {name}, with {case}: {error}") from error
    _require(ran > 0, "It was not applicable to any case.")


def check_forecaster(make: Callable[[], Forecaster]) -> None:
    """Check a forecaster's shapes, that it repeats itself, and that it needs no weather."""
    devices = load_feeder("ieee37").devices
    loads = build_loads(devices, SyntheticHouseholds(minutes=60), steps=_STEPS, training_days=14)
    history, actual = loads.history, loads.actual
    untouched = history.power
    try:
        first, second = (forecast_loads(make(), history, actual) for _ in range(2))
        forecast_loads(make(), replace(history, weather=None), replace(actual, weather=None))
    except Exception as error:
        raise ContractError(f"On two weeks of hourly loads: {error}") from error
    _require(np.array_equal(history.power, untouched), "It changed the history.")
    same = np.array_equal(first.mean, second.mean) and np.array_equal(first.std, second.std)
    _require(same, "Two fits gave different forecasts. Seed what is random.")
    _require(first.times.equals(actual.times), "Its forecast is for other times than were asked.")
    if first.loadings is not None:
        shares = np.sum(first.loadings**2, axis=2)
        _require(bool(np.all(shares <= 1 + 1e-9)), "The squares of its loadings sum to over 1.")


def check_placement(make: Callable[[], Placement]) -> None:
    """Check that a placement picks distinct candidates, and the same ones for the same seed."""
    for name in _FEEDERS:
        network, priors, _ = _scenario(name)
        free = Siting.of(network, priors)
        bound = Siting.of(
            network, priors, allowed=free.candidates[3:9], installed=free.candidates[:1]
        )
        for siting, count in ((free, 1), (free, 4), (bound, len(bound.candidates))):
            try:
                first, second = (place(make(), siting, count) for _ in range(2))
            except Exception as error:
                raise ContractError(f"On {name}, with {count} sensors: {error}") from error
            _require(first == second, "It chose differently twice. Draw from siting.seed.")


def _check_case(
    make: Callable[[], Estimator],
    network: Network,
    channels: Sequence[Channel],
    priors: list[Prior],
    readings: Floats,
    truth: Truth,
) -> None:
    def run() -> Trace:
        given = copy.deepcopy(priors)
        found = trace(make(), network, channels, given, readings)
        for mine, theirs in zip(priors, given, strict=True):
            kept = [(p.voltage, p.controls, p.loads.mean, p.loads.std) for p in (mine, theirs)]
            _require(all(map(np.array_equal, *kept)), "It changed a prior.")
        return found

    first, second = run(), run()
    same = np.array_equal(first.voltage, second.voltage)
    _require(same, "Two runs gave different voltages. Seed what is random.")
    error = np.abs(first.voltage - np.abs(network.nodes.phasors(truth.voltage))).max()
    _require(error < 0.2, f"It is off by {error:.3g} p.u. Give magnitudes in p.u., node by node.")
    if not channels:
        prior = np.abs([network.nodes.phasors(each.voltage) for each in priors])
        _require(np.allclose(first.voltage, prior, atol=1e-4), "It must return the prior.")


def _scenario(name: str) -> tuple[Network, list[Prior], Truth]:
    network = load_feeder(name)
    mean = np.tile(0.5 * np.stack([network.devices.kw, network.devices.kvar]), (_STEPS, 1, 1))
    times = pd.date_range("2023-01-01", periods=_STEPS, freq="h")
    kw, kvar, told = draw_around(LoadForecast(times, mean, 0 * mean), 0.3, seed=0)
    return network, voltage_priors(network, told), simulate(network, np.stack([kw, kvar], axis=1))


def _require(holds: bool, breach: str) -> None:
    if not holds:
        raise ContractError(breach)

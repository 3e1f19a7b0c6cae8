import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError, NotApplicableError
from feederbench.estimators import LLSE
from feederbench.forecast.prior import LoadForecast
from feederbench.models import voltage_priors
from feederbench.models.lindistflow import LinDist3Flow
from feederbench.network import Channel, load_feeder, simulate
from feederbench.network.feeders import from_commands
from feederbench.sensors import channels_at, read

PARENT = [None, 0, 1, 2, 1, 4, 5, 2]
OHMS = [0, 0.5 + 0.9j, 0.8 + 0.7j, 1.1 + 0.5j, 0.6 + 0.6j, 0.9 + 0.4j, 1.3 + 0.6j, 0.7 + 0.3j]
SENSORS = ["799r", "709", "722", "728", "741"]


def tree(*more):
    commands = ["new circuit.tree phases=1 bus1=b0.1 basekv=5 z1=[0.1 0.3]"]
    for k, ohms in list(enumerate(OHMS))[1:]:
        commands += [
            f"new line.{k} phases=1 bus1=b{PARENT[k]}.1 bus2=b{k}.1 length=1 "
            f"rmatrix=[{ohms.real}] xmatrix=[{ohms.imag}] cmatrix=[0]",
            f"new load.{k} phases=1 bus1=b{k}.1 kv=5 kw={20 + 10 * k} kvar={40 - 3 * k}",
        ]
    return from_commands("tree", [*commands, *more])


@pytest.fixture(scope="module")
def ieee37():
    return load_feeder("ieee37")


def scenario(network, steps=1, ratio=0.3):
    mean = 0.6 * np.tile([network.devices.kw, network.devices.kvar], (steps, 1, 1))
    forecast = LoadForecast(pd.date_range("2024-01-01", periods=steps), mean, ratio * mean)
    loads = np.random.default_rng(0).normal(mean, forecast.std)
    frozen = {"controls": "frozen"}
    return voltage_priors(network, forecast, **frozen), simulate(network, loads, **frozen)


def ready(network, channels, prior):
    estimator = LLSE()
    estimator.setup(network, channels)
    estimator.predict(prior)
    return estimator


def formula(z_e, z_m, loads, dy_m):
    """The paper's L[dy_e | dy_m], and the variance of its error."""
    mean, covariance = loads.mean.ravel(), np.diag(loads.std.ravel() ** 2)
    gain = z_e @ covariance @ z_m.T @ np.linalg.inv(z_m @ covariance @ z_m.T)
    variance = np.diag((z_e - gain @ z_m) @ covariance @ z_e.T)
    return z_e @ mean + gain @ (dy_m - z_m @ mean), np.maximum(variance, 0)


def test_it_is_the_papers_formula_on_one_phase():
    network, sensors = tree(), [0, 3, 5]
    nearest = [0, 0, 3, 3, 5, 5, 5, 3]
    (prior,), truth = scenario(network)
    channels = channels_at(network, [f"b{k}" for k in sensors])
    (readings,) = read(network, channels, truth)
    estimate = ready(network, channels, prior).update(readings)

    path = np.eye(len(PARENT))  # row k marks the lines from the head to bus k
    for k in range(1, len(PARENT)):
        path[k] += path[PARENT[k]]
    common = (path * OHMS) @ path[1:].T * 1e3 / 5000**2
    z = -2 * np.hstack([common.real, common.imag])
    y = np.zeros(len(PARENT))
    y[sensors] = readings**2
    dy, variance = formula(
        z - z[nearest], np.diff(z[sensors], axis=0), prior.loads, np.diff(readings**2)
    )
    order = [network.bus(f"b{k}") for k in range(len(PARENT))]
    voltage = np.sqrt(y[nearest] + dy)
    assert estimate.voltage[order] == pytest.approx(voltage, abs=1e-9)
    assert estimate.std[order] == pytest.approx(np.sqrt(variance) / 2 / voltage, rel=0.02, abs=1e-8)


def test_it_is_the_papers_formula_on_three_phases(ieee37):
    """Independent differences are all met exactly, so any sensor will do as the anchor."""
    (prior,), truth = scenario(ieee37)
    channels = channels_at(ieee37, SENSORS)
    (readings,) = read(ieee37, channels, truth)
    estimate = ready(ieee37, channels, prior).update(readings)

    model = LinDist3Flow(ieee37, prior.controls)
    idle = model.solve(0 * prior.loads.mean)[0]
    z = np.transpose([model.solve(unit.reshape(2, -1))[0] - idle for unit in np.eye(60)])
    measured = np.array([ieee37.nodes_at(ieee37.bus(bus)) for bus in SENSORS])
    nodes = np.arange(3, len(idle))  # all but the source's, which are to neutral
    y, anchor = readings.reshape(-1, 3) ** 2, measured[0, nodes % 3]
    dy, _ = formula(
        z[nodes] - z[anchor],
        np.diff(z[measured], axis=0).reshape(-1, 60),
        prior.loads,
        np.diff(y - idle[measured], axis=0).ravel(),
    )
    expected = np.sqrt(y[0, nodes % 3] + idle[nodes] - idle[anchor] + dy)
    assert estimate.voltage[nodes] == pytest.approx(expected, abs=1e-7)


def test_it_beats_the_forecast_where_the_papers_assumptions_hold(ieee37):
    priors, truth = scenario(ieee37, 20)
    channels = channels_at(ieee37, SENSORS, noise=0)
    estimator = ready(ieee37, channels, priors[0])
    estimates = [estimator.update(row).voltage for row in read(ieee37, channels, truth)]
    true, forecast = (np.abs(ieee37.nodes.phasors(x.voltage)) for x in (truth, priors[0]))
    assert np.linalg.norm(estimates - true) < 0.4 * np.linalg.norm(forecast - true)


def test_missing_repeated_and_other_channels_change_nothing(ieee37):
    (prior,), truth = scenario(ieee37)
    channels = channels_at(ieee37, SENSORS)
    (readings,) = read(ieee37, channels, truth)
    expected = ready(ieee37, channels, prior).update(readings)
    extra = channels[4], Channel("736", "ab"), Channel("741", "ab", "angle_deg")
    estimator = ready(ieee37, [*channels, *extra], prior)
    estimator.update(np.append(readings, [readings[4], 1.0, 30.0]))
    estimate = estimator.update(np.append(readings, [readings[4], np.nan, 30.0]))
    assert estimate.voltage == pytest.approx(expected.voltage, abs=1e-8)
    assert estimate.std == pytest.approx(expected.std, abs=1e-7)


def test_certain_loads_leave_only_the_anchor_to_move():
    network = tree()
    (prior,), truth = scenario(network, ratio=0)
    channels = channels_at(network, ["b0", "b6"], noise=0)
    estimate = ready(network, channels, prior).update(read(network, channels, truth)[0] + 0.01)
    true = np.abs(network.nodes.phasors(truth.voltage[0]))
    assert estimate.voltage == pytest.approx(true + 0.01, abs=1e-3)
    assert not estimate.std.any()


def test_a_gain_is_not_shared_between_taps(ieee37):
    mean = np.multiply.outer([0.2, 1.0], [ieee37.devices.kw, ieee37.devices.kvar])
    forecast = LoadForecast(pd.date_range("2024-01-01", periods=2), mean, np.ones_like(mean))
    light, heavy = voltage_priors(ieee37, forecast)
    assert not np.array_equal(light.controls, heavy.controls)
    channels, readings = channels_at(ieee37, ["799", "741"]), np.ones(6)
    estimator = ready(ieee37, channels, light)
    estimator.predict(heavy)
    fresh = ready(ieee37, channels, heavy).update(readings)
    assert estimator.update(readings).voltage == pytest.approx(fresh.voltage, abs=1e-12)


def test_a_meshed_feeder_is_not_applicable():
    with pytest.raises(NotApplicableError, match=r"line\.tie closes a loop.*bayes or wls"):
        LLSE().setup(tree("new line.tie phases=1 bus1=b3.1 bus2=b6.1"), ())


def test_bad_calls_are_named():
    network, estimator = tree(), LLSE()
    estimator.setup(network, channels_at(network, ["b3"]))
    with pytest.raises(InputError, match="Call predict"):
        estimator.update(np.ones(1))
    estimator.predict(scenario(network)[0][0])
    with pytest.raises(InputError, match="Expected 1 readings"):
        estimator.update(np.ones((2, 1)))

import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError
from feederbench.estimators import Nearest
from feederbench.forecast.prior import LoadForecast
from feederbench.models import voltage_priors
from feederbench.network import Channel, simulate
from feederbench.network.feeders import from_commands
from feederbench.sensors import channels_at, read


@pytest.fixture(scope="module")
def network():
    """s - a --- b - c, with a lateral and a service on phase b, and a delta-wye transformer."""
    return from_commands(
        "street",
        [
            "new circuit.street bus1=s basekv=11",
            "new line.a bus1=s bus2=a length=1",
            "new line.b bus1=a bus2=b length=5",
            "new line.c bus1=b bus2=c length=1",
            "new line.side phases=1 bus1=a.2 bus2=side.2 length=1",
            "new transformer.home phases=1 windings=3 buses=[b.2 home.1.0 home.0.2] "
            "kvs=[6.35 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4",
            "new transformer.lv buses=[c lv] conns=[delta wye] kvs=[11 0.4] kvas=[500 500] "
            "xhl=2 tap=1.04",
            "new load.c bus1=c kv=11 kw=3000",
            "new load.lv bus1=lv kv=0.4 kw=100",
            "new load.home bus1=home.1.2 phases=2 kv=0.208 kw=10",
        ],
    )


@pytest.fixture(scope="module")
def priors(network):
    mean = np.multiply.outer(np.linspace(0.9, 1.1, 9), [network.devices.kw, network.devices.kvar])
    times = pd.date_range("2024-01-01", periods=len(mean), freq="h")
    return voltage_priors(network, LoadForecast(times, mean, 0.1 * mean))


def estimate(network, priors, readings):
    """Turn {"bus.phase": reading} into {"bus": its nodes' estimates}."""
    estimator = Nearest()
    estimator.setup(network, [Channel(*name.split(".")) for name in readings])
    estimator.predict(priors[0])
    voltage = estimator.update(np.array(list(readings.values()))).voltage.round(9)
    return {bus: list(voltage[network.nodes_at(k)]) for k, bus in enumerate(network.buses.names)}


def test_each_node_takes_the_nearest_reading_on_its_phase(network, priors):
    readings = {"s.a": 1.01, "s.b": 1.02, "s.c": 1.03, "c.a": 0.91, "c.b": 0.92}
    voltage = estimate(network, priors, readings)
    assert voltage["a"] == [1.01, 1.02, 1.03]
    assert voltage["b"] == voltage["c"] == [0.91, 0.92, 1.03]
    assert voltage["side"] == [1.02]
    assert voltage["home"] == [0.92, 0.92]  # its legs are named a and b, but phase b feeds both


def test_a_measured_node_takes_its_own_reading(network, priors):
    readings = {"home.a": 0.95, "home.b": 0.96, "c.ab": 0.9, "c.a": 0.97, "lv.c": 0.99}
    voltage = estimate(network, priors, readings)
    assert voltage["home"] == [0.95, 0.96]
    assert (voltage["c"][0], voltage["lv"][2]) == (0.97, 0.99)


def test_a_phase_with_no_sensor_borrows_another(network, priors):
    assert estimate(network, priors, {"side.b": 0.98})["c"] == [0.98] * 3


def test_a_meter_across_both_legs_of_a_service_is_scaled(network, priors):
    assert estimate(network, priors, {"home.ab": 0.95 * 2 / np.sqrt(3)})["home"] == [0.95, 0.95]


def test_a_missing_reading_passes_to_the_next_sensor(network, priors):
    assert estimate(network, priors, {"s.b": 1.02, "c.b": np.nan})["c"][1] == 1.02


@pytest.mark.parametrize("gaps", [False, True])
def test_calibration_removes_meter_offsets_and_steady_differences(network, priors, gaps):
    source = np.full((len(priors) + 1, 1), 1.0)
    source[-1] = 1.02  # a swing at the scored step, which no prior knows of
    loads = np.array([prior.loads.mean for prior in [*priors, priors[4]]])
    truth = simulate(network, loads, settings=source)
    channels = [Channel("s", "", "p_kw", 1.0), *channels_at(network, ["a"], noise=0)]
    readings = read(network, channels, truth) + np.array([0, 0.01, -0.005, 0.002])
    if gaps:
        readings[0, 1], readings[1:3, 2], readings[5, 3] = 230, np.nan, np.inf
    estimator, errors = Nearest(), []
    for calibrated in False, True:
        estimator.setup(network, channels)
        if calibrated:
            estimator.calibrate(priors, readings[:-1])
        estimator.predict(priors[4])
        true = np.abs(network.nodes.phasors(truth.voltage[-1]))
        errors.append(np.abs(estimator.update(readings[-1]).voltage - true).max())
    assert errors[0] > 0.02 and errors[1] < 1.5e-3


@pytest.mark.parametrize("channels", [(), (Channel("a", "a"),)])
def test_calibration_without_readings_learns_no_offset(network, priors, channels):
    estimator = Nearest()
    estimator.setup(network, channels)
    estimator.calibrate(priors[:1], np.full((1, len(channels)), np.nan))
    estimator.predict(priors[0])
    prior = np.abs(network.nodes.phasors(priors[0].voltage))
    assert estimator.update(prior[3 : 3 + len(channels)]).voltage == pytest.approx(prior)


def test_bad_calls_are_named(network, priors):
    estimator = Nearest()
    estimator.setup(network, [Channel("a", "a")])
    with pytest.raises(InputError, match="Call predict"):
        estimator.update(np.ones(1))
    with pytest.raises(InputError, match="a row of readings for each prior"):
        estimator.calibrate(priors, np.ones((2, 1)))
    estimator.predict(priors[0])
    for shape in (2,), (3, 1):
        with pytest.raises(InputError, match="Expected 1 readings"):
            estimator.update(np.ones(shape))

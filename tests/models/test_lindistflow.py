import numpy as np
import pytest

from feederbench.errors import InputError, NotApplicableError
from feederbench.models.equations import Equations
from feederbench.models.lindistflow import LinDist3Flow, model_error
from feederbench.network import load_feeder, simulate
from feederbench.network.feeders import from_commands

R = np.array([[0.35, 0.16, 0.15], [0.16, 0.34, 0.14], [0.15, 0.14, 0.36]])
X = np.array([[1.02, 0.50, 0.42], [0.50, 1.05, 0.38], [0.42, 0.38, 1.03]])
VOLTS = 4160 / np.sqrt(3)
# Bus: the bus that feeds it, the length, and the kVA on each of its phases.
TREE = {
    "m": ("s", 0.4, {0: 200 + 90j, 1: 50 + 40j, 2: 120 + 30j}),
    "n": ("m", 0.3, {0: 90 + 20j, 1: -150 + 0j, 2: 210 + 100j}),
    "two": ("m", 0.2, {0: 60 + 25j, 2: 110 - 40j}),
    "one": ("two", 0.3, {2: 80 + 45j}),
}


def feeder(*more):
    commands = ["new circuit.tree bus1=s basekv=4.16 mvasc3=100 mvasc1=100"]
    for bus, (parent, length, loads) in TREE.items():
        phases, numbers = list(loads), "".join(f".{phase + 1}" for phase in loads)
        r, x, c = (
            " | ".join(" ".join(str(part[i, j]) for j in phases if j <= i) for i in phases)
            for part in (R, X, 0 * R)
        )
        commands.append(
            f"new line.{bus} phases={len(phases)} bus1={parent}{numbers} bus2={bus}{numbers} "
            f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] length={length}"
        )
        commands += [
            f"new load.{bus}{k} bus1={bus}.{k + 1} phases=1 kv=2.4 kw={s.real} kvar={s.imag}"
            for k, s in loads.items()
        ]
    return from_commands("tree", [*commands, *more])


def spot(network, *scales):
    return np.multiply.outer(scales, [network.devices.kw, network.devices.kvar])


def settings(network):
    return np.array([control.value for control in network.controls])


def flow(bus):
    """The lossless flow into a bus, by phase, in VA."""
    own = np.array([1e3 * TREE[bus][2].get(phase, 0) for phase in range(3)])
    return own + sum(flow(child) for child, (parent, *_) in TREE.items() if parent == bus)


def test_it_is_the_papers_equations_line_by_line():
    s = np.sqrt(3)
    two_m = np.array(
        [
            [2 * R[0, 0], -R[0, 1] + s * X[0, 1], -R[0, 2] - s * X[0, 2]],
            [-R[1, 0] - s * X[1, 0], 2 * R[1, 1], -R[1, 2] + s * X[1, 2]],
            [-R[2, 0] + s * X[2, 0], -R[2, 1] - s * X[2, 1], 2 * R[2, 2]],
        ]
    )
    two_n = np.array(
        [
            [-2 * X[0, 0], X[0, 1] + s * R[0, 1], X[0, 2] - s * R[0, 2]],
            [X[1, 0] - s * R[1, 0], -2 * X[1, 1], X[1, 2] + s * R[1, 2]],
            [X[2, 0] + s * R[2, 0], X[2, 1] - s * R[2, 1], -2 * X[2, 2]],
        ]
    )
    y, theta = {"s": np.ones(3)}, {"s": np.radians([0, -120, 120])}
    for bus, (parent, length, _) in TREE.items():
        p, q = (length * part(flow(bus)) / VOLTS**2 for part in (np.real, np.imag))
        y[bus] = y[parent] - (two_m @ p - two_n @ q)
        theta[bus] = theta[parent] + (two_n @ p + two_m @ q) / 2

    network = feeder()
    model = LinDist3Flow(network, settings(network), infinite_head=True)
    squares, angles = model.solve(spot(network, 1)[0], network.conductors.no_load)
    where = zip(network.nodes.bus, network.nodes.phase, strict=True)
    nodes = [(network.buses.names[bus], "abc".index(phase)) for bus, phase in where]
    assert len(nodes) == 12 and np.ptp(squares) > 0.05
    assert squares == pytest.approx([y[bus][k] for bus, k in nodes], abs=1e-9)
    assert np.radians(angles) == pytest.approx([theta[bus][k] for bus, k in nodes], abs=1e-8)


@pytest.fixture(scope="module")
def untidy():
    """With a delta load, a capacitor, an off-nominal tap and a centre-tapped service."""
    return feeder(
        "new load.delta bus1=n.1.2 phases=1 conn=delta kv=4.16 kw=150 kvar=60",
        "new capacitor.c bus1=n kv=4.16 kvar=300",
        "new transformer.t buses=[n lv] conns=[delta wye] kvs=[4.16 0.48] kvas=[500 500] tap=1.05",
        "new load.lv bus1=lv.2 phases=1 kv=0.277 kw=60 kvar=20",
        "new transformer.ct phases=1 windings=3 buses=[one.3 home.1.0 home.0.2] "
        "kvs=[2.4 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4",
        "new load.home bus1=home.1 phases=1 kv=0.12 kw=12 kvar=4",
    )


def test_the_extensions_leave_only_an_error_of_second_order(untidy):
    half, whole = (model_error(untidy, simulate(untidy, spot(untidy, s))) for s in (0.05, 0.1))
    for name in "max_percent", "rms_percent", "max_degrees":
        assert whole[name] / half[name] == pytest.approx(4, rel=0.05)


def test_the_sensitivity_is_opendss_slope_at_no_load(untidy):
    change = 1e-2 * np.random.default_rng(0).standard_normal((2, len(untidy.devices.names)))
    up, down = np.abs(untidy.nodes.phasors(simulate(untidy, np.array([change, -change])).voltage))
    slopes = LinDist3Flow(untidy, settings(untidy)).sensitivity(Equations.of(untidy).nodes)
    assert np.tensordot(slopes, change) == pytest.approx((up**2 - down**2) / 2, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("ieee37", 1),
        ("lv142", 1),
        ("radial", 1),
        ("european_lv", 1),
        ("ieee123", 0.8),
        ("ieee13", 0.6),
        ("ieee34", 0.4),
    ],
)
def test_it_is_within_the_papers_bounds_at_the_same_taps(request, name, share):
    if name not in ("ieee37", "lv142", "radial"):
        request.getfixturevalue("public_data")
    network = load_feeder(name)
    error = model_error(network, simulate(network, spot(network, share / 4, share, share / 2)))
    assert 0 < error["rms_percent"] < error["max_percent"] < 0.5
    assert 0 < error["max_degrees"] < 0.25


def test_the_losses_of_a_forecast_correct_it(untidy):
    truth = simulate(untidy, spot(untidy, 1, 0.8))
    exact, rough = (model_error(untidy, truth, forecast=s * truth.loads) for s in (1, 0.9))
    assert exact["corrected_max_percent"] < 1e-4 and exact["corrected_max_degrees"] < 1e-4
    assert 0.1 < rough["corrected_max_percent"] / rough["max_percent"] < 0.3
    with pytest.raises(InputError, match="shape"):
        model_error(untidy, truth, forecast=truth.loads[0])


def test_a_loop_is_refused_by_name():
    network = feeder("new line.tie bus1=s bus2=n")
    with pytest.raises(NotApplicableError, match=r"line\.tie closes a loop"):
        LinDist3Flow(network, settings(network))

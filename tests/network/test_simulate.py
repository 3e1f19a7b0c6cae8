"""The truth, and the traps that OpenDSS sets on the way to it."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from feederbench.errors import ConvergenceError, InputError
from feederbench.network import load_feeder, read_feeder, simulate
from feederbench.network.admittance import stamp
from feederbench.network.perturb import perturb, with_taps


@pytest.fixture(scope="module")
def case(feeders):
    return lambda name: read_feeder(feeders / name / "Master.dss")


def drawn(network, voltage, bus):
    """Return the kVA that leaves the wires at a bus, by Kirchhoff's law."""
    current = stamp(network.branches, len(voltage)) @ voltage
    return -1e-3 * (voltage * current.conj())[network.conductors_at(network.bus(bus))].sum()


@pytest.mark.parametrize("pu", [0.45, 0.85, 1.0, 1.2])
def test_loads_draw_their_kw_and_kvar_at_any_voltage(trunk, pu):
    # Past vminpu, vlowpu and vmaxpu OpenDSS would not, and its default tolerance is too coarse.
    network = trunk("Edit Load.d model=2 pf=0.8", "Set LoadMult=0.5 Year=4")
    loads = np.zeros((3, 2, 4))
    loads[:, :, 3] = [[900, 100], [300, 100], [-400, -250]]
    truth = simulate(network, loads, settings=np.full((3, 1), pu))
    for voltage, (kw, kvar) in zip(truth.voltage, loads[:, :, 3], strict=True):
        assert drawn(network, voltage, "d") == pytest.approx(complex(kw, kvar), rel=1e-7)
        assert abs(network.nodes.phasors(voltage)[0]) == pytest.approx(pu, abs=0.01)


def test_nodes_are_matched_by_name_when_disabled_elements_reorder_them(trunk, spot):
    def lateral(bus, km):
        return f"New Line.{bus} bus1=d.1 bus2={bus}.1 linecode=one length={km}"

    rest = [lateral("e", 1), lateral("f", 9), "New Load.f bus1=f.1 phases=1 kv=7.2 kw=200"]
    # The generator names bus f first, and is disabled for the truth.
    first = trunk("New Generator.g bus1=f.1 phases=1 kv=7.2 kw=0", *rest)
    voltage = simulate(first, spot(first)).voltage[0]
    assert drawn(first, voltage, "f").real == pytest.approx(200)
    assert drawn(first, voltage, "e") == pytest.approx(0, abs=1e-5)


def test_a_step_without_a_solution_is_an_error(trunk, spot):
    network = trunk()
    with pytest.raises(ConvergenceError, match=r"Step 1: .*148,000 kW"):
        simulate(network, spot(network, 1, 100))


def test_a_load_that_an_open_pole_starves_is_named(trunk, spot):
    network = trunk(
        "New Line.o bus1=d bus2=o linecode=three",
        "Open Line.o 1 2",
        "New Transformer.t buses=[o t] conns=[delta wye] kvs=[12.47 0.48]",
        "New Load.t bus1=t kv=0.48",
    )
    with pytest.raises(ConvergenceError, match=r"open pole.*load\.t"):
        simulate(network, spot(network))


def test_bad_arguments_are_named(trunk, spot):
    network = trunk()
    loads = spot(network)
    with pytest.raises(InputError, match="active, frozen"):
        simulate(network, loads, controls="off")
    with pytest.raises(InputError, match=r"shape \(1, 2, 3\).*\(steps, 2, 4\)"):
        simulate(network, loads[:, :, :3])
    loads[0, 1, 2] = np.nan
    with pytest.raises(InputError, match=r"load\.c"):
        simulate(network, loads)


@pytest.mark.parametrize("name", ["regulator_ganged", "regulator_per_phase", "capacitors"])
def test_controls_move_as_in_plain_opendss_unless_frozen(name, case, feeders, plain, spot):
    network, scales = case(name), (1, 0.2, 1.6, 0.7)
    truth = simulate(network, spot(network, *scales))
    assert np.ptp(truth.controls, axis=0).max() > 0.01
    plain.compile(feeders / name / "Master.dss")
    plain.constant_power()
    conductors = network.conductors
    pairs = zip(conductors.bus, conductors.number, strict=True)
    names = [f"{network.buses.names[bus]}.{number}" for bus, number in pairs]
    for scale, voltage in zip(scales, truth.voltage, strict=True):
        plain.run(f"set loadmult={scale}")
        volts = plain.volts()
        np.testing.assert_allclose(voltage, [volts[name] for name in names], rtol=1e-6)

    frozen = simulate(network, truth.loads, controls="frozen")
    assert (frozen.controls == [control.value for control in network.controls]).all()


def test_a_held_control_stays_put_and_is_let_go(case, spot):
    network = case("regulator_ganged")
    settings = np.full((2, 3), np.nan)
    settings[0, 1] = 0.95
    taps = simulate(network, spot(network, 1, 1), settings=settings).controls[:, 1]
    assert taps[0] == 0.95
    assert taps[1] > 1


def test_a_stepped_capacitor_is_held_at_the_nearest_step(case, spot):
    network = case("capacitors")
    k = [control.name for control in network.controls].index("capacitor.steps")
    settings = np.full((4, len(network.controls)), np.nan)
    settings[:, k] = [0, 0.3, 1, 0.7]
    truth = simulate(network, spot(network, 1, 1, 1, 1), settings=settings)
    assert truth.controls[:, k] == pytest.approx([0, 1 / 3, 1, 2 / 3])


def test_hunting_controls_still_give_a_solved_state(trunk, spot):
    network = trunk(
        "New Capacitor.k bus1=d kv=12.47 kvar=2000",
        "New CapControl.k capacitor=k element=line.cd type=kvar onsetting=100 offsetting=-100",
    )
    voltage = simulate(network, spot(network, 1, 1)).voltage[1]
    assert drawn(network, voltage, "b").real == pytest.approx(220)


def test_controls_that_the_model_switches_off_stay_off(trunk, spot):
    network = trunk(
        "New Transformer.r buses=[d r] kvs=[12.47 12.47] kvas=[900 900] xhl=0.1",
        "New RegControl.r transformer=r winding=2 vreg=126 band=1 ptratio=60",
        "Set ControlMode=off",
    )
    assert simulate(network, spot(network)).controls[0, 1] == 1


def test_threads_and_earlier_models_do_not_change_a_result(case, spot):
    def solve(name):
        network = case(name)
        return simulate(network, spot(network, 1, 0.5, 1.2)).voltage

    names = ["geometry", "fifty_hertz", "bases_none", "regulator_ganged", "generation"]
    alone = {name: solve(name) for name in reversed(names)}
    with ThreadPoolExecutor(4) as pool:
        for name, voltage in zip(names * 4, pool.map(solve, names * 4), strict=True):
            np.testing.assert_array_equal(voltage, alone[name])


def test_a_pickled_network_solves_without_its_files(tmp_path, write, spot):
    (tmp_path / "day.csv").write_text("1\n2\n")
    network = read_feeder(write("New Loadshape.day npts=2 mult=(file=day.csv)"))
    expected = simulate(network, spot(network)).voltage
    for path in tmp_path.iterdir():
        path.unlink()
    copy = pickle.loads(pickle.dumps(network))
    assert copy.digest == network.digest
    np.testing.assert_array_equal(simulate(copy, spot(copy)).voltage, expected)


@pytest.mark.parametrize(
    "name", ["0701", "x kw=9", "a!b//c", "it's(1]", "*", "@x", "süd", "ΟΔΟΣ", "=1+1", "%s{0}"]
)
def test_odd_names_stay_text(trunk, spot, name):
    def solve(name):
        network = trunk(
            f'New "Line.{name}" bus1=d bus2="{name}" linecode=three length=2',
            f'New "Line.{name}j" bus1="{name}" bus2=j linecode=three length=0',
            f'New "Transformer.{name}" buses=[j lv] kvs=[12.47 0.4]',
            f'New "Capacitor.{name}" bus1="{name}" kv=12.47 kvar=90 numsteps=3 states=[1 0 0]',
            f'New "Generator.{name}" bus1="{name}" kv=12.47 kw=300',
            f'New "Load.{name}" bus1=island',
        )
        assert network.bus(name) == 5
        changed = perturb(network, impedance=0.2, tap=0.02)
        return simulate(changed, spot(changed)).voltage

    np.testing.assert_allclose(solve(name), solve("plain"), rtol=1e-7)


def test_perturb_scales_each_line_by_its_own_seeded_factor():
    network = load_feeder("radial", buses=200)
    changed = perturb(network, impedance=0.1, seed=1)
    pairs = zip(network.branches[1:], changed.branches[1:], strict=True)
    errors = np.log([abs(old.admittance[0, 3] / new.admittance[0, 3]) for old, new in pairs])
    assert errors.std() == pytest.approx(0.1, rel=0.2)
    assert abs(errors.mean()) < 0.03
    assert changed.nodes is network.nodes
    assert changed.digest == perturb(network, impedance=0.1, seed=1).digest
    assert changed.digest != perturb(network, impedance=0.1, seed=2).digest
    assert perturb(network) is network


@pytest.mark.parametrize("name", ["geometry", "dead_sections", "near_zero", "neutral_apart"])
def test_a_tiny_perturbation_changes_next_to_nothing(case, spot, name):
    network = case(name)
    before, after = (
        network.nodes.phasors(simulate(feeder, spot(network)).voltage)
        for feeder in (network, perturb(network, impedance=1e-5))
    )
    assert 0 < np.abs(after - before).max() < 2e-6


def test_a_moved_tap_scales_the_voltage_behind_it(case, spot):
    network = case("neutral_solid")

    def unloaded(feeder):
        voltage = simulate(feeder, spot(network, 0)).voltage[0]
        return np.abs(network.nodes.phasors(voltage))[network.nodes_at(network.bus("lv"))]

    assert unloaded(perturb(network, tap=0.025)) == pytest.approx(1.025 * unloaded(network))
    assert unloaded(with_taps(network, {"transformer.t": 1.05})) == pytest.approx(
        unloaded(network) / 1.05
    )


def test_a_change_that_cannot_be_made_is_refused(trunk, case):
    with pytest.raises(InputError, match="needs a transformer"):
        perturb(trunk(), tap=0.02)
    with pytest.raises(InputError, match="from 0 to 1"):
        perturb(trunk(), impedance=-1)
    with pytest.raises(InputError, match=r"'transformer\.u'.*transformer\.t"):
        with_taps(case("neutral_solid"), {"transformer.u": 1.05})


def test_many_feeders_in_one_process_leak_no_memory(spot):
    def used_after(rounds):
        for seed in range(rounds):
            network = load_feeder("radial", buses=60, seed=seed)
            simulate(network, spot(network))
        gc.collect()
        return psutil.Process().memory_info().rss

    # An engine that was made for each use would leak this much in a few rounds.
    warm = used_after(5)
    assert used_after(40) - warm < 8e6

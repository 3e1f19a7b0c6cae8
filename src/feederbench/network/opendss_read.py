"""Copy a circuit out of OpenDSS, refusing by name what cannot be modelled."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from feederbench.arrays import Phasors
from feederbench.errors import FeederError
from feederbench.limits import MAX_NODES
from feederbench.network.circuit import Circuit, Device, Element, Terminal, listed
from feederbench.network.model import Control, Relay, Winding
from feederbench.network.opendss import Engine, engine
from feederbench.network.script import Script

_LINEAR = {"line", "transformer", "autotrans", "capacitor", "reactor", "fault"}
_SOURCES = {"vsource", "isource"}
_DEVICES = {"load", "generator", "pvsystem", "storage"}
_DISPATCHERS = {"storagecontroller", "gendispatcher"}
_HARMLESS = {"monitor", "energymeter", "sensor", "regcontrol", "capcontrol"}
_VOLTAGE_CONTROLLING_MODEL = 3


def read_circuit(script: Script) -> Circuit:
    """Run a script and return its enabled elements, as OpenDSS settles them."""
    with engine(script) as dss:
        if (count := dss.Circuit.NumNodes()) > MAX_NODES:
            raise FeederError(f"The model has {count:,} nodes; the limit is {MAX_NODES:,}.")
        circuit = Circuit(notices=list(script.notices))
        refused: list[str] = []
        noted: dict[str, list[str]] = defaultdict(list)
        for name in map(str.lower, dss.Circuit.AllElementNames()):
            dss.Circuit.SetActiveElement(name)
            kind = name.partition(".")[0]
            if kind in _HARMLESS or not dss.CktElement.Enabled():
                continue
            if kind in _LINEAR | _SOURCES:
                circuit.elements.append(_element(dss, name))
            elif kind in _DEVICES:
                circuit.devices.append(_device(dss, name, refused, noted))
            elif kind in _DISPATCHERS:
                noted["Dispatch follows the load data, not"].append(name)
            else:
                refused.append(name)
        _read_controls(dss, circuit, refused)
        if refused:
            raise FeederError(
                f"Cannot model {listed(refused, most=20)}. Disable each in the model, or replace "
                "it with a load or generator of given power."
            )
        circuit.notices += [f"{what}: {listed(names)}." for what, names in noted.items()]
        for index, bus in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            circuit.bases[bus] = 1e3 * dss.Bus.kVBase()
            if dss.Bus.Coorddefined():
                circuit.coordinates[bus] = dss.Bus.X(), dss.Bus.Y()
        return circuit


def _complex(pairs: list[float]) -> Phasors:
    return np.array(pairs, dtype=float).view(complex)


def _terminals(dss: Engine) -> tuple[Terminal, ...]:
    buses, numbers = dss.CktElement.BusNames(), dss.CktElement.NodeOrder()
    width = len(numbers) // len(buses)
    return tuple(
        (bus.partition(".")[0].lower(), tuple(numbers[k * width : (k + 1) * width]))
        for k, bus in enumerate(buses)
    )


def _admittance(dss: Engine) -> Phasors:
    values = _complex(dss.CktElement.YPrim())
    size = round(values.size**0.5)
    return values.reshape((size, size), order="F")


def _element(dss: Engine, name: str) -> Element:
    kind, _, short = name.partition(".")
    element = Element(name, dss.CktElement.NumPhases(), _terminals(dss), _admittance(dss))
    if kind == "transformer":
        dss.Transformers.Name(short)
        windings = []
        for number in range(1, len(element.terminals) + 1):
            dss.Transformers.Wdg(number)
            kv, delta = dss.Transformers.kV(), dss.Transformers.IsDelta()
            windings.append(Winding(kv, bool(delta), dss.Transformers.Tap()))
        return replace(element, windings=tuple(windings))
    if kind == "autotrans":
        ratings = dss.Properties.Value("kvs").strip("[] ,").replace(",", " ").split()
        return replace(element, windings=tuple(Winding(float(kv), False, 1.0) for kv in ratings))
    if kind in _SOURCES:
        return _source(dss, element)
    return element


def _source(dss: Engine, element: Element) -> Element:
    """Add the Norton current, from the source's own settings and not from a solution."""

    def number(name: str) -> float:
        return float(dss.Properties.Value(name))

    phases = element.phases
    turn = {"n": 1, "z": 0}.get(dss.Properties.Value("sequence")[0].lower(), -1)
    unit = np.exp(
        1j * (np.radians(number("angle")) + turn * 2 * np.pi * np.arange(phases) / phases)
    )
    if element.name.startswith("isource."):
        return replace(element, current=number("amps") * np.concatenate([unit, -unit]))
    kv = number("basekv") / (1 if phases == 1 else 2 * np.sin(np.pi / phases))
    current = element.admittance[:, :phases] @ (1e3 * kv * number("pu") * unit)
    return replace(element, current=current, kv=kv)


def _device(dss: Engine, name: str, refused: list[str], noted: dict[str, list[str]]) -> Device:
    kind, _, short = name.partition(".")
    (terminal,), phases = _terminals(dss), dss.CktElement.NumPhases()
    value = dss.Properties.Value
    delta = value("conn").lower() in ("delta", "ll")
    if kind == "load":
        dss.Loads.Name(short)
        scale = dss.Solution.LoadMult() if dss.Loads.Status() == 0 else 1.0
        kw, kvar = scale * dss.Loads.kW(), scale * dss.Loads.kvar()
        rating = abs(complex(kw, kvar)) if kw == 0 else abs(kw)
        if dss.Loads.Model() != 1:
            noted["Voltage-dependent loads are taken as constant power"].append(name)
        if not delta and terminal[1][-1] != 0 and dss.Loads.Rneut() >= 0:
            refused.append(f"{name} (its own neutral impedance; use a reactor)")
    elif kind == "generator":
        dss.Generators.Name(short)
        scale = dss.Solution.GenMult() if value("status").lower() == "variable" else 1.0
        kw, kvar = -scale * dss.Generators.kW(), -scale * dss.Generators.kvar()
        rating = abs(kw) or dss.Generators.kVARated()
        if dss.Generators.Model() == _VOLTAGE_CONTROLLING_MODEL:
            refused.append(f"{name} (model=3 holds a voltage)")
    else:
        kw, kvar = dss.CktElement.TotalPowers()[:2]
        rating = float(value("pmpp" if kind == "pvsystem" else "kwrated"))
        if not dss.Solution.Converged():
            refused.append(f"{name} (its power is unknown, as the model does not converge)")
    if dss.CktElement.IsOpen(1, 0):
        noted["Switched out"].append(name)
        terminal = ("", terminal[1])
    return Device(name, phases, terminal, delta, kw, kvar, rating)


def _read_controls(dss: Engine, circuit: Circuit, refused: list[str]) -> None:
    index = {element.name: k for k, element in enumerate(circuit.elements)}
    acting = dss.Solution.ControlMode() >= 0
    controls: dict[str, Control] = {}

    for name, k in index.items():
        kind, _, short = name.partition(".")
        if kind == "vsource":
            dss.Vsources.Name(short)
            controls[name] = Control(name, "source", k, dss.Vsources.PU(), dss.Vsources.PU())
        elif kind == "capacitor" and len({bus for bus, _ in circuit.elements[k].terminals}) == 1:
            dss.Capacitors.Name(short)
            states = dss.Capacitors.States()
            if not any(dss.CktElement.IsOpen(1, p + 1) for p in range(circuit.elements[k].phases)):
                share = capacitor_share(dss, short)
            elif not any(states):  # a controller opened it
                share = 0.0
            else:
                continue
            set_capacitor(dss, short, 1.0)
            controls[name] = Control(
                name, "capacitor", k, share, 1.0, step=1 / len(states), limits=(0.0, 1.0)
            )

    for regulator in dss.RegControls:
        name, controller = f"transformer.{regulator.Transformer()}", regulator.Name()
        if name in index:
            tap = controls.get(name) or _tap(dss, name, index[name])
            dss.RegControls.Name(controller)
            if tap.terminal != regulator.TapWinding() - 1:
                refused.append(f"regcontrol.{controller} (a second tapped winding)")
            if acting and regulator.MaxTapChange() > 0:
                tap = replace(tap, controllers=(*tap.controllers, f"regcontrol.{controller}"))
            controls[name] = tap
        elif f"autotrans.{regulator.Transformer()}" in index:
            refused.append(f"regcontrol.{controller} (it regulates an autotrans)")

    for switch in dss.CapControls:
        name = f"capacitor.{switch.Capacitor()}"
        if acting and name in controls:
            controllers = (*controls[name].controllers, f"capcontrol.{switch.Name()}")
            controls[name] = replace(controls[name], controllers=controllers)
        elif acting and name in index:
            refused.append(f"capcontrol.{switch.Name()} (it switches a series capacitor)")

    # Every capacitor is switched in by now, so that its whole admittance can be read.
    dss.Solution.BuildYMatrix(2, False)
    for control in controls.values():
        if control.kind == "capacitor":
            dss.Circuit.SetActiveElement(control.name)
            circuit.elements[control.branch] = _element(dss, control.name)
    circuit.controls = list(controls.values())


def _tap(dss: Engine, name: str, branch: int) -> Control:
    """Read the tap that the active regulator control moves."""
    regulator, transformer = dss.RegControls, dss.Transformers
    winding, relay = regulator.TapWinding(), None
    if regulator.Winding() == winding and not regulator.MonitoredBus():
        compensator = complex(regulator.ForwardR(), regulator.ForwardX())
        target, band = regulator.ForwardVreg(), regulator.ForwardBand()
        relay = Relay(target, band, regulator.PTRatio(), regulator.CTPrimary(), compensator)
    transformer.Name(name.partition(".")[2])
    transformer.Wdg(winding)
    tap, low, high = transformer.Tap(), transformer.MinTap(), transformer.MaxTap()
    step = (high - low) / max(transformer.NumTaps(), 1)
    return Control(name, "tap", branch, tap, tap, (), winding - 1, step, (low, high), relay)


def capacitor_share(dss: Engine, name: str) -> float:
    """Return the share of a capacitor's kvar that is switched in."""
    dss.Capacitors.Name(name)
    states = dss.Capacitors.States()
    if len(states) == 1:
        return float(states[0])
    return float(np.average(states, weights=_step_kvar(dss)))


def set_capacitor(dss: Engine, name: str, share: float) -> None:
    """Switch in the steps of a capacitor that come nearest to a share of its kvar."""
    dss.Capacitors.Name(name)
    kvar = _step_kvar(dss)
    steps = np.abs(np.cumsum([0.0, *kvar]) / sum(kvar) - share).argmin()
    dss.CktElement.Close(1, 0)
    dss.Capacitors.States([int(k < steps) for k in range(len(kvar))])
    dss.Properties.Value("states", dss.Properties.Value("states"))  # an edit renews its admittance


def _step_kvar(dss: Engine) -> list[float]:
    return [float(kvar) for kvar in dss.Properties.Value("kvar").strip("[] ").split()]

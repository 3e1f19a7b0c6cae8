"""Copy a circuit out of OpenDSS, refusing by name what cannot be modelled."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from feederbench.arrays import Phasors
from feederbench.errors import FeederError
from feederbench.network.circuit import Circuit, Device, Element, Terminal, listed
from feederbench.network.model import Winding
from feederbench.network.opendss import Engine, converged, engine, load_places
from feederbench.network.opendss_controls import read_controls
from feederbench.network.script import Script

_LINEAR = {"line", "transformer", "autotrans", "capacitor", "reactor", "fault"}
_SOURCES = {"vsource", "isource"}
_DEVICES = {"load", "generator", "pvsystem", "storage"}
_DISPATCHERS = {"storagecontroller", "gendispatcher"}
_CONTROLS = {"regcontrol", "capcontrol"}
_VOLTAGE_CONTROLLING_MODEL = 3
_DEFAULT_BASES = [0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0]


def read_circuit(script: Script) -> Circuit:
    """Run a script and return its enabled elements, as OpenDSS settles them."""
    with engine(script) as dss:
        circuit = Circuit(notices=list(script.notices), converged=converged(dss))
        if year := dss.Solution.Year():
            circuit.notices.append(f"Loads are as written, without their growth to year {year}.")
        places = load_places(dss)
        refused: list[str] = []
        noted: dict[str, list[str]] = defaultdict(list)
        for name in map(str.lower, dss.Circuit.AllElementNames()):
            dss.Circuit.SetActiveElement(name)
            kind = name.partition(".")[0]
            if kind in _CONTROLS or not dss.CktElement.Enabled():
                continue
            if kind in _LINEAR | _SOURCES:
                circuit.elements.append(_element(dss, name))
                if kind == "fault":
                    noted["Faults stay in the circuit"].append(name)
            elif kind in _DEVICES:
                if kind == "load":
                    dss.Loads.Idx(places[name])
                circuit.devices.append(_device(dss, name, refused, noted))
            elif kind in _DISPATCHERS:
                noted["Dispatch follows the load data, not"].append(name)
            else:
                refused.append(name)
        circuit.controls = read_controls(dss, circuit.elements, refused)
        if refused:
            raise FeederError(
                f"Cannot model {listed(refused, most=20)}. Disable each in the model, or replace "
                "it with a load or generator of given power."
            )
        circuit.notices += [f"{what}: {listed(which)}." for what, which in noted.items()]

        # Every capacitor is switched in by now, so that its whole admittance can be read.
        dss.Solution.BuildYMatrix(2, False)
        for control in circuit.controls:
            if control.kind == "capacitor":
                dss.Circuit.SetActiveElement(control.name)
                circuit.elements[control.branch] = _element(dss, control.name)

        by_hand = any(command.startswith("setkvbase") for command in script.commands)
        circuit.default_bases = not by_hand and dss.Settings.VoltageBases() == _DEFAULT_BASES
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
        windings, earthed = [], []
        for k in range(len(element.terminals)):
            dss.Transformers.Wdg(k + 1)
            kv, delta = dss.Transformers.kV(), dss.Transformers.IsDelta()
            windings.append(Winding(kv, bool(delta), dss.Transformers.Tap()))
            if not delta and dss.Transformers.Rneut() >= 0:
                earthed.append(k)
        return replace(element, windings=tuple(windings), earthed=tuple(earthed))
    if kind == "autotrans":
        return _autotransformer(dss, element)
    if kind in _SOURCES:
        return _source(dss, element)
    return element


def _autotransformer(dss: Engine, element: Element) -> Element:
    """Move the series winding's far ends, which OpenDSS lists in terminal 1, to their own bus."""
    kvs, conns = (re.findall(r"[^\s,\[\]]+", dss.Properties.Value(key)) for key in ("kvs", "conns"))
    windings = (Winding(float(kv), c == "delta", 1.0) for kv, c in zip(kvs, conns, strict=True))
    n, (bus, numbers) = element.phases, element.terminals[0]
    move = np.eye(len(element.admittance))
    move[n : 2 * n] = move[2 * n : 3 * n]
    return replace(
        element,
        terminals=((bus, numbers[:n] + (0,) * n), *element.terminals[1:]),
        admittance=move.T @ element.admittance @ move,
        windings=tuple(windings),
    )


def _source(dss: Engine, element: Element) -> Element:
    """Add the Norton current, from the source's own settings and not from a solution."""

    def number(name: str) -> float:
        return float(dss.Properties.Value(name))

    phases = element.phases
    turn = {"n": 1, "z": 0}.get(dss.Properties.Value("sequence")[0].lower(), -1)
    unit = np.exp(
        1j * (np.radians(number("angle")) + turn * 2 * np.pi * np.arange(phases) / phases)
    )
    hertz = dss.Solution.Frequency()
    in_tune = np.isclose(number("frequency"), hertz)
    if element.name.startswith("isource."):
        return replace(element, current=in_tune * number("amps") * np.concatenate([unit, -unit]))
    if not in_tune:
        raise FeederError(
            f"{element.name} runs at {number('frequency'):g} Hz and the circuit at {hertz:g} Hz, "
            "so it gives no voltage. Put 'Set DefaultBaseFrequency' before 'New Circuit'."
        )
    kv = number("basekv") / (1 if phases == 1 else 2 * np.sin(np.pi / phases))
    current = element.admittance[:, :phases] @ (1e3 * kv * number("pu") * unit)
    return replace(element, current=current, kv=kv)


def _device(dss: Engine, name: str, refused: list[str], noted: dict[str, list[str]]) -> Device:
    kind, _, short = name.partition(".")
    (terminal,), phases = _terminals(dss), dss.CktElement.NumPhases()
    value = dss.Properties.Value
    delta = value("conn").lower() in ("delta", "ll")
    if kind == "load":
        scale = dss.Solution.LoadMult() if dss.Loads.Status() == 0 else 1.0
        kw, kvar = scale * dss.Loads.kW(), scale * dss.Loads.kvar()
        rating = abs(kw or kvar or dss.Loads.kW())
        if dss.Loads.Model() != 1:
            noted["Voltage-dependent loads are taken as constant power"].append(name)
        if not delta and terminal[1][-1] != 0 and dss.Loads.Rneut() >= 0:
            refused.append(f"{name} (its own neutral impedance; use a reactor)")
    elif kind == "generator":
        dss.Generators.Name(short)
        kw, kvar = -dss.Generators.kW(), -dss.Generators.kvar()  # with GenMult applied
        rated = float(value("kw"))
        if kw * rated > 0:  # OpenDSS makes one that is not dispatched draw a trickle
            kw = kvar = 0.0
        rating = abs(kw or rated) or dss.Generators.kVARated()
        if dss.Generators.Model() == _VOLTAGE_CONTROLLING_MODEL:
            refused.append(f"{name} (model=3 holds a voltage)")
    elif kind == "pvsystem":
        dss.PVsystems.Name(short)
        kw, kvar, rating = -dss.PVsystems.kW(), -dss.PVsystems.kvar(), float(value("pmpp"))
    else:
        kw, kvar, rating = -float(value("kw")), -float(value("kvar")), float(value("kwrated"))
    if not np.isfinite([kw, kvar]).all():
        refused.append(f"{name} (its power is not a number)")
    if dss.CktElement.IsOpen(1, 0):
        if not all(dss.CktElement.IsOpen(1, p + 1) for p in range(phases)):
            refused.append(f"{name} (only some of its own poles are open)")
        terminal = ("", terminal[1])  # on no bus, so it is reported as not energised
    return Device(name, phases, terminal, delta, kw, kvar, rating)

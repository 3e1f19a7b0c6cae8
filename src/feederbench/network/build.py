"""Index a circuit: find what is energised, its tree and voltage bases, and the nodes to estimate."""

from collections import defaultdict
from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy.sparse.linalg import splu

from feederbench.arrays import Floats, Indices, Mask, Phasors
from feederbench.errors import FeederError
from feederbench.network.admittance import stamp
from feederbench.network.circuit import Circuit, Device, listed
from feederbench.network.model import (
    GROUND,
    Branch,
    Buses,
    Conductors,
    Devices,
    Network,
    Nodes,
    Source,
)
from feederbench.network.script import Script
from feederbench.network.wiring import Wiring, trace

PHASES = {1: "a", 2: "b", 3: "c"}
_LOW = 0.3  # of a bus's highest voltage: below this, a conductor is a neutral


def build(name: str, circuit: Circuit, script: Script) -> Network:
    """Return the energised part of a circuit as arrays."""
    wiring = trace(circuit)
    bus_index = {bus: k for k, bus in enumerate(wiring.buses)}
    index = {conductor: k for k, conductor in enumerate(wiring.conductors)}

    kept: dict[int, int] = {}
    branches: list[Branch] = []
    for k, element in enumerate(circuit.elements):
        ends = np.array([[index.get((b, n), GROUND) for n in ns] for b, ns in element.terminals])
        if ends.max() != GROUND:
            kept[k] = len(branches)
            branches.append(
                Branch(element.name, element.phases, ends, element.admittance, element.windings)
            )
    sources = tuple(
        Source(element.name, kept[k], element.current)
        for k, element in enumerate(circuit.elements)
        if element.current is not None and k in kept
    )
    controls = tuple(
        replace(c, branch=kept[c.branch]) for c in circuit.controls if c.branch in kept
    )

    bus = np.array([bus_index[b] for b, _ in wiring.conductors])
    no_load = _no_load(branches, sources, len(index))
    highest = np.zeros(len(bus_index))
    np.maximum.at(highest, bus, np.abs(no_load))
    number = np.array([n for _, n in wiring.conductors])
    # Without an earth, voltages to earth are arbitrary and only the numbers tell the phases.
    raised = np.where(wiring.grounded[bus], np.abs(no_load) > _LOW * highest[bus], number <= 3)
    conductors = Conductors(bus, number, no_load, wiring.fed & raised)

    feeding = [branches[kept[k]] for k in wiring.feeding]
    base, notices = _bases(circuit, wiring, feeding, conductors)
    devices, dead = _devices(circuit.devices, index, bus_index, conductors, base)
    if dead:
        notices.append(f"Not energised, and left out: {listed(dead)}.")
    if unfed := [b for b in circuit.bases if b not in bus_index]:
        notices.append(f"Buses that no source feeds have no estimate: {listed(unfed)}.")

    distance = _distance(wiring.parent, feeding, bus, base)
    trunk = _trunk(wiring.parent, devices.bus, radial=not wiring.loops)
    head = next(b for b in trunk if np.isclose(base[b], base[trunk[-1]], rtol=0.1))
    # The substation runs on past the head through its regulators, breakers and jumpers.
    substation = takewhile(
        lambda b: (
            b <= head
            or feeding[b].windings
            or distance[b] - distance[wiring.parent[b]] < 1e-3 * (distance.max() - distance[head])
        ),
        trunk,
    )
    buses = Buses(
        names=wiring.buses,
        base=base,
        parent=wiring.parent,
        distance=distance,
        primary=base >= min(1e3 / np.sqrt(3) + 1, 0.9 * base[head]),
        coordinates=np.array([circuit.coordinates.get(b, (np.nan,) * 2) for b in wiring.buses]),
    )
    nodes = _nodes(conductors, wiring, base)
    return Network(
        name,
        buses,
        conductors,
        nodes,
        tuple(branches),
        sources,
        devices,
        controls,
        head,
        tuple(b for b in substation if b == 0 or b not in devices.bus),
        wiring.loops,
        (*circuit.notices, *notices),
        script,
    )


def _no_load(branches: list[Branch], sources: tuple[Source, ...], size: int) -> Phasors:
    current = np.zeros(size + 1, dtype=complex)
    for source in sources:
        np.add.at(current, branches[source.branch].conductors.ravel(), source.current)
    unloaded = [b for b in branches if b.kind != "capacitor" or b.conductors[-1].max() != GROUND]
    matrix = stamp(unloaded, size)
    matrix.setdiag(matrix.diagonal() + 1e-12)  # conductors that only a capacitor touches
    try:
        voltage: Phasors = splu(matrix).solve(current[:-1])
    except RuntimeError:
        voltage = np.full(size, np.nan, dtype=complex)
    if not np.isfinite(voltage).all():
        broken = [b.name for b in branches if not np.isfinite(b.admittance).all()]
        raise FeederError(f"The model's admittance matrix is singular. {listed(broken)}".strip())
    return voltage


def _bases(
    circuit: Circuit, wiring: Wiring, feeding: list[Branch], conductors: Conductors
) -> tuple[Floats, list[str]]:
    """Return the model's own bases where they fit the transformer ratings, else those ratings."""

    def rated(branch: Branch, bus: int) -> float:
        terminal = next(
            k for k, ends in enumerate(branch.conductors) if conductors.bus[ends.max()] == bus
        )
        ends = branch.conductors[terminal]
        between_phases = GROUND not in ends[:2] and conductors.live[ends[:2]].all()
        across_line = branch.phases > 1 or between_phases
        return 1e3 * branch.windings[terminal].kv / (np.sqrt(3) if across_line else 1)

    base = np.zeros(len(wiring.buses))
    replaced = []
    for bus, (parent, branch) in enumerate(zip(wiring.parent, feeding, strict=True)):
        if parent < 0:
            base[bus] = 1e3 * circuit.elements[wiring.feeding[bus]].kv
        elif branch.windings and len({winding.kv for winding in branch.windings}) > 1:
            base[bus] = rated(branch, bus)
        else:
            base[bus] = base[parent]
        stated = circuit.bases.get(wiring.buses[bus], 0.0)
        if 0.8 < stated / base[bus] < 1.25:
            base[bus] = stated
        elif parent < 0 or base[bus] != base[parent]:
            replaced.append(wiring.buses[bus])
    notice = f"Voltage bases come from the ratings, as none in the model fits: {listed(replaced)}."
    return base, [notice] if replaced else []


def _nodes(conductors: Conductors, wiring: Wiring, base: Floats) -> Nodes:
    phases: dict[int, list[int]] = defaultdict(list)
    neutral: dict[int, int] = {}
    for k, bus in enumerate(conductors.bus.tolist()):
        if conductors.live[k]:
            phases[bus].append(k)
        elif wiring.fed[k] or conductors.number[k] > 3:
            neutral.setdefault(bus, k)

    def label(conductor: int) -> str:
        number = int(conductors.number[conductor])
        return PHASES.get(number, str(number))

    rows: list[tuple[int, str, int, int, float]] = []
    for bus, live in phases.items():
        if wiring.grounded[bus] or (len(live) == 1 and bus in neutral):
            rows += [(bus, label(k), k, neutral.get(bus, GROUND), base[bus]) for k in live]
        else:
            pairs = [
                (p, m) for p in live for m in live if label(p) + label(m) in ("ab", "bc", "ca")
            ]
            rows += [(bus, label(p) + label(m), p, m, np.sqrt(3) * base[bus]) for p, m in pairs]
    buses, phase, plus, minus, volts = zip(*rows, strict=True)
    return Nodes(np.array(buses), phase, np.array(plus), np.array(minus), np.array(volts))


def _devices(
    devices: list[Device],
    index: dict[tuple[str, int], int],
    bus_index: dict[str, int],
    conductors: Conductors,
    base: Floats,
) -> tuple[Devices, list[str]]:
    """Return the energised devices and the names of the others."""
    voltage = np.append(conductors.no_load, 0)
    live: Mask = np.append(conductors.live, False)
    kept: list[Device] = []
    legs: list[tuple[int, int, int]] = []
    dead, refused = [], []
    for device in devices:
        bus = device.terminal[0]
        ends = [[index.get((bus, n), GROUND) for n in leg] for leg in device.legs]
        if not live[ends].any():
            dead.append(device.name)
        elif any(n and (bus, n) not in index for leg in device.legs for n in leg):
            refused.append(f"{device.name} (on a conductor that nothing else is connected to)")
        elif any(
            not live[leg].any()
            or abs(voltage[leg[0]] - voltage[leg[1]]) < _LOW * base[bus_index[bus]]
            for leg in ends
        ):
            refused.append(f"{device.name} (only some of its phases are energised)")
        else:
            legs += [(len(kept), plus, minus) for plus, minus in ends]
            kept.append(device)
    if refused:
        raise FeederError(f"Cannot model as constant power: {listed(refused, most=20)}.")
    if not kept:
        raise FeederError("The model has no energised load or generator.")
    leg_device, plus, minus = np.array(legs).T
    return Devices(
        names=tuple(device.name for device in kept),
        bus=np.array([bus_index[device.terminal[0]] for device in kept]),
        kw=np.array([device.kw for device in kept]),
        kvar=np.array([device.kvar for device in kept]),
        rating=np.array([device.rating for device in kept]),
        leg_device=leg_device,
        leg_plus=plus,
        leg_minus=minus,
    ), dead


def _trunk(parent: Indices, device_bus: Indices, *, radial: bool) -> tuple[int, ...]:
    """Follow the source down to the first bus that has a device or feeds more than one."""
    loaded = np.zeros(len(parent), dtype=bool)
    loaded[device_bus] = True
    for bus in range(len(parent) - 1, 0, -1):
        if loaded[bus] and parent[bus] >= 0:
            loaded[parent[bus]] = True
    trunk = [0]
    while trunk[-1] not in device_bus:
        children = np.flatnonzero((parent == trunk[-1]) & (loaded | (not radial)))
        if len(children) != 1:
            break
        trunk.append(int(children[0]))
    return tuple(trunk)


def _distance(parent: Indices, feeding: list[Branch], bus_of: Indices, base: Floats) -> Floats:
    distance = np.zeros(len(parent))
    for bus, branch in enumerate(feeding):
        if parent[bus] >= 0:
            ends = branch.conductors.ravel()
            here = (ends != GROUND) & (bus_of[ends] == bus)
            ohms = 1 / np.abs(branch.admittance.diagonal()[here]).max()
            distance[bus] = distance[parent[bus]] + ohms / (3e-6 * base[bus] ** 2)
    return distance

"""Power flows by OpenDSS, with every device at constant power. This is the truth of a study."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from feederbench.arrays import Floats, Phasors
from feederbench.errors import ConvergenceError, InputError
from feederbench.network.circuit import listed
from feederbench.network.model import Control, Network
from feederbench.network.opendss import (
    Engine,
    EngineError,
    converged,
    disable,
    engine,
    load_places,
    settle,
)
from feederbench.network.opendss_controls import Bank
from feederbench.network.opendss_edit import quoted

ControlMode: TypeAlias = Literal["active", "frozen"]

# In p.u. Round-off in near-zero impedances can keep a solved case from ever meeting the first.
_TOLERANCES = (1e-9, 1e-8, 1e-7, 1e-6)
# With no earth it can even shake all phases together, which no node shows. The last resort is to
# iterate a fixed number of times, and to judge by the nodes alone.
_LAST_RESORT, _MANY_ITERATIONS = 0.1, 50
_CONSTANT_POWER = "model=1 status=fixed vminpu=0 vlowpu=0 vmaxpu=1000"
_STAND_IN = "feederbench_stand_in"


@dataclass(frozen=True, eq=False)
class Truth:
    """What a feeder did at T times."""

    voltage: Phasors  # (T, C) conductor volts to earth; `Nodes.phasors` gives p.u.
    controls: Floats  # (T, K) in the order of `Network.controls`
    loads: Floats  # (T, 2, D) kW and kvar


def simulate(
    network: Network,
    loads: Floats,
    *,
    controls: ControlMode = "active",
    settings: Floats | None = None,
) -> Truth:
    """Solve (T, 2, D) loads in order of time, so that each control starts where it last stopped.

    `settings` (T, K) holds controls at given values, and is NaN where they are left alone.
    """
    if np.shape(loads)[1:] != (2, devices := len(network.devices.names)):
        raise InputError(f"The loads have shape {np.shape(loads)}, not (steps, 2, {devices}).")
    voltage = np.empty((len(loads), len(network.conductors.bus)), dtype=complex)
    values = np.empty((len(loads), len(network.controls)))
    with simulator(network, controls=controls) as feeder:
        for step, load in enumerate(loads):
            try:
                values[step] = feeder.solve(load, None if settings is None else settings[step])
            except ConvergenceError as error:
                raise ConvergenceError(f"Step {step}: {error} Try a lower loads.scale.") from None
            voltage[step] = feeder.voltage()
    return Truth(voltage, values, loads)


@contextmanager
def simulator(network: Network, *, controls: ControlMode = "active") -> Iterator["Simulator"]:
    """Yield a feeder that can be solved one step at a time."""
    if controls not in ("active", "frozen"):
        raise InputError(f"feeder.controls is '{controls}'. Choose from: active, frozen.")
    with engine(network.script) as dss:
        yield Simulator(dss, network, active=controls == "active")


class Simulator:
    """An OpenDSS engine that holds one feeder."""

    def __init__(self, dss: Engine, network: Network, *, active: bool) -> None:
        self._dss, self._network, self._active = dss, network, active
        self._held = np.zeros(len(network.controls), dtype=bool)
        self._banks = {c.name: Bank(dss, c.name) for c in network.controls if c.kind == "capacitor"}
        self._loads = _make_constant_power(dss, network)
        dss.Solution.ControlMode(0 if active and dss.Solution.ControlMode() >= 0 else -1)
        self._tolerances: tuple[float, ...] = (*_TOLERANCES, _LAST_RESORT)
        dss.Solution.MaxIterations(300)

        dss.Solution.BuildYMatrix(2, True)
        _set_bases(dss, network)
        dss.Solution.SolveDirect()
        order = {name: k for k, name in enumerate(dss.Circuit.AllNodeNames())}
        buses, conductors = network.buses.names, network.conductors
        pairs = zip(conductors.bus, conductors.number, strict=True)
        self._order = np.array([order[f"{buses[bus]}.{number}"] for bus, number in pairs])

    def solve(self, loads: Floats, settings: Floats | None = None) -> Floats:
        """Solve for (2, D) loads, and return the (K,) controls where they settle."""
        if not np.isfinite(loads).all():
            device = self._network.devices.names[np.argwhere(~np.isfinite(loads))[0, 1]]
            raise InputError(f"The power of {device} is not a number.")
        api = self._dss.Loads
        for index, kw, kvar in zip(self._loads, *loads.tolist(), strict=True):
            api.Idx(index)
            api.kW(kw)  # first, because it rescales kvar
            api.kvar(kvar)
        if settings is not None or self._held.any():
            self._hold(np.full(len(self._held), np.nan) if settings is None else settings)
        if not self._converge():
            raise ConvergenceError(
                f"OpenDSS did not converge on {self._network.name} at {loads[0].sum():,.0f} kW."
                + _starved(self._network)
            )
        return np.array([self._read(control) for control in self._network.controls])

    def voltage(self) -> Phasors:
        """Return the (C,) conductor voltages of the last solution."""
        return np.array(self._dss.Circuit.AllBusVolts()).view(complex)[self._order]

    def _converge(self) -> bool:
        solution = self._dss.Solution
        for tolerance in (self._tolerances[0], *self._tolerances):
            solution.Convergence(tolerance)
            solution.MinIterations(_MANY_ITERATIONS if tolerance == _LAST_RESORT else 2)
            try:
                settle(self._dss)
                if converged(self._dss) and (tolerance != _LAST_RESORT or self._is_steady()):
                    # The round-off will be there at the next step too.
                    self._tolerances = self._tolerances[self._tolerances.index(tolerance) :]
                    return True
            except EngineError:
                pass
            # Start again from the unloaded feeder, with the controls back at their own values.
            for control, held in zip(self._network.controls, self._held, strict=True):
                if control.controllers and not held:
                    self._write(control, control.value)
            self._dss.Text.Command("set maxiterations=300")
            solution.SolveDirect()
        return False

    def _is_steady(self) -> bool:
        before = self.voltage()
        self._dss.Solution.SolveNoControl()
        change = self._network.nodes.phasors(self.voltage() - before)
        return bool(np.abs(change).max() < _TOLERANCES[-1])

    def _hold(self, settings: Floats) -> None:
        for k, (control, value) in enumerate(zip(self._network.controls, settings, strict=True)):
            held = not np.isnan(value)
            if held != self._held[k]:
                for controller in control.controllers:
                    self._dss.Circuit.SetActiveElement(controller)
                    self._dss.CktElement.Enabled(not held)
            if held:
                self._write(control, value)
            elif self._held[k] and not (control.controllers and self._active):
                self._write(control, control.value)
            self._held[k] = held

    def _read(self, control: Control) -> float:
        dss, name = self._dss, control.name.partition(".")[2]
        if control.kind == "capacitor":
            return self._banks[control.name].share()
        if control.kind == "source":
            dss.Vsources.Name(name)
            return float(dss.Vsources.PU())
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(control.terminal + 1)
        return float(dss.Transformers.Tap())

    def _write(self, control: Control, value: float) -> None:
        if self._read(control) == value:  # reading also makes the element active
            return
        if control.kind == "capacitor":
            self._banks[control.name].switch(value)
        elif control.kind == "source":
            self._dss.Vsources.PU(value)
        else:
            self._dss.Transformers.Tap(value)


def _starved(network: Network) -> str:
    """Return a sentence on the devices that are short of voltage even with no load, if any."""
    devices, volts = network.devices, np.append(network.conductors.no_load, 0)
    across = np.abs(volts[devices.leg_plus] - volts[devices.leg_minus])
    low = across < 0.7 * network.buses.base[devices.bus[devices.leg_device]]
    names = listed([devices.names[k] for k in np.unique(devices.leg_device[low])])
    return names and f" An open pole or a wrong rating leaves {names} under 0.7 p.u."


def _make_constant_power(dss: Engine, network: Network) -> list[int]:
    """Make each device a constant-power load, and return those loads' indices.

    They start at next to no power. OpenDSS keeps that admittance in its matrix, and the iteration
    then converges up to the feeder's real limit, whatever kV a load was given.
    """
    devices = network.devices
    number = np.append(network.conductors.number, 0)  # GROUND is last
    edges = np.flatnonzero(np.diff(devices.leg_device)) + 1
    legs = np.split(number[np.array([devices.leg_plus, devices.leg_minus])], edges, axis=1)
    places, indices = load_places(dss), []
    for k, (name, (plus, minus)) in enumerate(zip(devices.names, legs, strict=True)):
        phases, delta, bus = len(plus), minus[0] != minus[-1], devices.bus[k]
        as_written = False
        if name in places:
            dss.Loads.Idx(places[name])
            as_written = dss.Loads.Phases() == phases and (
                phases == 1 or dss.Loads.IsDelta() == delta
            )
            if not as_written:
                dss.CktElement.Enabled(False)
        if not as_written:
            connection = "delta" if delta else "wye"
            dss.Text.Command(f"new load.{_STAND_IN}_{k} phases={phases} conn={connection}")
            # Through the API, so that a user's bus name is never parsed as a command.
            ends = [*plus, minus[-1]][: dss.CktElement.NumConductors()]
            dss.CktElement.BusNames([".".join([network.buses.names[bus], *map(str, ends)])])
        indices.append(places[name] if as_written else dss.Loads.Count())
        dss.Loads.Idx(indices[-1])
        dss.Loads.kV(1e-3 * network.buses.base[bus])
    disable(dss, "generator", "pvsystem", "storage", "storagecontroller", "gendispatcher")
    dss.Text.Command(f"batchedit load..* kw=1e-6 kvar=0 {_CONSTANT_POWER}")
    dss.Text.Command("set loadmult=1 year=0")
    return indices


def _set_bases(dss: Engine, network: Network) -> None:
    """Give a base to buses without one: the tolerance is relative otherwise, even on a neutral."""
    for name, base in zip(network.buses.names, network.buses.base, strict=True):
        dss.Circuit.SetActiveBus(name)
        if dss.Bus.kVBase() == 0:
            dss.Text.Command(f"setkvbase bus={quoted(name)} kvln={1e-3 * base}")
    dss.Solution.BuildYMatrix(2, True)

"""The voltage prior: the power flow at the forecast loads, and how sure its controls are."""

import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Phasors
from feederbench.errors import FeederError, InputError, suggest
from feederbench.forecast.prior import LoadForecast, LoadPrior
from feederbench.models.equations import Equations
from feederbench.models.observation import Observation
from feederbench.models.powerflow import Factor, LegFlow, PowerFlow
from feederbench.models.spread import Spread
from feederbench.network import Network
from feederbench.network.opendss_solve import ControlMode, simulator

Known: TypeAlias = Mapping[str, float]

_IDLE_TAP_STD = 0.01  # at an end stop, or under a rule that the relay model does not cover
_CAPACITOR_STD = 0.3
_AGREEMENT = 1e-4  # p.u. between our equations and OpenDSS's; they are usually within 1e-7


@dataclass(frozen=True, eq=False)
class Prior:
    """All that is believed about one step before its readings arrive."""

    time: pd.Timestamp
    loads: LoadPrior
    voltage: Phasors  # (C,) conductor volts at the mean loads; `Nodes.phasors` gives p.u.
    controls: Floats  # (K,) where they settle at the mean loads, as in `Network.controls`
    control_std: Floats  # (K,) zero where known
    relay_std: Floats  # (K,) p.u. that a regulator's relay may be off by; infinite if it is idle


class PriorModel:
    """Turns load priors into voltage priors, one step at a time and in order of time."""

    def __init__(
        self, network: Network, *, controls: ControlMode = "active", source_std: float = 0.0
    ) -> None:
        if controls not in ("active", "frozen"):
            raise InputError(f"feeder.controls is '{controls}'. Choose from: active, frozen.")
        if not source_std >= 0:
            raise InputError(f"source_std is {source_std}. It cannot be negative.")
        self._network, self._equations = network, Equations.of(network)
        self._power_flow = PowerFlow(self._equations)
        self._leg_flow: LegFlow | None = None
        self._state: Phasors | None = None
        self._values = np.array([control.value for control in network.controls])
        self._moving = np.array(
            [controls == "active" and bool(c.controllers) for c in network.controls]
        )
        spread = {"tap": _IDLE_TAP_STD, "capacitor": _CAPACITOR_STD}
        self._std = self._moving * np.array([spread.get(c.kind, 0.0) for c in network.controls])
        self._std[[control.kind == "source" for control in network.controls]] = source_std
        self._relays = [k for k, c in enumerate(network.controls) if c.relay and self._moving[k]]
        self._relay = Observation(self._equations, (), [network.controls[k] for k in self._relays])
        relays = filter(None, (network.controls[k].relay for k in self._relays))
        self._bands = np.array([relay.band / relay.target for relay in relays])
        self._relay_slopes: Floats | None = None  # (relays, U)

        # Only OpenDSS knows all the rules by which its controls act.
        self._feeder = None
        engines = ExitStack()
        self.close = weakref.finalize(self, engines.close)
        if self._moving.any():
            self._feeder = engines.enter_context(simulator(network))

    def at(self, time: pd.Timestamp, loads: LoadPrior, known: Known | None = None) -> Prior:
        """Return the prior for one step. `known` gives control settings by element name."""
        network, equations = self._network, self._equations
        given = settings(network, known or {})
        unknown = np.isnan(given)
        if self._feeder is None:
            controls = np.where(unknown, self._values, given)
            x = self._state = self._solve(loads.mean, controls)
        else:
            controls = self._feeder.solve(loads.mean, given)
            start = equations.state(self._feeder.voltage(), controls)
            x = self._power_flow.solve(loads.mean, controls, start)
            self._check(np.abs(equations.nodes @ (x - start)))

        std, relay_std = self._std * unknown, np.full(len(controls), np.inf)
        if self._relays:
            in_band = np.abs(self._relay(x, loads.mean) - 1) < 0.55 * self._bands
            regulating = in_band & unknown[self._relays]
            taps, bands = np.array(self._relays)[regulating], self._bands[regulating]
            # The true relay voltage and the forecast one can each be anywhere in the band.
            relay_std[taps], std[taps] = bands / np.sqrt(6), 0
            # A tap rests while its relay is in band, and follows any larger swing.
            swing = self._swing(x, loads, controls, std)[regulating]
            std[taps] = np.hypot(bands / 2, 2 * swing)
        return Prior(time, loads, equations.volts(x), controls, std, relay_std)

    def _solve(self, loads: Floats, controls: Floats) -> Phasors:
        """Return the state of a feeder whose controls do not act by themselves."""
        if self._leg_flow is None and LegFlow.suits(self._equations):
            self._leg_flow = LegFlow(self._equations, controls)
        quick = self._leg_flow
        x = quick.solve(loads) if quick and np.array_equal(quick.controls, controls) else None
        return self._power_flow.solve(loads, controls, self._state) if x is None else x

    def _swing(self, x: Phasors, loads: LoadPrior, controls: Floats, std: Floats) -> Floats:
        """Return the standard deviation that each relay's voltage would have if no tap answered."""
        if self._relay_slopes is None:  # only a scale is needed, so the first step's will do
            equations = self._equations
            factor = Factor(equations.jacobian(x, loads.mean, controls), nodal=True)
            adjoint = factor.solve_transposed(self._relay.jacobians(x, loads.mean)[0].toarray().T)
            self._relay_slopes = (equations.input_jacobian(x, controls).T @ adjoint).T
        swing: Floats = np.linalg.norm(Spread.of(loads, std).after(self._relay_slopes), axis=1)
        return swing

    def _check(self, error: Floats) -> None:
        if error.max() > _AGREEMENT:
            bus = self._network.buses.names[self._network.nodes.bus[error.argmax()]]
            raise FeederError(
                f"The model differs from OpenDSS by {error.max():.1e} p.u. at bus {bus}. "
                "An element there cannot be modelled."
            )


def voltage_priors(
    network: Network,
    forecast: LoadForecast,
    *,
    controls: ControlMode = "active",
    source_std: float = 0.0,
    known: Known | None = None,
) -> list[Prior]:
    """Return the prior for each step of a forecast."""
    model = PriorModel(network, controls=controls, source_std=source_std)
    try:
        return [model.at(time, forecast[step], known) for step, time in enumerate(forecast.times)]
    finally:
        model.close()


def settings(network: Network, known: Known) -> Floats:
    """Return (K,) control values from names with or without their class, NaN where not given."""
    values = np.full(len(network.controls), np.nan)
    names = [control.name for control in network.controls]
    for name, value in known.items():
        key = str(name).strip().lower()
        found = [k for k, full in enumerate(names) if key in (full, full.partition(".")[2])]
        if len(found) != 1:
            raise InputError(f"'{name}' does not name one control. {suggest(key, names)}")
        control = network.controls[found[0]]
        low, high = (0.5, 1.5) if control.kind != "capacitor" else control.limits
        if not low <= value <= high:
            raise InputError(
                f"{control.name} cannot be {value}. Give a tap or a source in p.u., such as 1.025, "
                "and a capacitor as the share that is on, from 0 to 1."
            )
        values[found[0]] = value
    return values

"""What sensors and regulator relays read in a given state, and the derivatives of that."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Phasors, Sparse
from feederbench.errors import InputError, suggest
from feederbench.models.equations import Equations, real_part
from feederbench.network import GROUND, Channel, Network, Truth
from feederbench.network.model import Control

Row: TypeAlias = dict[int, complex]  # one row of a sparse matrix

_NUMBERS = {"a": 1, "b": 2, "c": 3}


class Observation:
    """The function h(x, loads): M channels, and then the relays of some tap controls.

    A relay reads 1 when the voltage that it sees is on its target.
    """

    def __init__(
        self, equations: Equations, channels: Sequence[Channel], relays: Sequence[Control] = ()
    ) -> None:
        self._equations = equations
        network = equations.network
        self.size = len(channels) + len(relays)
        self.is_angle = np.zeros(self.size, dtype=bool)
        self.is_angle[: len(channels)] = [c.quantity == "angle_deg" for c in channels]

        legs_at: dict[int, list[int]] = defaultdict(list)
        for leg, bus in enumerate(network.devices.bus[network.devices.leg_device].tolist()):
            legs_at[bus].append(leg)

        # A voltage is one phasor. A power is a sum of terms V conj(I), and each I is made of
        # branch currents and of the currents in the devices' legs.
        phasors: dict[int, Row] = {}
        terms: list[tuple[Row, Row, Row]] = []
        sums: list[Row] = [{} for _ in range(self.size)]
        for k, channel in enumerate(channels):
            bus = network.bus(channel.bus)
            if channel.quantity in ("v_pu", "angle_deg"):
                phasors[k] = _voltage(network, bus, channel.phase)
            elif channel.quantity in ("p_kw", "q_kvar"):
                for term in _power(equations, bus, channel.phase, legs_at[bus]):
                    sums[k][len(terms)] = 1 if channel.quantity == "p_kw" else -1j
                    terms.append(term)
            else:
                choices = suggest(channel.quantity, ["v_pu", "angle_deg", "p_kw", "q_kvar"])
                raise InputError(f"'{channel.quantity}' is not a quantity. {choices}")
        phasors |= {len(channels) + k: _relay(equations, c) for k, c in enumerate(relays)}

        self._rows = np.array(list(phasors), dtype=np.intp)
        self.is_magnitude = np.isin(np.arange(self.size), self._rows) & ~self.is_angle
        self._phasors = _matrix(list(phasors.values()), equations.size)
        self._sums = _matrix(sums, len(terms))
        self._volts = _matrix([term[0] for term in terms], equations.size)
        self._branch_amps = _matrix([term[1] for term in terms], equations.size)
        self._leg_amps = _matrix([term[2] for term in terms], len(equations.share))

    def __call__(self, x: Phasors, loads: Floats) -> Floats:
        """Return what is read in state x."""
        values = np.zeros(self.size)
        if self._sums.nnz:
            values = (self._sums @ ((self._volts @ x) * self._conjugate_amps(x, loads))).real
        phasors = self._phasors @ x
        angles = self.is_angle[self._rows]
        values[self._rows] = np.where(angles, np.angle(phasors, deg=True), np.abs(phasors))
        return values

    def residual(self, readings: Floats, expected: Floats) -> Floats:
        """Return readings minus expected values, with angles the short way round."""
        residual = readings - expected
        return np.where(self.is_angle, (residual + 180) % 360 - 180, residual)

    def jacobians(self, x: Phasors, loads: Floats) -> tuple[Sparse, Sparse]:
        """Return dh/dx and dh/d(kW, kvar, controls), in the layout of `Equations`."""
        equations, diagonal = self._equations, sparse.diags_array
        phasors = self._phasors @ x
        slope = np.where(self.is_angle[self._rows], -1j * np.degrees(1), np.abs(phasors)) / phasors
        place = sparse.csr_array(
            (slope, (self._rows, np.arange(len(slope)))), shape=(self.size, len(slope))
        )
        across = equations.legs @ x
        weighted = self._sums @ diagonal(self._volts @ x)
        by_leg = weighted @ self._leg_amps
        by_state = (
            place @ self._phasors
            + self._sums @ diagonal(self._conjugate_amps(x, loads)) @ self._volts
            + (weighted @ self._branch_amps).conj()  # Re(a conj(dx)) is Re(conj(a) dx)
            - by_leg @ diagonal(equations.leg_power(loads) / across**2) @ equations.legs
        )
        by_kw = by_leg @ equations.per_device(1 / across)
        by_control = sparse.csr_array((self.size, len(equations.network.controls)))
        return real_part(by_state), sparse.hstack([by_kw.real, -by_kw.imag, by_control], "csr")

    def _conjugate_amps(self, x: Phasors, loads: Floats) -> Phasors:
        in_legs = self._equations.leg_power(loads) / (self._equations.legs @ x)
        return self._branch_amps @ x.conj() + self._leg_amps @ in_legs


def measure(network: Network, channels: Sequence[Channel], truth: Truth) -> Floats:
    """Return the (T, M) noise-free readings of the channels."""
    equations = Equations.of(network)
    observe = Observation(equations, channels)
    steps = zip(truth.voltage, truth.controls, truth.loads, strict=True)
    rows = [observe(equations.state(v, controls), loads) for v, controls, loads in steps]
    return np.reshape(rows, (len(rows), len(channels)))


def _conductor(network: Network, bus: int, phase: str) -> int:
    conductors = network.conductors
    number = int(phase) if phase.isdigit() else _NUMBERS.get(phase)
    for k in network.conductors_at(bus):
        if conductors.number[k] == number and conductors.live[k]:
            return k
    phases = ", ".join(network.nodes.phase[k] for k in network.nodes_at(bus))
    raise InputError(
        f"Bus {network.buses.names[bus]} has no energised phase '{phase}'. It has: {phases}."
    )


def _voltage(network: Network, bus: int, phase: str) -> Row:
    """Return a phase's voltage to neutral, or to another phase in p.u. of the line base."""
    if len(phase) == 2 and phase.isalpha() and phase[0] != phase[1]:
        first, second = (_conductor(network, bus, letter) for letter in phase)
        return {first: 1 / np.sqrt(3), second: -1 / np.sqrt(3)}
    conductor, nodes = _conductor(network, bus, phase), network.nodes
    for k in network.nodes_at(bus):
        if nodes.phase[k] == phase:
            return {conductor: 1, int(nodes.minus[k]): -1}
    # With no ground reference, a meter makes its own star point.
    phases = [k for k in network.conductors_at(bus) if network.conductors.live[k]]
    return {k: (k == conductor) - 1 / len(phases) for k in phases}


def _power(
    equations: Equations, bus: int, phase: str, legs: list[int]
) -> list[tuple[Row, Row, Row]]:
    """Return the voltage, branch currents and leg currents of each term of a power."""
    network = equations.network
    if bus in equations.infeeds:
        inflow: dict[int, Row] = defaultdict(dict)
        for k in equations.infeeds[bus]:
            ends = network.branches[k].conductors.ravel().tolist()
            for end, current in zip(ends, equations.currents[k].ravel().tolist(), strict=True):
                if end in network.conductors_at(bus):
                    inflow[end][current] = -1
        if not phase:
            return [({end: 1}, amps, {}) for end, amps in inflow.items()]
        if len(phase) == 2:
            raise InputError(f"The infeed is per phase or in total, and not on '{phase}'.")
        return [(_voltage(network, bus, phase), inflow[_conductor(network, bus, phase)], {})]

    plus, minus = network.devices.leg_plus, network.devices.leg_minus
    if len(phase) == 1:
        end = _conductor(network, bus, phase)
        signs: Row = {leg: int(plus[leg] == end) - int(minus[leg] == end) for leg in legs}
        return [(_voltage(network, bus, phase), {}, signs)]
    if phase:
        pair = set(_voltage(network, bus, phase))
        legs = [leg for leg in legs if {plus[leg], minus[leg]} == pair]
    return [({plus[leg]: 1, minus[leg]: -1}, {}, {leg: 1}) for leg in legs]


def _relay(equations: Equations, control: Control) -> Row:
    assert control.relay is not None
    relay, branch = control.relay, equations.network.branches[control.branch]
    ends = branch.conductors[control.terminal]
    other = ends[1] if branch.windings[control.terminal].delta else ends[branch.phases]
    base = equations.base[ends.max()]
    volts = base / relay.pt_ratio / relay.target
    amps = 1e3 / base / relay.ct_rating * relay.compensator / relay.target
    return {
        ends[0]: volts,
        other: -volts,
        equations.currents[control.branch][control.terminal, 0]: amps,
    }


def _matrix(rows: list[Row], width: int) -> Sparse:
    entries = [
        (i, j, value) for i, row in enumerate(rows) for j, value in row.items() if j != GROUND
    ]
    if not entries:
        return sparse.csr_array((len(rows), width), dtype=complex)
    i, j, values = zip(*entries, strict=True)
    return sparse.csr_array((values, (i, j)), shape=(len(rows), width), dtype=complex)

"""The AC network equations, in p.u. volts and kVA.

The state x holds every conductor's voltage, then the terminal currents of the sources, regulators
and substation branches. With controls u and leg powers s it solves

    F(x) = M(u) x - i(u) + A' conj(s / A x) = 0.

Keeping those currents as unknowns makes a tap enter as an ideal ratio. Folded into a regulator's
huge admittance instead, one tap step would ruin any Jacobian that was factorised before it.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Indices, Phasors, Sparse
from feederbench.network import GROUND, Network
from feederbench.network.admittance import difference, stamp

_LEAK = 1e-7  # kVA at 1 p.u., which pins the common voltage of a section with no earth


class Equations:
    """Mismatches and derivatives for one feeder.

    Derivatives are real matrices over `x.view(float)`, in which real and imaginary parts
    alternate. The inputs are ordered kW (D), kvar (D), controls (K).
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        conductors, devices, nodes = network.conductors, network.devices, network.nodes
        self.base = network.buses.base[conductors.bus]  # (C,) volts
        count = len(self.base)

        taps = {c.branch for c in network.controls if c.kind == "tap"}
        switched = {c.branch for c in network.controls if c.kind == "capacitor"}
        self.infeeds = _infeeds(network)
        explicit = sorted(taps.union((s.branch for s in network.sources), *self.infeeds.values()))
        # For each of those branches, where the current into each terminal conductor is in x.
        self.currents: dict[int, Indices] = {}
        self.size = count
        for k in explicit:
            connected = network.branches[k].conductors != GROUND
            self.currents[k] = np.full(connected.shape, GROUND)
            self.currents[k][connected] = self.size + np.arange(connected.sum())
            self.size += int(connected.sum())

        apart = switched | set(explicit)
        scale = sparse.diags_array(self.base / np.sqrt(1e3))
        plain = stamp([b for k, b in enumerate(network.branches) if k not in apart], count)
        floating = [len(phase) == 2 for phase in nodes.phase]
        leak = _LEAK * np.isin(conductors.bus, nodes.bus[floating])
        fixed = sparse.coo_array(scale @ plain @ scale + sparse.diags_array(leak))
        self._assemble(fixed, explicit)

        self.legs = difference(devices.leg_plus, devices.leg_minus, self.size)  # A
        self._legs_t = sparse.csr_array(self.legs.T)
        self.share = 1 / np.bincount(devices.leg_device)[devices.leg_device]  # (L,)
        to_own_base = sparse.diags_array(network.buses.base[nodes.bus] / nodes.base)
        self.nodes = to_own_base @ difference(nodes.plus, nodes.minus, self.size)  # x to p.u.

    @staticmethod
    @lru_cache(maxsize=4)
    def of(network: Network) -> "Equations":
        """Return a feeder's equations. Those of the last few feeders are kept."""
        return Equations(network)

    def _assemble(self, fixed: Sparse, explicit: list[int]) -> None:
        """Split M and i into a fixed part, and entries that scale with a power of one control."""
        network = self.network
        control_of = {control.branch: k for k, control in enumerate(network.controls)}
        source_of = {source.branch: source for source in network.sources}
        one = self.size  # the column of a constant 1, through which i enters
        entries: list[tuple[int, int, complex, int, int]] = []  # row, column, value, control, power

        for branch in dict.fromkeys([*explicit, *control_of]):
            element, k = network.branches[branch], control_of.get(branch, 0)
            control = network.controls[k] if branch in control_of else None
            keep = element.conductors.ravel() != GROUND
            ends = element.conductors.ravel()[keep]
            base = self.base[ends]
            admittance = element.admittance[np.ix_(keep, keep)] * np.outer(base, base) / 1e3
            if control and control.kind == "capacitor":
                entries += [(ends[i], ends[j], y, k, 1) for (i, j), y in np.ndenumerate(admittance)]
                continue
            tapped = np.zeros(element.conductors.shape, dtype=int)
            if control and control.kind == "tap":
                tapped[control.terminal] = 1
            tapped, own = tapped.ravel()[keep], self.currents[branch].ravel()[keep]
            entries += [
                (own[i], ends[j], y, k, -tapped[j]) for (i, j), y in np.ndenumerate(admittance)
            ]
            entries += [(c, c, -1, k, power) for c, power in zip(own, tapped, strict=True)]
            entries += [(end, c, 1, k, 0) for end, c in zip(ends, own, strict=True)]
            if branch in source_of:
                current = source_of[branch].current[keep] * base / 1e3
                entries += [
                    (c, one, -i, k, bool(control)) for c, i in zip(own, current, strict=True)
                ]

        rows, columns, values, control_index, powers = map(np.array, zip(*entries, strict=True))
        self._fixed = sparse.csr_array((fixed.data, fixed.coords), shape=(self.size, self.size))
        self._rows, self._columns, self._values = rows, columns, values.astype(complex)
        self._control, self._power = control_index, powers.astype(int)
        self._reference = np.array([control.reference for control in network.controls])

    def _entries(self, controls: Floats) -> Phasors:
        return self._values * (controls / self._reference)[self._control] ** self._power

    def linear(self, controls: Floats) -> tuple[Sparse, Phasors]:
        """Return M and i, so that `M x = i` is the feeder without its devices."""
        shape = (self.size, self.size + 1)
        moving = sparse.csc_array((self._entries(controls), (self._rows, self._columns)), shape)
        return sparse.csc_array(self._fixed + moving[:, :-1]), -moving[:, [-1]].toarray().ravel()

    def leg_power(self, loads: Floats) -> Phasors:
        """Share (2, D) loads among the (L,) legs, in kVA."""
        return (loads[0] + 1j * loads[1])[self.network.devices.leg_device] * self.share

    def state(self, voltage: Phasors, controls: Floats) -> Phasors:
        """Return the state that goes with (C,) conductor volts."""
        count = len(self.base)
        x = np.zeros(self.size + 1, dtype=complex)
        x[:count], x[-1] = voltage / self.base, 1
        entries = self._entries(controls)
        drive = np.zeros(self.size, dtype=complex)
        np.add.at(drive, self._rows, entries * x[self._columns])
        own = (self._rows == self._columns) & (self._rows >= count)
        x[self._rows[own]] = -drive[self._rows[own]] / entries[own]
        return x[:-1]

    def volts(self, x: Phasors) -> Phasors:
        """Return the (C,) conductor volts of a state."""
        return x[: len(self.base)] * self.base

    def mismatch(self, x: Phasors, loads: Floats, controls: Floats) -> Phasors:
        """Return F(x)."""
        drawn = self._legs_t @ np.conj(self.leg_power(loads) / (self.legs @ x))
        mismatch: Phasors = self._fixed @ x + drawn
        np.add.at(mismatch, self._rows, self._entries(controls) * np.append(x, 1)[self._columns])
        return mismatch

    def jacobian(self, x: Phasors, loads: Floats, controls: Floats) -> Sparse:
        """Return dF/dx."""
        slope = -np.conj(self.leg_power(loads) / (self.legs @ x) ** 2)
        drawn = self._legs_t @ sparse.diags_array(slope) @ self.legs
        return sparse.csc_array(_real(self.linear(controls)[0]) + _real(drawn, conjugates=True))

    def input_jacobian(self, x: Phasors, controls: Floats) -> Sparse:
        """Return dF/d(kW, kvar, controls)."""
        per_kw = self._legs_t @ self.per_device(np.conj(1 / (self.legs @ x)))
        ratio = (controls / self._reference)[self._control]
        slope = self._power * ratio ** np.where(self._power, self._power - 1, 0)
        values = self._values * slope / self._reference[self._control]
        per_control = sparse.csr_array(
            (values * np.append(x, 1)[self._columns], (self._rows, self._control)),
            shape=(self.size, len(controls)),
        )
        return _real(sparse.hstack([per_kw, -1j * per_kw, per_control]))[:, ::2]

    def per_device(self, per_leg: Phasors) -> Sparse:
        """Return the (L, D) matrix that shares a device's power out and scales each leg's part."""
        devices = self.network.devices
        index = np.arange(len(per_leg)), devices.leg_device
        return sparse.csr_array((per_leg * self.share, index), (len(per_leg), len(devices.names)))


def real_part(matrix: Sparse) -> Sparse:
    """Return the real matrix that takes `x.view(float)` to the real part of `matrix @ x`."""
    matrix = sparse.csr_array(matrix, dtype=complex)
    columns = (2 * matrix.indices[:, None] + np.arange(2)).ravel()
    shape = matrix.shape[0], 2 * matrix.shape[1]
    return sparse.csr_array((matrix.data.conj().view(float), columns, 2 * matrix.indptr), shape)


def _real(matrix: Sparse, *, conjugates: bool = False) -> Sparse:
    """Return the real form of x -> `matrix @ x`, or of x -> `matrix @ conj(x)`."""
    matrix = sparse.csr_array(matrix)
    a, b, sign = matrix.data.real, matrix.data.imag, -1 if conjugates else 1
    blocks = np.stack([a, -sign * b, b, sign * a], axis=1).reshape(-1, 2, 2)
    shape = 2 * matrix.shape[0], 2 * matrix.shape[1]
    return sparse.bsr_array((blocks, matrix.indices, matrix.indptr), shape).tocsc()


def _infeeds(network: Network) -> dict[int, list[int]]:
    """Return, for each bus of the substation, the branches that bring it the infeed."""
    infeeds: dict[int, list[int]] = {bus: [] for bus in network.substation}
    sources = {source.branch for source in network.sources}
    bus_of = network.conductors.bus.tolist()
    for k, branch in enumerate(network.branches):
        ends = branch.conductors.ravel().tolist()
        # Buses are in depth-first order, so the last conductor is at the far end.
        if max(ends) == GROUND or (bus := bus_of[max(ends)]) not in infeeds:
            continue
        buses = {bus_of[end] for end in ends if end != GROUND}
        if network.buses.parent[bus] in buses or k in sources:
            infeeds[bus].append(k)
    return infeeds

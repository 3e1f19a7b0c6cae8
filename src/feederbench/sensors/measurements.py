"""A user's sensor readings, checked against the feeder."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.limits import MAX_STEPS, check_limit
from feederbench.network.channels import Channel, Quantity
from feederbench.network.model import Network
from feederbench.tables.labels import Label
from feederbench.tables.options import TableOptions
from feederbench.tables.readings import table_readings
from feederbench.tables.sources import read_table
from feederbench.tables.table import Source, Table

POWER_ACCURACY = 0.01  # a power meter's default std, as a share of the rating behind it
_LEAST_RATING = 1.0  # kW
_LARGE_STD = 0.1  # p.u.
_REVERSED = {"ba": "ab", "cb": "bc", "ac": "ca"}
_PLAUSIBLE = (0.75, 1.3)  # of the voltage at no load


@dataclass(frozen=True, eq=False)
class Measurements:
    """Readings of M channels at T rising times, which need not be evenly spaced."""

    times: pd.DatetimeIndex  # (T,)
    channels: tuple[Channel, ...]  # each with the median of its column of `std`
    values: Floats  # (T, M) in the channel's unit, so volts are p.u.; NaN where there is none
    std: Floats  # (T, M) in the same unit, and never NaN
    notices: tuple[str, ...]
    labels: tuple[Label, ...]  # (M,) bus, phase and quantity as the user gave them


def read_measurements(
    source: Source,
    network: Network,
    options: TableOptions | None = None,
    *,
    noise: float = 1e-4,
) -> Measurements:
    """Read long or wide readings from a file or a data frame.

    Where no `std` is given it is `noise` p.u. for a voltage, `noise` radians for an angle, and 1%
    of the rated power behind the meter.
    """
    readings = table_readings(read_table(source, options, "measurements"), network.buses.names)
    table, values, std = readings.table, readings.values, readings.std
    check_limit(len(values), MAX_STEPS, f"times in {table.name}", "Estimate a part at a time.")
    if np.isnan(values).all():
        raise table.error("there are no readings: every value is missing.")
    if not np.isnan(std).all() and (count := (np.isnan(std) & ~np.isnan(values)).sum()):
        table.note(f"{count:,} reading(s) have no std, and were given the default.")
    if missing := np.isnan(values).sum():
        table.note(f"{missing:,} of {values.size:,} readings are missing.")

    channels, labels = [], []
    misfits: dict[str, list[tuple[int, str]]] = {"v_pu": [], "v_volt": []}
    for label, row, column, spread in zip(
        readings.labels, readings.rows, values.T, std.T, strict=True
    ):
        bus = network.bus(label.bus)
        label = label._replace(phase=_phase(table, row, network, label))
        phase = _REVERSED.get(label.phase, label.phase)
        if label.quantity == "angle_deg":
            default = math.degrees(noise)
            if phase != label.phase:
                column[:] = column % 360 - 180
        elif label.quantity in ("p_kw", "q_kvar"):
            default = POWER_ACCURACY * _rating(network, bus, phase)
        else:
            default = noise
            label, misfit = _to_per_unit(table, network, label, column, spread)
            if misfit:
                misfits[label.quantity].append((row, misfit))
        absent = np.isnan(spread)
        typical = default if absent.all() else float(np.median(spread[~absent]))
        spread[absent] = np.where(np.isnan(column[absent]), typical, default)
        quantity = cast(Quantity, label.quantity.replace("v_volt", "v_pu"))
        channels.append(Channel(label.bus, phase, quantity, typical))
        labels.append(label)
    _report_misfits(table, misfits, labels)

    times = readings.times
    # A fixed order, so that the order of rows and columns in the file changes nothing.
    places = [(network.bus(each.bus), each.phase, each.quantity) for each in channels]
    order = sorted(range(len(labels)), key=lambda m: (places[m], labels[m]))
    steps = np.ix_(times.argsort(), order)
    return Measurements(
        times.sort_values(),
        tuple(channels[m] for m in order),
        values[steps],
        std[steps],
        table.told,
        tuple(labels[m] for m in order),
    )


def _live(network: Network, bus: int) -> dict[str, complex]:
    """Return the no-load voltage of each live phase of a bus."""
    conductors = network.conductors
    return {
        "abc"[conductors.number[c] - 1]: conductors.no_load[c]
        for c in network.conductors_at(bus)
        if conductors.live[c] and 1 <= conductors.number[c] <= 3
    }


def _phase(table: Table, row: int, network: Network, label: Label) -> str:
    """Return the label's phase if the bus has it, or the only one that it can mean."""
    bus, phase = network.bus(label.bus), label.phase
    nodes = [network.nodes.phase[node] for node in network.nodes_at(bus)]
    power = label.quantity in ("p_kw", "q_kvar")
    if not phase and not power:
        if len(nodes) != 1:
            problem = f"{label.quantity} at bus {label.bus} has no phase. {_choices(nodes)}"
            raise table.error(problem, row)
        return nodes[0]
    if not set(phase) <= set(_live(network, bus)):
        raise table.error(f"bus {label.bus} has no phase {phase}. {_choices(nodes)}", row)
    if len(phase) == 2 and power and bus in network.substation:
        raise table.error(f"the infeed is per phase or in total, and not on '{phase}'.", row)
    if len(phase) == 1 and not power and all(len(node) == 2 for node in nodes):
        raise table.error(
            f"bus {label.bus} has no ground reference, so a voltage from phase {phase} to neutral "
            f"means nothing there. Give it line to line. {_choices(nodes)}",
            row,
        )
    return phase


def _choices(phases: list[str]) -> str:
    return f"It has: {', '.join(phases)}."


def _rating(network: Network, bus: int, phase: str) -> float:
    """Return the rated kW behind a power meter: the whole feeder's at its head."""
    devices = network.devices
    at_head = bus in network.substation
    total = float(devices.rating.sum() if at_head else devices.rating[devices.bus == bus].sum())
    return max(total / (len(network.nodes_at(bus)) if phase else 1), _LEAST_RATING)


def _to_per_unit(
    table: Table, network: Network, label: Label, values: Floats, std: Floats
) -> tuple[Label, str]:
    """Put voltages in p.u., in place. Return the label with its unit, and what does not fit.

    The median decides, so that a stray reading is left to the estimator's test for bad data.
    """
    bus, phase = network.bus(label.bus), label.phase
    live = _live(network, bus)
    no_load = abs(live[phase[0]] - live.get(phase[1:], 0))
    base = network.buses.base[bus] * (math.sqrt(3) if len(phase) == 2 else 1)
    typical = float(np.median(values[values > 0])) if (values > 0).any() else 0.0
    if label.quantity == "voltage":
        label = label._replace(quantity="v_pu" if typical < 2 else "v_volt")
        table.note(f"voltages with no unit were read as {label.quantity}, going by their size.")
    unit = 1.0 if label.quantity == "v_volt" else base  # volts in one unit of the file
    # The two legs of a centre tap add up to twice the base, and not to root 3 times it.
    centre_tap = no_load > 1.9 * abs(live[phase[0]])
    if centre_tap and label.quantity == "v_pu" and typical < (1 + 2 / math.sqrt(3)) / 2:
        unit = 2 * network.buses.base[bus]
        table.note(f"v_pu across a centre-tapped service was read on a base of {unit:.0f} V.")
    values *= unit / base
    std *= unit / base
    if (std > _LARGE_STD).any():
        table.note(
            f"some std of {label.quantity} exceed {_LARGE_STD} p.u., so those readings count for "
            "little. A std is in the unit of its value."
        )
    return label, _misfit(label, typical, no_load / unit, no_load, base)


def _misfit(label: Label, typical: float, stated: float, no_load: float, base: float) -> str:
    """Say what a `typical` voltage looks like if it is far from the `stated` one."""
    suspects = {
        "": stated,
        "volts. Give the quantity as v_volt": no_load,
        "p.u. Give the quantity as v_pu": no_load / base,
        "kV. Give volts, or the quantity as v_kv": no_load / 1e3,
        "a line-to-line voltage. Give the phase as ab, bc or ca": stated * math.sqrt(3),
        "a voltage to neutral. Give the phase as a, b or c": stated / math.sqrt(3),
        "percent. Divide it by 100, as v_pu": 100 * no_load / base,
        "a relay's 120 V base. Divide it by 120, as v_pu": 120 * no_load / base,
    }
    low, high = _PLAUSIBLE
    fits = [text for text, size in suspects.items() if low * size < typical < high * size]
    if "" in fits or not typical or (not fits and typical < stated):
        return ""  # a low or dead meter is bad data, not a wrong unit
    cause = min(fits, key=lambda text: abs(math.log(typical / suspects[text])), default=None)
    advice = f"This looks like {cause}." if cause else "If it is in volts, use v_volt."
    where = f"{label.quantity} at bus {label.bus}, phase {label.phase}"
    return f"{where}, is about {typical:.5g}, where {stated:.5g} is expected. {advice}"


def _report_misfits(
    table: Table, misfits: dict[str, list[tuple[int, str]]], labels: list[Label]
) -> None:
    """Refuse a unit that is wrong for half of a quantity's channels; only name a lone meter."""
    for quantity, found in misfits.items():
        total = sum(label.quantity == quantity for label in labels)
        if found and 2 * len(found) >= total:
            row, problem = found[0]
            raise table.error(f"{problem} {len(found)} of {total} channel(s) do not fit.", row)
        for row, problem in found:
            table.note(f"row {table.rows[row]}: {problem} Until then it counts as bad data.")

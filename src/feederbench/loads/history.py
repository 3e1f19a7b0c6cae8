"""A user's record of what the feeder's loads and generators did."""

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.errors import suggest
from feederbench.loads.series import WEATHER, LoadSeries
from feederbench.network.model import Devices, Network
from feederbench.tables.headers import Names
from feederbench.tables.options import TableOptions
from feederbench.tables.series import table_series
from feederbench.tables.sources import read_table
from feederbench.tables.table import Source, Table, listing

_IMPLAUSIBLE = 100.0  # times a device's rating, and so probably watts


def read_history(
    source: Source, network: Network, options: TableOptions | None = None
) -> tuple[LoadSeries, tuple[str, ...]]:
    """Read load history from a file or a data frame, and return it with the reader's notices.

    Columns are named after devices, with or without their class. Generators, PV systems and
    storage are positive when generating, as in OpenDSS; the result is net consumption. Reactive
    power that is not given follows the model's power factor. A device with no column is NaN.
    """
    devices = network.devices
    count = len(devices.names)
    names = Names([*devices.names, *(name.partition(".")[2] for name in devices.names)])
    table = read_table(source, options, "history")

    def resolve(name: str) -> str | None:
        found = [devices.names[index % count] for index in names.find(name)]
        if len(found) > 1:
            raise table.error(f"'{name}' can be {' or '.join(found)}. Write it in full.")
        return found[0] if found else None

    frame = table_series(table, resolve)
    weather = [name for name in WEATHER if name in frame]
    columns = [*devices.names, *(f"{name}.kvar" for name in devices.names)]
    _refuse_unknown(table, network, frame.drop(columns=[*columns, *weather], errors="ignore"))
    power = frame.reindex(columns=columns).to_numpy().reshape(len(frame), 2, count)
    kw, kvar = power.swapaxes(0, 1).copy()

    _drop_spikes(table, devices, kw, kvar)
    _check_sizes(table, devices, kw)
    ratio = np.divide(devices.kvar, devices.kw, out=np.zeros(count), where=devices.kw != 0)
    assumed = np.isnan(kvar) & ~np.isnan(kw)
    if filled := int(assumed[:, ~np.isnan(kvar).all(axis=0)].sum()):
        table.note(f"filled {filled:,} missing kvar value(s) from the model's power factor.")
    np.multiply(kw, ratio, out=kvar, where=assumed)
    sign = np.where(np.array(devices.kinds) == "load", 1.0, -1.0)
    kw *= sign
    kvar *= sign
    series = LoadSeries(frame.index, devices.names, kw, kvar, frame[weather] if weather else None)
    return series, table.told


def _refuse_unknown(table: Table, network: Network, others: pd.DataFrame) -> None:
    """Refuse series that are not the model's, unless they are empty."""
    empty = others.isna().all()
    if empty.any():
        table.note(f"left out {empty.sum()} empty column(s): {listing(others.columns[empty])}.")
    if unknown := list(dict.fromkeys(c.removesuffix(".kvar") for c in others.columns[~empty])):
        hint = suggest(unknown[0], [name.partition(".")[2] for name in network.devices.names])
        more = f" Also unknown: {listing(unknown[1:])}." if unknown[1:] else ""
        raise table.error(
            f"{network.name} has no energised load or generator '{unknown[0]}'. {hint}{more} "
            "Correct the name, or add it to tables.ignore to leave it out."
        )


def _drop_spikes(table: Table, devices: Devices, kw: Floats, kvar: Floats) -> None:
    """Blank the rare values that no such device can draw, such as a logger's 999999."""
    size, count = np.abs(kw), np.isfinite(kw).sum(axis=0)
    for device in np.flatnonzero((size > _IMPLAUSIBLE * devices.rating).any(axis=0)):
        usual = np.nanquantile(size[:, device], 0.95) if count[device] > 20 else np.inf
        spikes = size[:, device] > _IMPLAUSIBLE * max(usual, devices.rating[device])
        if spikes.any():
            kw[spikes, device] = kvar[spikes, device] = np.nan
            table.note(
                f"left out {spikes.sum():,} value(s) of '{devices.names[device]}' that exceed "
                f"{_IMPLAUSIBLE:.0f} times both its rating and its usual peak."
            )


def _check_sizes(table: Table, devices: Devices, kw: Floats) -> None:
    """Catch watts that pass for kilowatts, and generation written as negative load."""
    highest, lowest = np.fmax.reduce(kw), np.fmin.reduce(kw)
    size = np.fmax(highest, -lowest) / devices.rating
    typical = np.median(size[size > 0]) if (size > 0).any() else 0.0
    if typical > _IMPLAUSIBLE and not table.options.unit:
        raise table.error(
            f"its loads peak at about {typical:,.0f} times their ratings in the model. If they "
            "are in watts, set tables.unit=W; if they are right, set tables.unit=kW."
        )
    if 0 < typical < 1 / _IMPLAUSIBLE and not table.options.unit:
        table.note(
            f"its loads peak at about 1/{1 / typical:,.0f} of their ratings in the model. If they "
            "are in megawatts, set tables.unit=MW."
        )
    if (large := np.flatnonzero(size > _IMPLAUSIBLE)).size:
        table.note(
            f"{len(large)} device(s) exceed {_IMPLAUSIBLE:.0f} times their rating; check the unit "
            f"of {listing(devices.names[index] for index in large)}."
        )
    sources = np.isin(devices.kinds, ("generator", "pvsystem"))
    if (reversed_ := np.flatnonzero(sources & (-lowest > np.maximum(2 * highest, 0)))).size:
        table.note(
            f"{len(reversed_)} generator(s) are negative, which means that they consume; check "
            f"the sign of {listing(devices.names[index] for index in reversed_)}."
        )

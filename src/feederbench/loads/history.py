"""A user's record of what the feeder's loads and generators did."""

import numpy as np

from feederbench.arrays import Floats
from feederbench.errors import suggest
from feederbench.loads.series import LoadSeries
from feederbench.network.model import Devices, Network
from feederbench.tables.headers import Names
from feederbench.tables.options import TableOptions
from feederbench.tables.series import WEATHER, table_series
from feederbench.tables.table import Source, Table, listing, read_table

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
    frame = table_series(table, lambda name: bool(names.find(name))).frame

    power = np.full((2, len(frame), count), np.nan)  # kW, kvar
    columns: dict[tuple[int, int], str] = {}
    weather, unknown = [], []
    for column, values in zip(frame.columns, frame.to_numpy().T, strict=True):
        name = column if names.find(column) else column.removesuffix(".kvar")
        found = [index % count for index in names.find(name)]
        if column in WEATHER and not found:
            weather.append(column)
        elif not found:
            unknown.append(name)
        elif len(found) > 1:
            choices = " or ".join(devices.names[index] for index in found)
            raise table.error(f"'{name}' can be {choices}. Write it in full.")
        else:
            reactive = int(name != column)
            if (other := columns.setdefault((reactive, found[0]), column)) != column:
                raise table.error(
                    f"'{other}' and '{column}' both stand for {devices.names[found[0]]}. Keep one."
                )
            power[reactive, :, found[0]] = values
    if unknown:
        hint = suggest(unknown[0], [name.partition(".")[2] for name in devices.names])
        more = f" Also unknown: {listing(unknown[1:])}." if set(unknown[1:]) - {unknown[0]} else ""
        raise table.error(
            f"{network.name} has no energised load or generator '{unknown[0]}'. {hint}{more} "
            "Correct the name, or add it to tables.ignore to leave it out."
        )

    _check_sizes(table, devices, power[0])
    power *= np.where(np.array(devices.kinds) == "load", 1.0, -1.0)
    kw, kvar = power
    ratio = np.divide(devices.kvar, devices.kw, out=np.zeros(count), where=devices.kw != 0)
    assumed = np.isnan(kvar) & ~np.isnan(kw)
    if filled := int(assumed[:, [index for reactive, index in columns if reactive]].sum()):
        table.note(f"filled {filled:,} missing kvar value(s) from the model's power factor.")
    np.multiply(kw, ratio, out=kvar, where=assumed)
    series = LoadSeries(frame.index, devices.names, kw, kvar, frame[weather] if weather else None)
    return series, tuple(dict.fromkeys(table.notices))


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

"""Tables of power over time, wide (a column a meter) or long (meter, time, value)."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from feederbench.tables.grid import Series, to_grid
from feederbench.tables.headers import Unit, parse_unit, unit_in_title
from feederbench.tables.long import long_records, meter_column
from feederbench.tables.meanings import (
    Record,
    Resolve,
    celsius,
    is_no_load,
    meaning_of,
    no_model,
    unit_columns,
)
from feederbench.tables.numbers import holds_text, read_numbers
from feederbench.tables.options import TableOptions
from feederbench.tables.reshape import drop_clutter, times_down
from feederbench.tables.sources import read_table
from feederbench.tables.streams import sort_streams
from feederbench.tables.table import Source, Table, listing
from feederbench.tables.times import Times, take_times

_LIKE_WATTS = 100.0  # kW; far above the usual demand of a home


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Series on a sorted, evenly spaced index, with NaN in the gaps.

    Columns are in kW under the user's names, but for `<name>.kvar`, `temperature` (deg C) and
    `humidity` (%). The index has a zone if the file or the options state one.
    """

    frame: pd.DataFrame
    notices: tuple[str, ...]  # what was dropped, filled or assumed, with counts


def read_series(path: Source, options: TableOptions | None = None) -> SeriesTable:
    """Read households' power or energy from CSV, TSV, xlsx, Parquet or a data frame."""
    table = read_table(path, options, "loads")
    frame = table_series(table)
    if not table.options.unit and (typical := frame.mean().median()) > _LIKE_WATTS:
        table.note(
            f"its series average about {typical:,.0f} kW, which is much for a home. If they are "
            "in watts, set tables.unit=W."
        )
    return SeriesTable(frame, table.told)


def table_series(table: Table, resolve: Resolve = no_model) -> pd.DataFrame:
    """Return a table's series as in `SeriesTable`, under the model's names where it has them."""
    table, times = take_times(times_down(table))
    table = drop_clutter(table, resolve)
    if (meter := meter_column(table, times, resolve)) is None:
        records, zone = _wide_records(table, times, resolve)
    else:
        records, zone = long_records(table, times, meter, resolve)
    if not any(np.isfinite(each.values).any() for each in records if not each.meaning.weather):
        raise table.error("no column holds numbers for a load. It needs times, and values in kW.")

    unstated = any(not (each.meaning.unit or each.meaning.weather) for each in records)
    default = _default_unit(table) if unstated else Unit()
    series: dict[str, Series] = {}
    spellings: dict[str, str] = {}
    for record in records:
        meaning = record.meaning
        name = spellings.setdefault(meaning.name.casefold(), meaning.name) or "load"
        if meaning.weather:
            values = celsius(record) if name == "temperature" else record.values
            each = Series(record.instants, values, weather=True)
        else:
            name, unit = name + ".kvar" * meaning.reactive, meaning.unit or default
            values = record.values if unit.scale == 1 else record.values * unit.scale
            each = Series(record.instants, values, unit.energy)
        series[name] = _join(table, name, series[name], each) if name in series else each
    return to_grid(table, series, zone)


def _default_unit(table: Table) -> Unit:
    """Return the unit of numbers whose header states none."""
    stated = table.options.unit
    if stated is None:
        energy = "kWh" if table.find(["energy"]) is not None else "kW"
        stated = unit_in_title(table.titles) or energy
        if stated.lower() != "kw":
            table.note(f"its headings imply the unit {stated}. If that is wrong, set tables.unit.")
    return parse_unit(stated) or Unit()


def _wide_records(
    table: Table, times: Times, resolve: Resolve
) -> tuple[list[Record], tzinfo | None]:
    unknown = [column for column, header in enumerate(table.headers) if not resolve(header)]
    texts = [column for column in unknown if holds_text(table, column)]
    tags = unit_columns(table, texts)
    stated = []
    for column in tags:
        units = [label for label in table.labels(column)[1] if label]
        if len({unit.casefold() for unit in units}) > 1:
            raise table.error(f"the column '{table.headers[column]}' has several units. Use one.")
        stated.append(meaning_of(units[0]))
    others = [column for column in unknown if is_no_load(table.headers[column], resolve)]
    if len({*texts, *others}) == len(table.headers):
        others = []  # a lone total is the series itself
    if unused := [table.headers[column] for column in sorted({*texts, *others} - {*tags})]:
        table.note(f"left out {len(unused)} column(s) that hold no load: {listing(unused)}.")
    table = table.without([*texts, *others])
    if not table.headers:
        return [], None

    meanings = [meaning_of(header, resolve) for header in table.headers]
    if not all(each.unit or each.weather for each in meanings):
        meanings = [meaning_of(header, resolve, watts=False) for header in table.headers]
    values = read_numbers(table, range(len(meanings)))
    streams, zone = sort_streams(table, times, np.zeros(len(values), np.intp), values, [""])
    return [
        Record(each if each.unit else each.given(stated), streams[0].instants, column)
        for each, column in zip(meanings, streams[0].values.T, strict=True)
    ], zone


def _join(table: Table, name: str, first: Series, second: Series) -> Series:
    """Merge two series of one name, which must not contradict each other."""
    both = pd.concat([pd.Series(each.values, each.instants) for each in (first, second)])
    groups = both.groupby(level=0)
    if first.energy != second.energy or (groups.max() > groups.min()).any():
        raise table.error(
            f"two series stand for '{name}', and their values differ. Rename or remove one."
        )
    table.note(f"merged 2 series that stand for '{name}'.")
    merged = groups.first()
    return replace(first, instants=merged.index.to_numpy(), values=merged.to_numpy())

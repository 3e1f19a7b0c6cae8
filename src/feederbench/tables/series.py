"""Tables of power over time, wide (a column a meter) or long (meter, time, value)."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.tables.grid import Series, to_grid
from feederbench.tables.headers import Unit, parse_unit, split_unit, unit_in_title, word
from feederbench.tables.numbers import holds_text, read_numbers
from feederbench.tables.options import TableOptions
from feederbench.tables.reshape import drop_clutter, times_down
from feederbench.tables.streams import sort_streams
from feederbench.tables.table import Source, Table, listing, read_table
from feederbench.tables.times import Times, take_times

WEATHER = ("temperature", "humidity")
_WEATHER = {
    "temperature": re.compile(
        r"(air|outdoor|outside|ambient|drybulb)*temp(erature?)?(in)?(deg|degrees?)?"
        r"(c|f|k|celsius|fahrenheit)?"
    ),
    "humidity": re.compile(r"(outdoor|rel|relative)*humidity(in)?(pct|percent|percentage)?|rh"),
}
_METER = re.compile(
    r"(meter|load|household|house|home|customer|consumer|building|device|element|site|series"
    r"|asset|account|lcl|data|zahler|zähler)(id|name|no|number)?|id|name|variable|mpan|nmi|ean"
)
_VALUE = re.compile(
    r"(value|reading|power|activepower|energy|load|demand|consumption|usage|p|wert)s?"
)
_REACTIVE = ("q", "reactive", "reactivepower")


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Series on a sorted, evenly spaced index, with NaN in the gaps.

    Columns are in kW under the user's names, but for `<name>.kvar`, `temperature` (deg C) and
    `humidity` (%). The index has a zone if the file or the options state one.
    """

    frame: pd.DataFrame
    notices: tuple[str, ...]  # what was dropped, filled or assumed, with counts


@dataclass(frozen=True)
class _Meaning:
    """What the numbers under a header, or beside a meter's name, are."""

    name: str
    unit: Unit | None = None
    weather: bool = False
    label: str = ""  # as it was written


def read_series(path: Source, options: TableOptions | None = None) -> SeriesTable:
    """Read series of power or energy from CSV, TSV, xlsx, Parquet or a data frame."""
    return table_series(read_table(path, options, "loads"))


def table_series(table: Table, known: Callable[[str], bool] = lambda _: False) -> SeriesTable:
    """Read the series of a table. A name that is `known` is never split into a name and a unit."""
    table, times = take_times(times_down(table))
    table = drop_clutter(table, known)
    meter = _meter_column(table, times, known)
    found, zone = _wide(table, times, known) if meter is None else _long(table, times, meter, known)
    stated = table.options.unit or unit_in_title(table.titles)
    default = parse_unit(stated or "kW") or Unit()
    if stated and not table.options.unit and default != Unit():
        table.note(f"its title gives the unit as {stated}. If that is wrong, set tables.unit.")

    series: dict[str, Series] = {}
    spellings: dict[str, str] = {}
    for meaning, instants, values in found:
        if meaning.weather:
            name, each = meaning.name, Series(instants, _weather(meaning, values), weather=True)
        else:
            unit = meaning.unit or default
            name = meaning.name + ".kvar" * unit.reactive
            scaled = values if unit.scale == 1 else values * unit.scale
            each = Series(instants, scaled, unit.energy)
        name = spellings.setdefault(name.casefold(), name)
        series[name] = _join(table, name, series[name], each) if name in series else each
    if not any(np.isfinite(each.values).any() for each in series.values() if not each.weather):
        raise table.error("no column holds numbers for a load. It needs times, and values in kW.")
    frame = to_grid(table, series, zone)
    return SeriesTable(frame, tuple(dict.fromkeys(table.notices)))


_Found = tuple[list[tuple[_Meaning, Indices, Floats]], tzinfo | None]


def _meaning(label: str, known: Callable[[str], bool]) -> _Meaning:
    if known(label):
        return _Meaning(label, label=label)
    for name, pattern in _WEATHER.items():
        if pattern.fullmatch(word(label)):
            return _Meaning(name, weather=True, label=label)
    name, unit = split_unit(label)
    if unit and label.endswith((")", "]")) and known(whole := re.split(r"\s*[(\[]", label)[0]):
        name = whole
    return _Meaning(name, unit, label=label)


def _weather(meaning: _Meaning, values: Floats) -> Floats:
    """Return temperature in deg C, or humidity in %."""
    if meaning.name == "temperature":
        if re.search(r"(?i)([\W_]|deg)f\W*$|fahrenheit", meaning.label):
            return (values - 32) / 1.8
        if re.search(r"(?i)[\W_]k\W*$|kelvin", meaning.label):
            return values - 273.15
    return values


def _wide(table: Table, times: Times, known: Callable[[str], bool]) -> _Found:
    texts = [column for column in range(len(table.headers)) if holds_text(table, column)]
    texts = [column for column in texts if not known(table.headers[column])]
    scale = _row_units(table, texts)
    if texts := [column for column in texts if scale is None or column != scale[0]]:
        names = listing(table.headers[column] for column in texts)
        table.note(f"left out {len(texts)} column(s) without numbers: {names}.")
    if scale and len(set(scale[2])) > 1:
        raise table.error(f"the column '{table.headers[scale[0]]}' has several units. Use one.")
    table = table.without([*texts, *(scale[:1] if scale else ())])
    if not table.headers:
        return [], None
    meanings = [_meaning(header, known) for header in table.headers]
    if any(each.unit is None and not each.weather for each in meanings):
        # Among names without units, "block_w" is a name too.
        meanings = [
            _Meaning(each.label) if re.search(r"[_-]w$", each.label) else each for each in meanings
        ]
    values = read_numbers(table, range(len(meanings)))
    streams, zone = sort_streams(table, times, np.zeros(len(values), np.intp), values, [""])
    stream, unit = streams[0], scale[2][0] if scale else None
    return [
        (replace(each, name=each.name or "load", unit=each.unit or unit), stream.instants, column)
        for each, column in zip(meanings, stream.values.T, strict=True)
    ], zone


def _row_units(table: Table, columns: list[int]) -> tuple[int, Indices, list[Unit | None]] | None:
    """Find a column that gives each row's unit. Return it, its codes (R,) and their units."""
    for column in columns:
        codes, labels = table.labels(column)
        units = [
            split_unit(label)[1] or (Unit(reactive=True) if word(label) in _REACTIVE else None)
            for label in labels[:20]
        ]
        if len(labels) <= 20 and any(units):
            return column, codes, units
    return None


def _meter_column(table: Table, times: Times, known: Callable[[str], bool]) -> int | None:
    """Return the column that names the meter of each row, or None if the table is wide."""
    if not 1 < len(table.headers) <= 30:
        return None
    moments, distinct = pd.factorize(times.wall)
    repeats = 3 * len(distinct) <= 2 * len(moments)
    valued = any(_is_value(header) for header in table.headers)
    scores = {}
    for column, header in enumerate(table.headers):
        named, text = bool(_METER.fullmatch(word(header))), holds_text(table, column)
        if known(header) or not (named or (repeats and (text or column == 0))):
            continue
        codes, labels = table.labels(column)
        pairs = len(pd.unique(codes * len(distinct) + moments))
        tells_apart = repeats and 2 * pairs >= 3 * len(distinct)
        constant = len(labels) == 1 and not _is_value(header)
        lone = named and (valued or len(table.headers) == 2) and (text or constant)
        if (tells_apart or lone) and (text or 2 * len(labels) <= len(codes)):
            scores[column] = (any(map(known, labels[:50])), named, pairs)
    return max(scores, key=lambda column: scores[column], default=None)


def _is_value(header: str) -> bool:
    return bool(split_unit(header)[1] or _VALUE.fullmatch(word(header)))


def _long(table: Table, times: Times, meter: int, known: Callable[[str], bool]) -> _Found:
    codes, labels = table.labels(meter)
    unwanted = np.array([not label or table.ignores(label) for label in labels])[codes]
    if unwanted.any():
        table.note(f"left out {unwanted.sum():,} row(s) with no meter, or one in tables.ignore.")
        table, times, codes = table.keep(~unwanted), times[~unwanted], codes[~unwanted]
    others = [column for column in range(len(table.headers)) if column != meter]
    texts = [column for column in others if holds_text(table, column)]
    unit_column, unit_codes, units = _row_units(table, texts) or (None, 0, [None])
    columns = _value_columns(table, [column for column in others if column not in texts])
    if unused := [table.headers[c] for c in others if c not in columns and c != unit_column]:
        table.note(f"left out {len(unused)} column(s): {listing(unused)}.")

    spelled: dict[str, int] = {}
    same = np.array([spelled.setdefault(label.casefold(), n) for n, label in enumerate(labels)])
    keys = same[codes] * len(units) + unit_codes
    names = [f"'{label}'" for label in labels for _ in units]
    streams, zone = sort_streams(table, times, keys, read_numbers(table, list(columns)), names)
    found = []
    for position, header in enumerate(columns.values()):
        if header.weather:  # repeated beside every meter
            parts = [pd.Series(s.values[:, position], s.instants) for s in streams.values()]
            mean = pd.concat(parts).groupby(level=0).mean()
            found.append((header, mean.index.to_numpy(), mean.to_numpy()))
            continue
        for key, stream in streams.items():
            meaning = _meaning(labels[key // len(units)], known)
            if re.search(r"[_-]w$", meaning.label):
                meaning = _Meaning(meaning.label)
            stated = [unit for unit in (units[key % len(units)], header.unit, meaning.unit) if unit]
            unit = replace(stated[0], reactive=any(u.reactive for u in stated)) if stated else None
            found.append((replace(meaning, unit=unit), stream.instants, stream.values[:, position]))
    return found, zone


def _value_columns(table: Table, numeric: list[int]) -> dict[int, _Meaning]:
    """Choose a long table's column of power, and any of reactive power and weather."""
    meanings = {column: _meaning(table.headers[column], lambda _: False) for column in numeric}
    for column, meaning in meanings.items():
        if word(meaning.label) in _REACTIVE and meaning.unit is None:
            meanings[column] = replace(meaning, unit=Unit(reactive=True))
    extras = {c: m for c, m in meanings.items() if m.weather or (m.unit and m.unit.reactive)}
    active = [column for column in numeric if column not in extras]
    wanted = (table.options.value_column or "").casefold()
    active = (
        [column for column in active if table.headers[column].casefold() == wanted]
        or [column for column in active if _is_value(table.headers[column])]
        or active
    )
    if not active:
        raise table.error("no column holds the values. A long table has meter, time and value.")
    if len(active) > 1:
        names = listing(table.headers[column] for column in active)
        raise table.error(f"any of {names} can hold the values. Set tables.value_column.")
    return {active[0]: meanings[active[0]], **extras}


def _join(table: Table, name: str, first: Series, second: Series) -> Series:
    """Merge two series of one name, which must not contradict each other."""
    both = pd.concat([pd.Series(each.values, each.instants) for each in (first, second)])
    groups = both.groupby(level=0)
    if first.energy != second.energy or (groups.max() > groups.min()).any():
        raise table.error(
            f"two series are named '{name}', and their values differ. Rename or remove one."
        )
    table.note(f"merged 2 series named '{name}'.")
    merged = groups.first()
    return replace(first, instants=merged.index.to_numpy(), values=merged.to_numpy())

"""Long tables of power: a row for each meter and time."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from feederbench.tables.headers import word
from feederbench.tables.meanings import (
    Meaning,
    Record,
    Resolve,
    is_no_load,
    meaning_of,
    unit_columns,
)
from feederbench.tables.numbers import holds_text, read_numbers
from feederbench.tables.streams import sort_streams
from feederbench.tables.table import FEW, Table, listing
from feederbench.tables.times import Times

_METER = re.compile(
    r"(meter|load|household|house|home|customer|consumer|building|device|element|site|series"
    r"|asset|account|lcl|data|zahler|zähler)(id|name|no|number)?|id|name|variable|mpan|nmi|ean"
)
_FRACTION = re.compile(r"^-?\d*[.,]\d*[1-9]\d*$")
_MOST_COLUMNS = 30


def meter_column(table: Table, times: Times, resolve: Resolve) -> int | None:
    """Return the column that names the meter of each row, or None if the table is wide."""
    if not 1 < len(table.headers) <= _MOST_COLUMNS:
        return None
    moments, distinct = pd.factorize(times.wall, size_hint=FEW)
    repeats = 3 * len(distinct) <= 2 * len(moments)
    is_power = [meaning_of(header).is_power for header in table.headers]
    scores = {}
    for column, header in enumerate(table.headers):
        named = bool(_METER.fullmatch(word(header)))
        if resolve(header) or not (named or repeats):
            continue
        text = holds_text(table, column)
        if not (named or text or column == 0):
            continue
        codes, labels = table.labels(column)
        known = any(map(resolve, labels[:50]))
        # Names may be numbers, but then they are the model's, or they recur and are whole.
        whole = (named and repeats and not is_power[column]) or not any(
            map(_FRACTION.match, labels)
        )
        if not (text or all(map(resolve, labels)) or (whole and 2 * len(labels) <= len(codes))):
            continue
        pairs = len(pd.unique(codes * len(distinct) + moments))
        tells_apart = repeats and 2 * pairs >= 3 * len(distinct)
        # Meters need not share their times, but then the headers must make the layout plain.
        valued = any(is_power[:column] + is_power[column + 1 :]) or (text and len(is_power) == 2)
        if tells_apart or (named and valued and (text or known or not is_power[column])):
            scores[column] = (known, named, pairs)
    return max(scores, key=lambda column: scores[column], default=None)


def long_records(
    table: Table, times: Times, meter: int, resolve: Resolve
) -> tuple[list[Record], tzinfo | None]:
    """Return the series of a long table, and their time zone."""
    if not _METER.fullmatch(word(table.headers[meter])):
        table.note(f"took the column '{table.headers[meter]}' to name the meter of each row.")
    others = [column for column in range(len(table.headers)) if column != meter]
    texts = [column for column in others if holds_text(table, column)]
    tags = unit_columns(table, texts)
    columns = _value_columns(table, [column for column in others if column not in texts])
    if unused := [table.headers[c] for c in others if c not in columns and c not in tags]:
        table.note(f"left out {len(unused)} column(s): {listing(unused)}.")

    # Rows that mean the same make one stream, however they are spelled.
    groups, _, keys = table.groups([meter, *tags])
    meanings: dict[object, tuple[int, Meaning]] = {}
    stream = np.full(len(keys), -1)
    for group, (label, *said) in enumerate(keys):
        own = meaning_of(label, resolve, watts=False)
        stated = [meaning_of(text) for text in said if text]
        wanted = own.weather or all(each.is_power for each in stated)
        wanted &= len(keys) == 1 or not is_no_load(label, resolve)
        if label and wanted and not table.ignores(label, own.name, *said):
            own = own.given(stated)
            key = own.name.casefold(), own.unit, own.reactive
            stream[group] = meanings.setdefault(key, (len(meanings), own))[0]
    stream = stream[groups]
    if (unwanted := stream < 0).any():
        names = listing(" ".join(keys[group]) for group in pd.unique(groups[unwanted]))
        table.note(
            f"left out {unwanted.sum():,} row(s) that name no meter, hold no load, or are in "
            f"tables.ignore: {names}."
        )
        table, times, stream = table.keep(~unwanted), times[~unwanted], stream[~unwanted]

    meters = [each for _, each in meanings.values()]
    values = read_numbers(table, list(columns))
    streams, zone = sort_streams(table, times, stream, values, [f"'{m.label}'" for m in meters])
    records = []
    for position, header in enumerate(columns.values()):
        if header.weather:  # repeated beside every meter
            parts = [pd.Series(s.values[:, position], s.instants) for s in streams.values()]
            mean = pd.concat(parts).groupby(level=0).mean()
            records.append(Record(header, mean.index.to_numpy(), mean.to_numpy()))
            continue
        for index, each in streams.items():
            own = meters[index]
            if not (position and own.weather):
                meaning = own if own.weather else own.given([own, header])
                records.append(Record(meaning, each.instants, each.values[:, position]))
    return records, zone


def _value_columns(table: Table, numeric: list[int]) -> dict[int, Meaning]:
    """Choose the column of power, which comes first, and any of reactive power and weather."""
    meanings = {column: meaning_of(table.headers[column]) for column in numeric}
    extras = {column: each for column, each in meanings.items() if each.weather or each.reactive}
    active = [column for column in numeric if column not in extras]
    wanted = (table.options.value_column or "").casefold()
    active = (
        [column for column in active if table.headers[column].casefold() == wanted]
        or [column for column in active if meanings[column].is_power]
        or active
    )
    if not active:
        raise table.error("no column holds the values. A long table has meter, time and value.")
    if len(active) > 1:
        names = listing(table.headers[column] for column in active)
        raise table.error(f"any of {names} can hold the values. Set tables.value_column.")
    return {active[0]: meanings[active[0]], **extras}

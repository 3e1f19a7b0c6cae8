"""Tables of sensor readings: bus, phase and quantity, each in a column or in the headers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.limits import MAX_VALUES, check_limit
from feederbench.tables.headers import Names, split_remark
from feederbench.tables.labels import Label, read_label
from feederbench.tables.numbers import holds_text, read_numbers
from feederbench.tables.reshape import drop_clutter
from feederbench.tables.streams import sort_streams
from feederbench.tables.table import Table, listing
from feederbench.tables.times import take_times
from feederbench.tables.zones import to_index

_WORDS = {
    "bus": ("bus", "busname", "busid", "node", "nodename", "nodeid", "location", "sensor", "meter"),
    "phase": ("phase", "phases", "ph"),
    "quantity": ("quantity", "qty", "type", "measurement", "measurand", "variable", "kind"),
    "unit": ("unit", "units", "uom"),
    "std": ("std", "stddev", "stdev", "sigma", "sd", "standarddeviation", "stdpu"),
    "value": ("value", "values", "reading", "val"),
}


@dataclass(frozen=True, eq=False)
class Readings:
    """M streams of readings at T rising times."""

    times: pd.DatetimeIndex
    labels: tuple[Label, ...]
    rows: Indices  # (M,) the position in `table` of each stream's first row
    values: Floats  # (T, M) NaN where there is none
    std: Floats  # (T, M) NaN where it is not given
    table: Table


def table_readings(table: Table, buses: Sequence[str]) -> Readings:
    """Read long, wide or half-wide readings at these buses."""
    names = Names(buses)
    table, times = take_times(table)
    table = drop_clutter(table, lambda header: bool(names.find(header)))
    roles = {role: at for role, words in _WORDS.items() if (at := table.find(words)) is not None}
    columns = _value_columns(table, roles)
    groups, firsts, keys = _groups(table, roles)
    numbers = read_numbers(table, [*columns, *([roles["std"]] if "std" in roles else [])])
    given = numbers[:, -1] if "std" in roles else np.full(len(numbers), np.nan)
    if (negative := given < 0).any():
        at = negative.argmax()
        raise table.error(
            f"std is negative ({given[at]:g}; {negative.sum():,} such row(s)). Give a standard "
            "deviation in the unit of the value, or leave it empty.",
            at,
        )

    labels: dict[Label, int] = {}
    first_rows = []
    stream = np.full((len(keys), len(columns)), -1)
    scale = np.ones(stream.shape)
    for group, key in enumerate(keys):
        for position, column in enumerate(columns):
            header = "" if column == roles.get("value") else table.headers[column]
            unit = key.get("unit") or split_remark(table.headers[column])[1] * (not header)
            parts = key | {"unit": unit}
            found = read_label(table, firsts[group], header, parts, names, buses)
            if found:
                stream[group, position] = labels.setdefault(found[0], len(labels))
                scale[group, position] = found[1]
                first_rows += [firsts[group]] * (len(labels) - len(first_rows))

    # From here on there is one reading a row.
    stream, scale = stream[groups], scale[groups]
    if ignored := int((stream < 0).sum()):
        table.note(f"left out {ignored:,} reading(s), as tables.ignore asks.")
    rows, positions = np.nonzero(stream >= 0)
    pairs = np.column_stack([numbers[rows, positions], given[rows]]) * scale[rows, positions, None]
    titles = [" ".join(filter(None, label)) for label in labels]
    flat = replace(table, rows=table.rows[rows])
    streams, zone = sort_streams(flat, times[rows], stream[rows, positions], pairs, titles)
    instants = np.unique(np.concatenate([each.instants for each in streams.values()]))
    check_limit(
        2 * len(instants) * len(labels),
        MAX_VALUES,
        f"values ({len(instants):,} times of {len(labels):,} channels) in {table.name}",
        "Keep a shorter period, or round the times so that sensors share them.",
    )
    grid = np.full((2, len(instants), len(labels)), np.nan)
    for index, each in streams.items():
        grid[:, np.searchsorted(instants, each.instants), index] = each.values.T
    return Readings(
        to_index(instants, zone), tuple(labels), np.array(first_rows), grid[0], grid[1], table
    )


def _value_columns(table: Table, roles: dict[str, int]) -> list[int]:
    """Return the column of values, or else the columns whose headers say what they hold."""
    others = [column for column in range(len(table.headers)) if column not in roles.values()]
    wanted = (table.options.value_column or "").casefold()
    for column in others:
        if table.headers[column].casefold() == wanted:
            roles["value"] = column
    if "value" in roles:
        columns = [roles["value"]]
    else:
        columns = [column for column in others if not holds_text(table, column)]
        if "quantity" in roles and len(columns) == 1 and {"bus", "phase"} <= set(roles):
            roles["value"] = columns[0]
    if not columns or ("value" in roles and "bus" not in roles):
        raise table.error(
            f"there is no `{'bus' if columns else 'value'}` column among "
            f"{listing(table.headers)}. Readings have the columns time, bus, phase, quantity, "
            "value; or time and a column for each channel, headed as in 701.a.v_pu."
        )
    if unused := [table.headers[column] for column in others if column not in columns]:
        table.note(f"left out {len(unused)} column(s): {listing(unused)}.")
    return columns


def _groups(table: Table, roles: dict[str, int]) -> tuple[Indices, Indices, list[dict[str, str]]]:
    """Group the rows by what they say of bus, phase, quantity and unit.

    Returns each row's group (R,), each group's first row (G,), and its texts by role.
    """
    groups = np.zeros(len(table.rows), np.intp)
    labelled = {r: table.labels(at) for r, at in roles.items() if r not in ("std", "value")}
    for codes, texts in labelled.values():
        groups = pd.factorize(groups * len(texts) + codes)[0]
    firsts = np.unique(groups, return_index=True)[1]
    keys = [{r: texts[codes[row]] for r, (codes, texts) in labelled.items()} for row in firsts]
    return groups, firsts, keys

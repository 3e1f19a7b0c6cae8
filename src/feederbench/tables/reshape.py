"""Tables laid out for the eye, brought to one time a row."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from feederbench.tables.headers import names_time, word
from feederbench.tables.stamps import looks_like_date
from feederbench.tables.table import Table, listing

_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(:00)?(\s*-\s*\d\d?:\d\d)?")
_COUNTERS = re.compile(r"|unnamed\d+|index|row|no|nr|level\d|indexlevel\d")
_CALENDAR = frozenset(
    ["year", "month", "day", "hour", "minute", "second", "weekday", "dayofweek", "week"]
)


def times_down(table: Table) -> Table:
    """Unfold a table whose headers are times: a meter a row, or a meter's day a row."""
    for matches in (looks_like_date, _TIME_OF_DAY.fullmatch):
        across = [column for column, header in enumerate(table.headers) if matches(header)]
        if len(across) >= 3 and 2 * len(across) > len(table.headers):
            break
    else:
        return table
    labels = [table.headers[column] for column in across]
    if re.match(r"0?0:00", labels[-1]) and matches is not looks_like_date:
        labels[-1] = "24:00"  # the day's last interval, named by its end
    rest, count = table.without(across), len(table.rows)
    headers = rest.headers
    if matches is looks_like_date and len(headers) == 1:
        headers = ("meter",)
    rows = np.tile(np.arange(count), len(across))
    stamps = pa.array(labels).take(np.repeat(np.arange(len(across)), count))
    chunks = [chunk for c in across for chunk in table.columns[c].cast(pa.string()).chunks]
    return replace(
        table,
        headers=(*headers, "time", "value"),
        columns=(
            *(column.take(rows) for column in rest.columns),
            pa.chunked_array([stamps]),
            pa.chunked_array(chunks, pa.string()),
        ),
        rows=table.rows[rows],
    )


def drop_clutter(table: Table, known: Callable[[str], object]) -> Table:
    """Leave out columns that have no header, number the rows, or repeat the time."""
    clutter = [
        column
        for column, header in enumerate(table.headers)
        if (_COUNTERS.fullmatch(word(header)) or word(header) in _CALENDAR or names_time(header))
        and not known(header)
    ]
    if used := [table.headers[column] for column in clutter if table.filled([column]).any()]:
        table.note(f"left out {len(used)} column(s) of no use or with no header: {listing(used)}.")
    return table.without(clutter)

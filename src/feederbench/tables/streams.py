"""Rows in any order, some of them repeated, sorted into one stream for each series."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices, Mask
from feederbench.tables.stamps import DAY
from feederbench.tables.table import FEW, Table
from feederbench.tables.times import Times
from feederbench.tables.zones import REMEDY, at_clock_change, to_index, to_instants


@dataclass(frozen=True, eq=False)
class Stream:
    """The n rows of one meter, at rising times."""

    instants: Indices  # (n,) microseconds since 1970
    values: Floats  # (n, K)

    def __getitem__(self, rows: Mask) -> "Stream":
        return Stream(self.instants[rows], self.values[rows])


def sort_streams(
    table: Table, times: Times, series: Indices, values: Floats, names: Sequence[str]
) -> tuple[dict[int, Stream], tzinfo | None]:
    """Sort rows (R, K) by `series` (R,), which indexes `names`, and by time, and merge repeats."""
    instants, zone, exists = to_instants(table, times, series, values)
    if not exists.any():
        raise table.error("there are no values.")
    # NumPy sorts small integers by radix, in linear time.
    keys = pd.factorize(instants, sort=True, size_hint=FEW)[0], series
    rows = np.lexsort([key.astype(np.min_scalar_type(key.max())) for key in keys])
    if not exists.all():
        table.note(f"skipped {(~exists).sum():,} empty row(s) in a skipped hour.")
        rows = rows[exists[rows]]
    series, instants, values = series[rows], instants[rows], values[rows]
    new = np.r_[True, (series[1:] != series[:-1]) | (instants[1:] != instants[:-1])]
    if not new.all():
        starts = np.flatnonzero(new)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        differ = (high - low > 1e-9 * np.abs(high)).any(axis=1)
        rule = table.options.duplicates
        if differ.any() and rule == "error":
            at = starts[differ][0]
            when = to_index(instants[at : at + 1], zone)[0]
            advice = _advice(instants[starts[differ]], zone, not names[0], differ.mean())
            name = f" for {names[series[at]]}" if names[series[at]] else ""
            raise table.error(
                f"{when}{name} is also in row {table.rows[rows[at]]}, with another value "
                f"({differ.sum():,} such time(s)). {advice}.",
                rows[at + 1],
            )
        merged = f"merged {len(new) - len(starts):,} duplicate row(s)"
        if differ.any():
            low = pd.DataFrame(values).groupby(np.cumsum(new)).agg(rule).to_numpy()
            merged += f", taking the {rule} at {differ.sum():,} time(s) where they differ"
        table.note(f"{merged}.")
        series, instants, values = series[starts], instants[starts], low
    edges = np.r_[0, np.flatnonzero(series[1:] != series[:-1]) + 1, len(series)]
    return {
        int(series[start]): Stream(instants[start:stop], values[start:stop])
        for start, stop in pairwise(edges)
    }, zone


def _advice(clashes: Indices, zone: tzinfo | None, wide: bool, share: float) -> str:
    """Name the likely cause of differing values at these times, which are a `share` of all."""
    otherwise = "tables.duplicates to first, last or mean"
    if share > 0.5 and not (clashes % DAY).any():
        return f"If a column has the time of day, head it `time`. If not, set {otherwise}"
    if share > 0.5 and wide:
        return f"If a column names the meters, head it `meter`. If not, set {otherwise}"
    if zone is None and at_clock_change(clashes).any():
        return f"If the clocks went back then, {REMEDY}. If not, set {otherwise}"
    return f"Set {otherwise}"

"""Series at their own times and rates, put on one even grid as mean power."""

from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices
from feederbench.limits import MAX_VALUES, check_limit
from feederbench.tables.stamps import DAY, HOUR, MINUTE, SECOND
from feederbench.tables.table import Table
from feederbench.tables.zones import distinct, to_index

_USUAL_STEPS = np.array(
    [count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 3, 4, 5, 6, 10, 15, 20, 30)]
    + [count * HOUR for count in (1, 2, 3, 4, 6, 12, 24)]
)
_RUN = 12  # this many equal intervals in a row are a rate, not gaps
JITTER = 0.1  # of a step


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity of one meter."""

    instants: Indices  # (n,) rising microseconds since 1970
    values: Floats  # (n,)
    energy: bool = False  # per interval, so still to be divided by its length
    weather: bool = False


def to_grid(table: Table, series: dict[str, Series], zone: tzinfo | None) -> pd.DataFrame:
    """Return the series at the step that most of them have, with NaN in the gaps.

    Faster readings are averaged, and slower ones hold for their own interval.
    """
    clocks = {id(each.instants): each.instants for each in series.values()}
    every = distinct(*clocks.values())
    step = _table_step(table, list(series.values()), every)
    phase, share = _mode(every % step)
    origin = phase if share > 0.5 else 0
    first, last = _slots(every[[0, -1]], origin, step)
    size = int(last - first + 1)
    if size > 200 * len(every) + 10_000:
        before, after = to_index(every[np.diff(every).argmax() :][:2], zone)
        raise table.error(
            f"the times jump from {before} to {after}, which leaves nearly all steps empty. "
            "Correct or remove the rows on the wrong side, or set tables.date_order."
        )
    check_limit(
        size * len(series),
        MAX_VALUES,
        f"values ({size:,} steps of {len(series):,} series) in {table.name}",
        "Keep a shorter period, or a longer step.",
    )
    origin += int(first) * step
    counts: Counter[str] = Counter()
    grid = np.full((len(series), size), np.nan)
    for row, each in zip(grid, series.values(), strict=True):
        _place(each, row, origin, step, counts)
    counts["gaps"] = int(np.isnan(grid).sum())
    length = pd.Timedelta(microseconds=step).to_pytimedelta()
    for key, text in {
        "registers": "series only ever rise, and were read as meter registers",
        "energy": "value(s) of energy per interval were turned into mean power",
        "moved": f"value(s) lay between the steps of {length}, and were averaged into them",
        "held": f"step(s) of {length} were filled from readings at a slower rate",
        "gaps": f"of {grid.size:,} values are missing, and stay gaps",
    }.items():
        if counts[key]:
            table.note(f"{counts[key]:,} {text}.")
    index = to_index(origin + step * np.arange(size), zone)
    return pd.DataFrame(grid.T, index=index, columns=list(series), copy=False)


def _mode(values: Indices) -> tuple[int, float]:
    """Return the commonest value, the smallest in a tie, and its share."""
    if (values == values[0]).all():
        return int(values[0]), 1.0
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()]), counts.max() / len(values)


def nearest_usual(gaps: Indices) -> Indices:
    """Return the nearest of the steps at which meters record, in microseconds."""
    return _USUAL_STEPS[np.searchsorted(np.sqrt(_USUAL_STEPS[1:] * 1.0 * _USUAL_STEPS[:-1]), gaps)]


def _step(instants: Indices) -> int:
    gaps = np.diff(instants)
    step, share = _mode(gaps)
    if (share > 0.6 and step % SECOND == 0) or share == 1:
        return step
    return _mode(nearest_usual(gaps))[0]


def _table_step(table: Table, series: list[Series], every: Indices) -> int:
    if len(every) < 2:
        raise table.error("there is only one time, and a series needs at least two.")
    recorded = (each.instants[np.isfinite(each.values)] for each in series if not each.weather)
    steps = sorted(_step(instants) for instants in recorded if len(instants) > _RUN)
    return steps[(len(steps) - 1) // 2] if steps else _step(every)


def _slots(instants: Indices, origin: int, step: int) -> Indices:
    return (instants - origin + int(JITTER * step)) // step


def _intervals(instants: Indices, step: int) -> Indices:
    """Return the length of time that each reading stands for. A meter's rate may change."""
    gaps = np.diff(instants)
    if (gaps == step).all():
        return np.full(len(instants), step)
    usual = nearest_usual(gaps)
    gaps = np.where(np.abs(gaps - usual) <= JITTER * usual, usual, gaps)
    starts = np.flatnonzero(np.r_[True, np.diff(gaps) != 0])
    lengths = np.diff(np.r_[starts, len(gaps)])
    steady = starts[(lengths >= max(3, min(_RUN, len(gaps)))) & (gaps[starts] <= DAY)]
    if not len(steady):
        return np.full(len(instants), step)
    latest = np.searchsorted(steady, np.arange(len(instants)), side="right") - 1
    rate = gaps[steady[np.maximum(latest, 0)]]
    # Slow readings that give way to a few fast ones.
    return np.where((rate > step) & (np.r_[gaps, gaps[-1]] == step), step, rate)


def _place(series: Series, row: Floats, origin: int, step: int, counts: Counter[str]) -> None:
    known = np.isfinite(series.values)
    instants, values = series.instants[known], series.values[known]
    if not len(values):
        return
    intervals = _intervals(instants, step)
    if series.energy:
        if _is_register(values):
            counts["registers"] += 1
            gaps = np.diff(instants)
            whole = gaps < 1.5 * intervals[:-1]
            values = (np.diff(values) * intervals[:-1] / gaps)[whole]
            instants, intervals = instants[:-1][whole], intervals[:-1][whole]
        values = values * (HOUR / intervals)
        counts["energy"] += len(values)
    slots = _slots(instants, origin, step)
    counts["moved"] += int((instants != origin + slots * step).sum())
    number = np.bincount(slots, minlength=len(row))
    np.divide(np.bincount(slots, values, len(row)), number, out=row, where=number > 0)
    if (intervals >= 2 * step).any():
        empty = np.flatnonzero(number == 0)
        latest = np.searchsorted(slots, empty) - 1
        held = (latest >= 0) & (empty < slots[latest] + intervals[latest] // step)
        row[empty[held]] = values[latest[held]]
        counts["held"] += int(held.sum())


def _is_register(values: Floats) -> bool:
    """Whether energy is a running total: it never falls, and rises by uneven amounts."""
    rises = np.diff(values)
    if len(rises) < 2 * _RUN - 1 or (rises < 0).any() or (rises > 0).mean() < 0.25:
        return False
    return bool(values[0] > 20 * rises.mean() > 0 or np.ptp(rises) > 0.01 * rises.mean())

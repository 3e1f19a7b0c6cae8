"""Where the header is, among the title rows, notes and unit rows at the top of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from feederbench.tables.headers import names_time, parse_unit, tidy, word
from feederbench.tables.stamps import looks_like_date

HEAD_ROWS = 200  # the header is looked for in this many rows that are not empty
_OTHER_UNITS = re.compile(r"[(\[]?(°?[cf]|deg ?[cf]?|°|%|k?v|p\.?u\.?|rad)[)\]]?", re.IGNORECASE)
_LEVELS = ("bus", "phase", "quantity")
_PROBED = 12  # times stand in the first or last few columns


@dataclass(frozen=True)
class Layout:
    """The top of a table."""

    headers: tuple[str, ...]
    start: int  # the index of the first row below the header
    titles: tuple[str, ...]  # the rows above it
    dated: bool  # whether it has a column of times


def find_layout(rows: Sequence[Sequence[str]]) -> Layout | None:
    """Find the header among the first rows of a table. None if no row can be one."""
    filled = [(index, row) for index, row in enumerate(rows) if any(map(str.strip, row))]
    dates = [sum(map(looks_like_date, _ends(row))) for _, row in filled]
    best, best_score = None, None
    for at, (_, row) in enumerate(filled):
        # A row of dates heads a table that has a meter in each row.
        across = dates[at] >= 3 and dates[at] >= len(_ends(row)) - 2 and not any(dates[at + 1 :])
        if dates[at] and not across:
            continue
        cells = [cell for cell in row if cell.strip()]
        if len(row) < 2 or all(map(_is_number, cells)):
            continue
        below = dates[at + 1 : at + 6]
        timed = across or any(map(names_time, _ends(row))) or not row[0].strip()
        width = max((_width(other) for _, other in filled[at + 1 : at + 4]), default=0)
        score = (
            not any(dates[:at]) or sum(map(bool, dates[:at])) < sum(map(bool, dates[at:])),
            any(below) or across,
            2 * _width(row) > width,
            timed and not _is_units(row),
            len(cells),
            not cells[0].lstrip().startswith("#"),
        )
        if best_score is None or score > best_score:
            best, best_score = at, score
    if best is None or best_score is None or (any(dates) and not best_score[1]):
        return None
    return _assemble(filled, best, dates)


def _assemble(filled: list[tuple[int, Sequence[str]]], at: int, dates: list[int]) -> Layout:
    """Join the header with a row of units, or with rows of buses, phases and quantities."""
    first = last = at
    levels = [n for n, (_, row) in enumerate(filled[: at + 4]) if word(row[0]) in _LEVELS]
    stacked = [n for n in levels if not any(map(names_time, filled[n][1])) and not dates[n]]
    if len(stacked) > 1 and stacked[-1] - stacked[0] == len(stacked) - 1:
        first, last = stacked[0], stacked[-1]
        headers = ["time", *_stack([filled[n][1][1:] for n in stacked])]
        if last + 1 < len(filled) and not dates[last + 1] and _width(filled[last + 1][1]) == 1:
            last += 1
    else:
        headers = [tidy(cell) for cell in filled[at][1]]
        headers[0] = headers[0].lstrip("#% ") or headers[0]
        if at + 1 < len(filled) and not dates[at + 1] and _is_units(units := filled[at + 1][1]):
            last += 1
            for column, unit in enumerate(units[: len(headers)]):
                if unit := tidy(unit).strip("()[]-"):
                    headers[column] = f"{headers[column]} ({unit})"
    titles = tuple(" ".join(row).strip() for _, row in filled[:first])
    dated = any(dates) or any(map(names_time, headers))
    return Layout(tuple(headers), filled[last][0] + 1, titles, dated)


def _stack(levels: list[Sequence[str]]) -> list[str]:
    headers, bus = [], ""
    for cells in zip(*levels, strict=False):
        bus = tidy(cells[0]) or bus  # a merged cell spans the columns of one bus
        headers.append(" ".join(filter(None, [bus, *map(tidy, cells[1:])])))
    return headers


def _ends(row: Sequence[str]) -> Sequence[str]:
    return row if len(row) <= 2 * _PROBED else [*row[:_PROBED], *row[-_PROBED:]]


def _width(row: Sequence[str]) -> int:
    return next((len(row) - n for n, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[\s+-]*\d*[.,]\d+([eE][+-]?\d+)?\s*", cell))


def _is_units(row: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in row[1:] if cell.strip(" -")]
    units = sum(bool(parse_unit(cell) or _OTHER_UNITS.fullmatch(cell)) for cell in _ends(cells))
    return 2 * units > len(_ends(cells)) and not names_time(row[0])

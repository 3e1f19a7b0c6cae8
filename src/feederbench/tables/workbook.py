"""Excel workbooks, turned into the text that their cells stand for."""

import io
import re
import warnings
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any
from zipfile import BadZipFile

import pyarrow as pa

from feederbench.errors import InputError, suggest
from feederbench.limits import MAX_VALUES, check_limit
from feederbench.tables.layout import HEAD_ROWS, Layout, find_layout
from feederbench.tables.options import TableOptions

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def split_workbook(
    data: bytes, name: str, role: str, options: TableOptions
) -> tuple[Layout | None, list[pa.ChunkedArray]]:
    """Return the layout of the sheet that holds the table, and its columns below the header."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet, layout = _choose(book.worksheets, name, role, options)
            return layout, _columns(sheet, layout, name) if layout else []
    except (BadZipFile, KeyError, ValueError, SyntaxError, OSError, TypeError) as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _choose(
    sheets: list[Any], name: str, role: str, options: TableOptions
) -> tuple[Any, Layout | None]:
    layouts = {}
    for sheet in sheets:
        sheet.reset_dimensions()  # many programs state them wrongly
        head = [list(map(_text, row)) for row in islice(sheet.values, HEAD_ROWS)]
        width = max(map(len, head), default=0)
        layouts[sheet] = find_layout([row + [""] * (width - len(row)) for row in head])
    named = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    tables = [sheet for sheet, layout in layouts.items() if layout and layout.dated]
    tables = [sheet for sheet in tables if sheet.sheet_state == "visible"] or tables
    wanted = str(options.sheet or "").strip().casefold()
    if role in named and named[role] in tables and wanted in ("", "history", "measurements"):
        chosen = named[role]
    elif wanted in named:
        chosen = named[wanted]
    elif wanted and len(sheets) > 1:
        hint = suggest(wanted, [sheet.title for sheet in sheets])
        raise InputError(f"{name} has no sheet '{options.sheet}' (tables.sheet). {hint}")
    elif len(tables) > 1:
        hint = suggest("", [sheet.title for sheet in tables])
        raise InputError(f"{name} has tables on {len(tables)} sheets: set tables.sheet. {hint}")
    else:
        chosen = (tables or sheets)[0]
    return chosen, layouts[chosen]


def _columns(sheet: Any, layout: Layout, name: str) -> list[pa.ChunkedArray]:
    width, cells = len(layout.headers), 0
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    rows = sheet.iter_rows(min_row=layout.start + 1, max_col=width, values_only=True)
    while batch := list(islice(rows, max(100, 200_000 // width))):
        cells += len(batch) * width
        check_limit(cells, MAX_VALUES, f"cells in {name}", "Split the sheet.")
        for chunk, column in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(map(_text, column), pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(cell, datetime):
        # Times are stored as fractions of a day, and drift by milliseconds when filled down.
        nearest = (cell + timedelta(milliseconds=500)).replace(microsecond=0)
        return (nearest if abs(nearest - cell) < timedelta(milliseconds=10) else cell).isoformat()
    if isinstance(cell, time):
        cell = timedelta(0, cell.second, cell.microsecond, 0, cell.minute, cell.hour)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)

"""Numbers with either decimal mark, grouped digits, and the many words for "missing"."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederbench.arrays import Floats, Mask
from feederbench.tables.table import Table, listing

_EXPONENT = r"([eE][+-]?\d+)?$"
_WITH_POINT = r"^[+-]?((\d+|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?|\.\d+)" + _EXPONENT
_WITH_COMMA = r"^[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)" + _EXPONENT
_RESPELLINGS = (
    (r"^[\pZ\s\x{200b}\x{feff}'\"=]+|[\pZ\s\x{200b}\"%]+$|\s*°[CF]?$", ""),
    (r"[−–]", "-"),  # noqa: RUF001
    (r"(\d)[\pZ'’_](\d{3})", r"\1\2"),  # noqa: RUF001
    (r"(\d)[\pZ'’_](\d{3})", r"\1\2"),  # noqa: RUF001
    (r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"^([+-])\s+", r"\1"),
    (r"^#.*|^-?1\.#.*", "#"),  # errors of spreadsheets and of C runtimes, such as #DIV/0!
)
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)


def holds_text(table: Table, column: int) -> bool:
    """Whether a column holds words or times, and no numbers."""
    cells = table.columns[column]
    if not pa.types.is_string(cells.type):
        return bool(pa.types.is_temporal(cells.type))
    number = r"^[\pZ\s\"'=(+−–-]*[.,]?\d[^:/]*$"  # noqa: RUF001
    if _matches(cells[:50], number).any():
        return False
    cells = pc.unique(cells)
    missing = r"(?i)^[^\pL\pN]*(null|nan|na|n/a|n\.a|none|nil|missing|)[^\pL\pN]*$"
    return not (_matches(cells, number).any() or _matches(cells, missing).all())


def read_numbers(table: Table, columns: Sequence[int]) -> Floats:
    """Return these K columns as numbers (R, K). Cells without a digit are NaN."""
    values = np.empty((len(columns), len(table.rows)))
    texts = []
    for position, column in enumerate(columns):
        if pa.types.is_string(table.columns[column].type):
            texts.append(position)
        else:
            values[position] = table.columns[column].cast(pa.float64(), safe=False).to_numpy()
    if texts:
        parsed = _parse(table, [columns[position] for position in texts])
        values[texts] = parsed.reshape(len(texts), -1)
    lost = np.isinf(values)
    for position in np.flatnonzero((values <= _SENTINELS[0]).any(axis=1)).tolist():
        row = values[position]
        marked = np.isin(row, _SENTINELS)
        # -9999 is a logger's word for "missing" unless real values come near it.
        if marked.any() and not (np.abs(row[~marked]) > -row[marked].max() / 2).any():
            lost[position] |= marked
    if lost.any():
        table.note(f"read {lost.sum():,} value(s) such as {values[lost][0]:g} as missing.")
        values[lost] = np.nan
    return values.T


def _parse(table: Table, columns: list[int]) -> Floats:
    """Parse the columns end to end, so that all of them settle the decimal mark together."""
    chunks = [chunk for column in columns for chunk in table.columns[column].chunks]
    cells = pc.utf8_trim_whitespace(pa.chunked_array(chunks, pa.string()))
    cells = pc.if_else(pc.equal(cells, ""), None, cells)
    if table.options.decimal != "comma" and _shows_point(table, cells):
        try:
            return np.asarray(cells.cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            pass
    original = cells
    odd = ~_matches(cells, r"^-?[\d.,]+$") & cells.is_valid().to_numpy()
    if odd.any():
        respelled = pc.utf8_normalize(cells.filter(odd), "NFKC")  # such as full-width digits
        for pattern, replacement in _RESPELLINGS:
            respelled = pc.replace_substring_regex(respelled, pattern, replacement)
        cells = pc.replace_with_mask(cells.combine_chunks(), odd, respelled.combine_chunks())
    point, comma = _matches(cells, _WITH_POINT), _matches(cells, _WITH_COMMA)

    def refuse(where: Mask, problem: str) -> Exception:
        at = int(where.argmax())
        position, row = divmod(at, len(table.rows))
        header = table.headers[columns[position]]
        return table.error(f"'{original[at].as_py()[:60]}' under '{header}' {problem}", row)

    if (wrong := ~point & ~comma & _matches(cells, r"\d")).any():
        raise refuse(
            wrong,
            f"is not a number ({wrong.sum():,} such cell(s)). Correct or empty it; a unit belongs "
            "in the header. To leave out the column, add it to tables.ignore.",
        )
    if (words := odd & ~point & ~comma).any():
        examples = listing(pc.unique(original.filter(words)).to_pylist())
        table.note(f"read {words.sum():,} cell(s) as missing: {examples}.")
    only_point, only_comma = point & ~comma, comma & ~point
    either = point & comma & _matches(cells, "[.,]")
    if either.any():
        mark = _decimal_mark(table, cells, either, bool(only_point.any()), bool(only_comma.any()))
        if mark is None:
            raise refuse(
                either,
                "can have a decimal mark or a thousands mark. "
                "Set tables.decimal=point or tables.decimal=comma.",
            )
        if mark == "comma":
            only_comma |= either
    if only_point.any() and only_comma.any() and table.separator:
        fewer = min(only_point.sum(), only_comma.sum())
        table.note(f"{fewer:,} number(s) have another decimal mark than the rest.")
    plain = pc.replace_substring(cells, ",", "")
    if only_comma.any():
        swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        plain = pc.if_else(only_comma, swapped, plain)
    plain = pc.utf8_ltrim(pc.if_else(point | comma, plain, None), "+")
    return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _shows_point(table: Table, cells: pa.ChunkedArray) -> bool:
    """Whether points are surely decimal marks, as far as a glance can tell."""
    return table.separator == "," or bool(
        _matches(cells[:1000], r"^-?0\.\d|\.(\d{1,2}|\d{4,})$").any()
    )


def _decimal_mark(
    table: Table, cells: pa.Array, either: Mask, point: bool, comma: bool
) -> str | None:
    """Settle numbers like 1.234 and 1,234, given which marks the other numbers show."""
    has_comma = (either & _matches(cells, ",")).any()
    has_point = (either & _matches(cells, r"\.")).any()
    if not table.separator and has_comma:
        point = False  # a workbook's own numbers say nothing about text that was typed into it
    if point != comma:
        return "point" if point else "comma"
    if table.options.decimal:
        return table.options.decimal
    if point or (has_comma and has_point):
        return None
    # Were the marks for thousands, there would be hundreds without them too.
    hundreds = _matches(cells, r"^-?[1-9]\d\d$").any()
    if has_point and (table.separator in (",", "") or not hundreds):
        return "point"
    return "comma" if has_comma and table.separator == ";" and not hundreds else None


def _matches(cells: pa.Array | pa.ChunkedArray, pattern: str) -> Mask:
    found = pc.fill_null(pc.match_substring_regex(cells, pattern), False)
    return np.array(found.to_numpy(zero_copy_only=False), dtype=bool)

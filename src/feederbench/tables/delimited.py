"""Delimited text in any common encoding, with any common separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from feederbench.errors import InputError
from feederbench.limits import MAX_COLUMNS, MAX_ROWS, MAX_VALUES, check_limit
from feederbench.tables.layout import HEAD_ROWS, Layout, find_layout
from feederbench.tables.options import SEPARATORS, TableOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["gbk", "cp932", "cp949", "big5", "mac_roman", *(f"cp125{n}" for n in range(8))]
_STRAY = re.compile("[\udc80-\udcff]")
_QUOTED_LINE = re.compile(rb'(?m)^"((?:[^"\n]|"")*+)"$')
_CHUNK_CELLS = 500_000


def to_utf8(data: bytes, name: str, options: TableOptions, notices: list[str]) -> bytes:
    """Return the text as UTF-8, with LF line ends and no byte-order mark."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and 4 * head.count(0) > len(head) > 3:  # UTF-16 or 32 with no mark
        order = "le" if head[0] else "be"
        encoding = f"utf-{32 if 3 * head.count(0) > 2 * len(head) else 16}-{order}"
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeError:
            text = _legacy(data, name, options, notices)
        data = text.replace("\ufeff", "").encode()
    data = data.rstrip(b"\x00\x1a")
    if b"\x00" in data[:4096]:
        raise InputError(f"{name} is not a table. Save it as CSV, TSV, xlsx or Parquet.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _legacy(data: bytes, name: str, options: TableOptions, notices: list[str]) -> str:
    encoding = options.encoding
    if encoding is None:
        text = data.decode(errors="surrogateescape")
        stray = len(_STRAY.findall(text))
        if 2 * stray < len(re.findall(r"[^\x00-\x7f]", text)) - stray:
            notices.append(f"{name}: read {stray:,} byte(s) that are not UTF-8 as cp1252.")
            return _STRAY.sub(lambda b: bytes([ord(b[0]) & 255]).decode("cp1252", "replace"), text)
        lines = islice((line for line in io.BytesIO(data) if not line.isascii()), 200)
        sample = b"".join(line[:2000] for line in lines)
        # Western text has lone accents, and too few of them for a detector to go by.
        encoding = "cp1252"
        if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
            from charset_normalizer import from_bytes

            guess = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
            encoding = guess.encoding if guess else "latin-1"
        notices.append(
            f"{name} is not Unicode and was read as {encoding}. "
            "If its names look wrong, set tables.encoding."
        )
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {row}: this is not {encoding} text. Set tables.encoding to the file's "
            "encoding, or save it as UTF-8."
        ) from None


def split_text(
    data: bytes, name: str, options: TableOptions
) -> tuple[Layout | None, list[pa.ChunkedArray], str]:
    """Return the layout of UTF-8 text, its columns of text below the header, and its separator."""
    lines = data.count(b"\n")
    check_limit(lines, MAX_ROWS, f"rows in {name}", "Split the file.")
    head = _head(data)
    if all(_QUOTED_LINE.fullmatch(line.encode().rstrip(b"\n")) for line in head if line.strip()):
        # A spreadsheet of another locale took each line for one cell, and saved it so.
        data = _QUOTED_LINE.sub(lambda line: line[1].replace(b'""', b'"'), data)
        head = _head(data)
    separator = _separator(head, options)
    if separator == " ":  # aligned columns: a date and its time of day stay together
        data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data)
        data = re.sub(rb"[ \t]+(?![ \t]|\d\d?:\d\d|[AP]M\b|[(\[])", b"\t", data)
        return split_text(data, name, TableOptions(separator="tab"))
    rows, ends = _head_rows(head, separator)
    check_limit(max(map(len, rows), default=0), MAX_COLUMNS, f"columns in {name}", "Split it.")
    layout = find_layout(rows)
    if layout is None:
        return None, [], separator
    skipped = ends[layout.start - 1]
    body = memoryview(data)[sum(len(line.encode()) for line in head[:skipped]) :]
    width = len(layout.headers)
    check_limit(lines * width, MAX_VALUES, f"cells in {name}", "Split the file.")
    try:
        columns = _regular(body, separator, width)
    except pa.ArrowInvalid:
        columns = _ragged(body, separator, width, name, skipped)
    return layout, columns, separator


def _head(data: bytes) -> list[str]:
    """Return the first lines, enough to hold the header."""
    head, filled, size = [], 0, 0
    for line in io.BytesIO(data):
        head.append(line.decode())
        filled, size = filled + bool(line.strip(b" ,;\t\n")), size + len(line)
        if filled >= HEAD_ROWS or (filled > 20 and size > 2**20):
            break
    return head


def _head_rows(head: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Split the first lines into rows, and give the count of lines up to each row's end."""
    rows, ends = [], []
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # the rows before a stray quote still show the layout
    return rows, ends


def _separator(head: list[str], options: TableOptions) -> str:
    if options.separator:
        return SEPARATORS.get(options.separator, options.separator)
    if head and (declared := re.match(r'"?sep=(.)', head[0], re.IGNORECASE)):
        return declared[1]

    def agreement(separator: str) -> int:
        """How many lines have the usual count of cells."""
        rows = _head_rows([line[:100_000] for line in head[:60]], separator)[0]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return sum(widths.values()) + max(widths.values(), default=0)

    # Commas come last, since they are also decimal marks and punctuation.
    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = max(scores.values())
    if best < 4 <= 2 * sum(" " in line.strip() for line in head) and not scores[","]:
        return " "
    return next(separator for separator, score in scores.items() if 2 * score > best or not best)


def _regular(body: memoryview, separator: str, width: int) -> list[pa.ChunkedArray]:
    names = [str(column) for column in range(width)]
    columns: list[pa.ChunkedArray] = pyarrow.csv.read_csv(
        pa.py_buffer(body),
        pyarrow.csv.ReadOptions(
            column_names=names, use_threads=False, block_size=max(2**22, min(2**29, width * 2**15))
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, ignore_empty_lines=False, newlines_in_values=True
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ).columns
    if re.search(rb'"', body) and body.tobytes().count(b'"') % 2:
        raise pa.ArrowInvalid("a quote may be open")  # Arrow would swallow the rest of the file
    return columns


def _ragged(
    body: memoryview, separator: str, width: int, name: str, skipped: int
) -> list[pa.ChunkedArray]:
    """Read rows of any length: short ones are padded, and long ones must end in empty cells."""
    stream = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)

    def rows() -> Iterator[list[str]]:
        line = skipped + 1
        try:
            for row in reader:
                if row and row[-1].count("\n") > 1 and separator in row[-1]:
                    raise csv.Error
                if row and row[0].lstrip().startswith("#"):
                    row = ["#"]
                if any(map(str.strip, row[width:])):
                    raise InputError(
                        f"{name}, row {line}: {len(row)} cells stand under {width} headers. Name "
                        "every column and quote cells that hold the separator, such as numbers "
                        "with a decimal comma; or set tables.separator."
                    )
                yield row[:width] + [""] * (width - len(row))
                line = skipped + reader.line_num + 1
        except csv.Error:
            raise InputError(f"{name}, row {line}: a quote is never closed. Remove it.") from None

    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    source = rows()
    while batch := list(islice(source, max(100, _CHUNK_CELLS // width))):
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]

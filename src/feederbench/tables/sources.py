"""Any supported file or data frame, opened as a `Table`."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from feederbench.errors import InputError
from feederbench.limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS, MAX_VALUES, check_limit
from feederbench.tables.delimited import split_text, to_utf8
from feederbench.tables.headers import split_remark, tidy
from feederbench.tables.options import TableOptions
from feederbench.tables.table import Source, Table
from feederbench.tables.workbook import split_workbook

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def read_table(source: Source, options: TableOptions | None, role: str) -> Table:
    """Read a file by its content, whatever its suffix. `role` names a frame, or a likely sheet."""
    options = options or TableOptions()
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, role, options)
    else:
        table = _from_file(Path(source).expanduser(), role, options)
    if not len(table.rows):
        raise table.error("there are no rows below the header.")
    if options.ignore:
        ignored = [
            column
            for column, header in enumerate(table.headers)
            if table.ignores(header, split_remark(header)[0])
        ]
        if ignored:
            table.note(f"left out {len(ignored)} column(s), as tables.ignore asks.")
        table = table.without(ignored)
    return table


def _from_file(path: Path, role: str, options: TableOptions) -> Table:
    name, data = str(path), _content(path)
    if data.startswith(b"PAR1"):
        return _from_frame(_parquet(data, name), name, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    notices: list[str] = []
    if data.startswith(b"PK\x03\x04"):
        (layout, columns), separator = split_workbook(data, name, role, options), ""
    else:
        data = to_utf8(data, name, options, notices)
        if not data or data.isspace():
            raise InputError(f"{name} is empty.")
        layout, columns, separator = split_text(data, name, options)
    if layout is None:
        raise InputError(
            f"{name} has no header row above its values. It needs one that names a `time` column "
            "and the others. If it has one, set tables.separator."
        )
    rows = np.arange(len(columns[0])) + layout.start + 1
    table = Table(
        name, layout.headers, tuple(columns), rows, options, separator, layout.titles, notices
    )
    if layout.titles:
        table.note(f"skipped {len(layout.titles)} row(s) above the header.")
    return table


def _content(path: Path) -> bytes:
    """Return a file's bytes, unpacked if it is compressed, within the limit on size."""
    remedy = "Split it, or keep only the period that you need."
    try:
        check_limit(path.stat().st_size, MAX_FILE_BYTES, f"bytes in {path}", remedy)
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the table in it.")
        with path.open("rb") as file:
            data = _bounded(file, path)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = archive.infolist()
            size = sum(member.file_size for member in members)
            check_limit(size, MAX_FILE_BYTES, f"unpacked bytes in {path}", remedy)
            if "[Content_Types].xml" in archive.namelist():
                return data
            files = [m for m in members if not (m.is_dir() or m.filename.startswith("__MACOSX"))]
            if len(files) != 1:
                raise InputError(f"{path} is not one table. Unpack it, or save it as xlsx or CSV.")
            return archive.read(files[0])
        for magic, opener in _PACKED.items():
            if data.startswith(magic):
                return _bounded(opener(io.BytesIO(data)), path)  # type: ignore[operator]
        return data
    except FileNotFoundError:
        raise InputError(f"There is no file {path.absolute()}. Check the path.") from None
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as e:
        raise InputError(f"Cannot read {path}: {getattr(e, 'strerror', None) or e}.") from e


def _bounded(file: io.BufferedIOBase, path: Path) -> bytes:
    blocks, size = [], 0
    while block := file.read(2**24):
        size += len(block)
        check_limit(size, MAX_FILE_BYTES, f"unpacked bytes in {path}", "Split it.")
        blocks.append(block)
    return b"".join(blocks)


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        _check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Save it again.") from error


def _check_shape(rows: int, columns: int, name: str) -> None:
    check_limit(rows, MAX_ROWS, f"rows in {name}", "Split the table.")
    check_limit(columns, MAX_COLUMNS, f"columns in {name}", "Split the table.")
    check_limit(rows * columns, MAX_VALUES, f"cells in {name}", "Split the table.")


def _from_frame(frame: pd.DataFrame, name: str, options: TableOptions) -> Table:
    _check_shape(len(frame), len(frame.columns), name)
    pairs = []
    for level, title in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if title not in frame.columns and (title is not None or values.dtype.kind not in "iu"):
            pairs.append((title or "", values.to_series()))
    pairs += frame.items()
    headers = tuple(
        tidy(" ".join(map(str, title)) if isinstance(title, tuple) else str(title))
        for title, _ in pairs
    )
    columns = tuple(_cells(values) for _, values in pairs)
    return Table(name, headers, columns, np.arange(len(frame)) + 1, options)


def _cells(values: pd.Series) -> pa.ChunkedArray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind not in "iufM":
        values = values.astype("string")
        return pa.chunked_array(pa.table({"": values})[0].cast(pa.string()).chunks, pa.string())
    return pa.table({"": values})[0]

"""Headers and columns of cells, with the row numbers that messages quote."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from feederbench.arrays import Indices, Mask
from feederbench.errors import InputError
from feederbench.tables.headers import tidy, word
from feederbench.tables.options import TableOptions

Source: TypeAlias = str | Path | pd.DataFrame
FEW = 2**12  # a first guess at the count of distinct values; pandas would make room for every row


@dataclass(frozen=True, eq=False)
class Table:
    """R rows of cells: text, or the numbers and times of a typed source."""

    name: str
    headers: tuple[str, ...]
    columns: tuple[pa.ChunkedArray, ...]
    rows: Indices  # (R,) as an editor or a spreadsheet numbers them
    options: TableOptions
    separator: str = ""  # empty unless the source is delimited text
    titles: tuple[str, ...] = ()
    notices: list[str] = field(default_factory=list)

    @property
    def told(self) -> tuple[str, ...]:
        """The notices so far, each once."""
        return tuple(dict.fromkeys(self.notices))

    def note(self, text: str) -> None:
        """Tell the user what was dropped, filled or assumed."""
        self.notices.append(f"{self.name}: {text}")

    def error(self, text: str, at: int | np.integer | None = None) -> InputError:
        """Make an error about the table, or about its row at position `at`."""
        if not text.isascii():  # a name may have been garbled by a wrong guess
            text = " ".join([text, *(each for each in self.notices if "tables.encoding" in each)])
        return InputError(f"{self.name}{'' if at is None else f', row {self.rows[at]}'}: {text}")

    def find(self, words: Iterable[str]) -> int | None:
        """Return the column that is headed by the earliest of these words."""
        present = [word(header) for header in self.headers]
        return next((present.index(each) for each in words if each in present), None)

    def ignores(self, *names: str) -> bool:
        """Whether the user asked to leave out any of these names."""
        ignored = {tidy(name).casefold() for name in self.options.ignore}
        return any(name.casefold() in ignored for name in names)

    def labels(self, column: int) -> tuple[Indices, list[str]]:
        """Return a column as codes (R,) into its distinct tidied texts."""
        cells = pc.fill_null(self.columns[column].cast(pa.large_string()), "")
        encoded = cells.combine_chunks().dictionary_encode()
        seen: dict[str, int] = {}
        codes = [seen.setdefault(tidy(text), len(seen)) for text in encoded.dictionary.to_pylist()]
        return np.array(codes, np.intp)[encoded.indices.to_numpy()], list(seen)

    def groups(self, columns: Iterable[int]) -> tuple[Indices, Indices, list[list[str]]]:
        """Group the rows by their texts in some columns.

        Returns each row's group (R,), each group's first row (G,), and each group's texts.
        """
        groups = np.zeros(len(self.rows), np.intp)
        labelled = [self.labels(column) for column in columns]
        for codes, texts in labelled:
            groups = pd.factorize(groups * len(texts) + codes, size_hint=FEW)[0]
        # Groups are numbered as they appear, so each new one raises the running maximum.
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
        return groups, firsts, [[texts[codes[row]] for codes, texts in labelled] for row in firsts]

    def filled(self, columns: Iterable[int]) -> Indices:
        """Count, in each row, the cells of these columns that are not empty."""
        count = np.zeros(len(self.rows), np.intp)
        for column in columns:
            cells = self.columns[column]
            if pa.types.is_string(cells.type):
                count += pc.fill_null(pc.not_equal(pc.utf8_trim_whitespace(cells), ""), False)
            else:
                count += pc.invert(pc.is_null(cells, nan_is_null=True))
        return count

    def keep(self, rows: Mask) -> "Table":
        """Return the table with these rows only. Notices are shared."""
        if rows.all():
            return self
        mask = pa.array(rows)
        columns = tuple(column.filter(mask) for column in self.columns)
        return replace(self, columns=columns, rows=self.rows[rows])

    def without(self, columns: Iterable[int]) -> "Table":
        """Return the table less these columns. Notices are shared."""
        kept = sorted(set(range(len(self.headers))).difference(columns))
        return replace(
            self,
            headers=tuple(self.headers[column] for column in kept),
            columns=tuple(self.columns[column] for column in kept),
        )


def listing(names: Iterable[str]) -> str:
    """Quote the first few names, for a message."""
    every = [f"'{name[:60]}'" for name in dict.fromkeys(names)]
    return ", ".join(every[:6]) + (f" and {len(every) - 6} more" if len(every) > 6 else "")

"""Tables as people save them, read by one reader; and results, written safely for spreadsheets."""

from feederbench.tables.options import TableOptions
from feederbench.tables.results import read_csv, write_csv
from feederbench.tables.series import SeriesTable, read_series
from feederbench.tables.zones import align_times

__all__ = ["SeriesTable", "TableOptions", "align_times", "read_csv", "read_series", "write_csv"]

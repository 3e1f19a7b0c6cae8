"""Limits on size: far above what studies need, and there to refuse a slip before it costs hours."""

from feederbench.errors import InputError

MAX_FILE_BYTES = 2 * 2**30  # one table, on disk and unpacked
MAX_ROWS = 50_000_000  # of one table
MAX_COLUMNS = 200_000  # of one table
MAX_VALUES = 250_000_000  # times by series, gaps included: 2 GB as float64
MAX_NODES = 1_000_000  # of one feeder
MAX_GRID_CELLS = 10_000  # of one study
MAX_STEPS = 1_000_000  # scored or estimated in one run


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` ("rows in loads.csv") if it is past `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}. {remedy}")

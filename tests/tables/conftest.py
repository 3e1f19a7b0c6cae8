import pandas as pd
import pytest

from feederbench.tables import TableOptions, read_series


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file of households, with `tables.*` keys as keywords."""

    def read(content, **options):
        path = tmp_path / "homes.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, TableOptions(**options))

    return read


@pytest.fixture
def text():
    """Make a table's text: `row` is filled with each stamp `t` and its position `i`."""

    def text(head="time,a", row="{t},{i}", stamp="%Y-%m-%d %H:%M", **times):
        times = {"start": "2024-03-12", "periods": 48, "freq": "h"} | times
        stamps = pd.date_range(**times).strftime(stamp)
        return "\n".join([head, *(row.format(t=t, i=i) for i, t in enumerate(stamps))]) + "\n"

    return text

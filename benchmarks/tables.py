"""How the time and memory of reading a table grow, from its usual size to ten times the rows.

    python benchmarks/tables.py [CASE ...]

The files are synthetic. Each is read in a process of its own, after a small one has warmed it up.
Time is the least CPU time of three reads, and memory is the rise of the peak resident size.
"""

import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from feederbench.errors import InputError
from feederbench.limits import MAX_FILE_BYTES, MAX_ROWS
from feederbench.loads.history import read_history
from feederbench.network import Network, load_feeder
from feederbench.sensors.measurements import read_measurements
from feederbench.tables import read_series

GROWTH = 10
ROUNDS = 3


def wide(network: Network, steps: int) -> pd.DataFrame:
    names = [name.partition(".")[2] for name in network.devices.names]
    kw = np.random.default_rng(0).random((steps, len(names))) * network.devices.rating
    times = pd.date_range("2024-01-01", periods=steps, freq="15min", name="time")
    return pd.DataFrame(kw.round(3), times, names).reset_index()


def long(network: Network, steps: int) -> pd.DataFrame:
    return wide(network, steps).melt("time", var_name="meter").sample(frac=1, random_state=0)


def readings(network: Network, steps: int) -> pd.DataFrame:
    times = pd.date_range("2024-01-01", periods=steps, freq="min")
    levels = [times, network.buses.names[1:31], ["a"], ["v_pu"]]
    index = pd.MultiIndex.from_product(levels, names=["time", "bus", "phase", "quantity"])
    values = np.random.default_rng(0).normal(1, 0.01, len(index)).round(5)
    return pd.DataFrame({"value": values}, index).reset_index()


def households(path: Path, _: Network) -> object:
    return read_series(path)


@dataclass(frozen=True)
class Case:
    make: Callable[[Network, int], pd.DataFrame]
    steps: int  # in a usual file
    save: Callable[..., object]
    read: Callable[[Path, Network], object]


CSV = partial(pd.DataFrame.to_csv, index=False)
GERMAN = partial(CSV, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="utf-16")
XLSX = partial(pd.DataFrame.to_excel, index=False, engine="openpyxl")
DAY = 96
CASES = {
    "history-wide": Case(wide, 90 * DAY, CSV, read_history),
    "history-german": Case(wide, 90 * DAY, GERMAN, read_history),
    "history-xlsx": Case(wide, 14 * DAY, XLSX, read_history),
    "households-long": Case(long, 60 * DAY, CSV, households),
    "households-parquet": Case(long, 60 * DAY, pd.DataFrame.to_parquet, households),
    "readings-long": Case(readings, 7 * 1440, CSV, read_measurements),
}


def cost(name: str, small: Path, path: Path) -> tuple[float, float]:
    """Return the CPU seconds and the megabytes that it takes to read a file."""
    network, process, done = load_feeder("lv142"), psutil.Process(), threading.Event()
    CASES[name].read(small, network)
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds = []
    for _ in range(ROUNDS):
        start = time.thread_time()
        CASES[name].read(path, network)
        seconds.append(time.thread_time() - start)
        done.set()  # memory is that of the first round
    return min(seconds), (max(sizes) - sizes[0]) / 1e6


def growth(name: str, network: Network, folder: Path) -> None:
    case, small, path = CASES[name], folder / "small.xlsx", folder / "table.xlsx"
    case.save(case.make(network, 2 * DAY), small)  # the reader goes by content, not by suffix
    costs = []
    for steps in (case.steps, GROWTH * case.steps):
        frame = case.make(network, steps)
        case.save(frame, path)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            costs.append(pool.submit(cost, name, small, path).result())
    (seconds, size), (more_seconds, more_size) = costs
    print(
        f"{name:<20}{len(frame) // GROWTH:>9,} rows {seconds:6.2f} s {size:5.0f} MB   "
        f"time x{more_seconds / seconds:4.1f}, memory x{more_size / size:4.1f} "
        f"(target: at most about {GROWTH})",
        flush=True,
    )


def refusals(folder: Path) -> None:
    with (folder / "bytes").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (folder / "rows").write_bytes(b"time,a\n" + b"1,1\n" * MAX_ROWS)
    for name in ("bytes", "rows"):
        start = time.perf_counter()
        try:
            read_series(folder / name)
        except InputError as error:
            print(f"Refused in {time.perf_counter() - start:.2f} s: {error}")


def main() -> None:
    network = load_feeder("lv142")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or CASES:
            growth(name, network, Path(folder))
        refusals(Path(folder))


if __name__ == "__main__":
    main()

"""Estimates as tidy tables, and as the files of `feederbench estimate`."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.estimators import Estimate
from feederbench.files import atomic
from feederbench.network import Network
from feederbench.tables import write_csv
from feederbench.tables.labels import Label

FILES = ("estimates.csv", "flags.csv", "estimated_loads.csv")
_DECIMALS = {"voltage_pu": 8, "std_pu": 9, "angle_deg": 6, "kw": 4, "kvar": 4}


@dataclass(frozen=True, eq=False)
class Estimates:
    """The state of a feeder at one or more times."""

    voltages: pd.DataFrame  # time, bus, phase, voltage_pu, std_pu, angle_deg
    flags: pd.DataFrame  # time, bus, phase, quantity, reason: the readings that were set aside
    loads: pd.DataFrame  # time, device, kw, kvar; a generator is positive when it generates

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter((self.voltages, self.flags, self.loads))


def tabulate(
    network: Network, labels: Sequence[Label], times: pd.DatetimeIndex, steps: Sequence[Estimate]
) -> Estimates:
    """Lay out an estimate for each time. What a method does not give is NaN."""
    nodes, devices = network.nodes, network.devices
    size, count = len(nodes.bus), len(devices.names)

    def stacked(field: str, *shape: int) -> Floats:
        parts = (getattr(step, field) for step in steps)
        return np.array([np.full(shape, np.nan) if part is None else part for part in parts])

    def repeated(names: Iterable[str]) -> pd.api.extensions.ExtensionArray:
        once = pd.Series(list(names), dtype=str).array
        return once.take(np.tile(np.arange(len(once)), len(times)))

    voltages = {
        "time": times.repeat(size),
        "bus": repeated(network.buses.names[bus] for bus in nodes.bus),
        "phase": repeated(nodes.phase),
        "voltage_pu": stacked("voltage", size).ravel(),
        "std_pu": stacked("std", size).ravel(),
        "angle_deg": stacked("angle", size).ravel(),
    }
    flags = pd.DataFrame(
        [(*labels[channel], reason) for step in steps for channel, reason in step.flags.items()],
        columns=[*Label._fields, "reason"],
        dtype=str,
    )
    flags.insert(0, "time", times.repeat([len(step.flags) for step in steps]))
    power = stacked("loads", 2, count) * np.where(np.isin(devices.kinds, ["load"]), 1, -1)
    loads = {
        "time": times.repeat(count),
        "device": repeated(devices.names),
        "kw": power[:, 0].ravel(),
        "kvar": power[:, 1].ravel(),
    }
    return Estimates(pd.DataFrame(voltages), flags, pd.DataFrame(loads))


def join(parts: Iterable[Estimates]) -> Estimates:
    """Put stretches of time one after another."""
    return Estimates(*(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True)))


def write_estimates(parts: Iterable[Estimates], folder: Path) -> None:
    """Write `FILES` a stretch at a time. Earlier files stay until the last stretch is written."""
    with ExitStack() as stack:
        scratch = [stack.enter_context(atomic(folder / name)) for name in FILES]
        files = [stack.enter_context(path.open("wb")) for path in scratch]
        piece = scratch[0].with_suffix(".piece")
        stack.callback(piece.unlink, missing_ok=True)
        for part in parts:
            for table, file in zip(part, files, strict=True):
                # As text, or a stretch that holds only midnights would lose its clock time.
                codes, times = pd.factorize(table["time"])
                text = pd.Categorical.from_codes(codes, [str(time) for time in times])
                write_csv(table.assign(time=text).round(_DECIMALS), piece)
                with piece.open("rb") as rows:
                    if file.tell():
                        rows.readline()  # the header
                    shutil.copyfileobj(rows, file)

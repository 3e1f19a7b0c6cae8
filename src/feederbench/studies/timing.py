"""The time of one update, against the size of the feeder."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from feederbench.datasets import fetch
from feederbench.estimators import LLSE, WLS, Bayes, Estimator
from feederbench.figures.style import Plot, canvas, legend, look
from feederbench.forecast import LoadForecast, draw_around
from feederbench.models import voltage_priors
from feederbench.network import Network, load_feeder, simulate
from feederbench.sensors import Siting, SpreadPlacement, channels_at, place, read
from feederbench.studies.base import Findings, Procedure

_LOAD, _RATIO = 0.5, 0.3  # of the spot values, and the variance ratio around that
_DRAWS, _WARM_UP = 15, 3
_SECONDS, _MOST_ROUNDS = 1.0, 200  # to spend on each estimator


class UpdateTime(Procedure):
    """IEEE 37 with the paper's nine sensors. Each time is a median, with the gain ready."""

    timed = True

    def run(self) -> Findings:
        rows = [row for network, count in self._cases() for row in _measure(network, count)]
        return Findings(rows, {"update_times": pd.DataFrame(rows).drop(columns="case")})

    def _cases(self) -> Iterator[tuple[Network, int]]:
        yield load_feeder("ieee37"), 9

    @staticmethod
    def plots(tables: Mapping[str, pd.DataFrame]) -> list[Plot]:
        times = tables["update_times"]
        with canvas(width=5.2, height=1.9) as (figure, (axes,)):
            for place_, row in enumerate(times.itertuples()):
                axes.plot(1e6 * row.update_seconds, place_, **look(row.estimator, markersize=7))
            axes.set_yticks(range(len(times)), times.estimator)
            axes.set(xscale="log", xlabel="Time per update (µs)", ylim=(len(times) - 0.5, -0.5))
        caption = "The median on one thread, warmed up, with no other task running."
        return [Plot("update_time", "Time per update", caption, figure, times)]


class UpdateScaling(UpdateTime):
    """IEEE 37, IEEE 8500, and synthetic radial feeders with a sensor on every fourth bus."""

    def __init__(self, *, buses: Sequence[int] = (40, 100, 300, 1000, 2500)) -> None:
        self._buses = buses

    def inputs(self) -> dict[str, Path]:
        return {"ieee8500": fetch("ieee8500").parent}

    def _cases(self) -> Iterator[tuple[Network, int]]:
        yield from super()._cases()
        yield from ((load_feeder("radial", buses=count), count // 4) for count in self._buses)
        yield load_feeder("ieee8500"), 612

    @staticmethod
    def plots(tables: Mapping[str, pd.DataFrame]) -> list[Plot]:
        times = tables["update_times"]
        with canvas(1, 2, sharex=True) as (figure, panels):
            for axes, column in zip(panels, ("update_seconds", "setup_seconds"), strict=True):
                for name, own in times.groupby("estimator", sort=False):
                    radial, real = own[own.feeder == "radial"], own[own.feeder != "radial"]
                    axes.loglog(radial.nodes, radial[column], **look(name))
                    hollow = look(name, label=None, linestyle="", marker="o", markersize=8)
                    axes.loglog(real.nodes, real[column], markerfacecolor="none", **hollow)
                axes.set_xlabel("Nodes")
            panels[0].set_ylabel("Time per update (s)")
            panels[1].set_ylabel("Time to set up and prepare a step (s)")
            legend(figure)
        caption = (
            "Lines: synthetic radial feeders with a sensor on every fourth bus. Rings: IEEE "
            "37 and IEEE 8500. Medians on one thread, warmed up, with no other task running."
        )
        return [Plot("time_against_size", "Time against size", caption, figure, times)]


def _measure(network: Network, count: int) -> Iterator[dict[str, Any]]:
    spot = np.stack([network.devices.kw, network.devices.kvar])
    mean = np.tile(_LOAD * spot, (_DRAWS, 1, 1))
    times = pd.date_range("2023-01-01", periods=_DRAWS, freq="h")
    kw, kvar, told = draw_around(LoadForecast(times, mean, 0 * mean), _RATIO, seed=0)
    (prior,) = voltage_priors(network, LoadForecast(times[:1], told.mean[:1], told.std[:1]))
    buses = place(SpreadPlacement(), Siting.of(network, primary_only=True), count)
    channels = channels_at(network, buses)
    readings = read(network, channels, simulate(network, np.stack([kw, kvar], axis=1)))

    estimators: dict[str, Estimator] = {"llse": LLSE(), "bayes": Bayes(), "wls": WLS()}
    while estimators:  # each is dropped after its turn, and its memory with it
        name = next(iter(estimators))
        estimator, start = estimators.pop(name), perf_counter()
        estimator.setup(network, channels)
        estimator.predict(prior)
        setup = perf_counter() - start
        seconds: list[float] = []
        for row in readings[:_WARM_UP]:
            estimator.update(row)
        while sum(seconds) < _SECONDS and len(seconds) < _MOST_ROUNDS * _DRAWS:
            for row in readings:
                start = perf_counter()
                estimator.update(row)
                seconds.append(perf_counter() - start)
        yield {
            "case": f"{network.name}, {len(network.buses.names)} buses",
            "feeder": network.name,
            "estimator": name,
            "sensor_count": count,
            "nodes": len(network.nodes.bus),
            "channels": len(channels),
            "setup_seconds": setup,
            "update_seconds": float(np.median(seconds)),
        }

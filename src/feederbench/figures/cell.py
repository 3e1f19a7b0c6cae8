"""Figures of one cell. `errors` has a row per estimator and node, as in a row's errors.csv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from feederbench.figures.map import draw_map
from feederbench.figures.style import SENSOR, TRUTH, canvas, legend, log_if_wide, look, plain
from feederbench.files import atomic

_NAMED = 45  # buses whose names fit on an axis
_MANY = 1500  # points, beyond which a PDF gets them as an image


def error_by_bus(errors: pd.DataFrame) -> Figure:
    """Each unmeasured node's RMSE over time, a panel for each phase."""
    shown = errors[errors.scored]
    phases = sorted(shown.phase.unique(), key=lambda phase: (-np.sum(shown.phase == phase), phase))
    phases = sorted(phases[:3])
    shown = shown[shown.phase.isin(phases)]
    with canvas(len(phases), height=1.3 + 1.5 * len(phases), sharex=True, sharey=True) as (
        figure,
        panels,
    ):
        buses = pd.Index(shown.bus.unique())
        for axes, phase in zip(panels, phases, strict=True):
            _draw_errors(axes, shown[shown.phase == phase], buses)
            axes.set_ylabel(f"RMSE, phase {phase} (p.u.)")
        log_if_wide(panels[0], shown.rmse)
        _label_buses(panels[-1], buses)
        legend(figure)
    return figure


def profile_nodes(errors: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that `profile` draws: the first phase, where it is scored or measured."""
    shown = errors[errors.scored | errors.sensor]
    counts = shown.phase.value_counts()
    shown = shown[shown.phase == min(counts.index[counts >= counts.max() / 2])]
    # The buses before the substation's regulator can lie so far off that they flatten the rest.
    first, true = shown.bus.isin(shown.bus.unique()[:3]), shown.example_truth
    low, high = true[~first].min(), true[~first].max()
    far = (true < low - 2 * (high - low)) | (true > high + 2 * (high - low))
    return shown[~(first & far)] if shown.bus.nunique() > 10 else shown


def profile(shown: pd.DataFrame) -> Figure:
    """The voltages of one step, with the sensors marked, and below them their errors."""
    with canvas(2, height=4.6, sharex=True, height_ratios=(2, 1)) as (figure, (top, bottom)):
        buses = pd.Index(shown.bus.unique())
        _draw_profile(top, shown, buses)
        # An estimator that diverges leaves this panel, and shows in the one below.
        near = shown.example_estimate[(shown.example_estimate - shown.example_truth).abs() < 0.02]
        if len(near) < len(shown):
            kept = pd.concat([near, shown.example_truth])
            top.set_ylim(kept.min() - 0.002, kept.max() + 0.002)
        misses = shown.assign(rmse=(shown.example_estimate - shown.example_truth).abs())
        _draw_errors(bottom, misses[misses.scored], buses)
        log_if_wide(bottom, misses.rmse[misses.scored])
        bottom.set_ylabel("Error (p.u.)")
        _label_buses(bottom, buses)
        legend(figure)
    return figure


def forecast_band(forecast: pd.DataFrame) -> Figure:
    """One load's forecast with its 95% band, and what it did."""
    with canvas() as (figure, (axes,)):
        _draw_forecast(axes, forecast)
        legend(figure)
    return figure


def error_maps(buses: pd.DataFrame) -> Figure:
    """The feeder coloured by error, a panel for each estimator, from `layout` rows of each."""
    names = buses.estimator.unique()
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    positive = buses.value[buses.value > 0] if (buses.value > 0).any() else pd.Series([1e-9])
    norm = LogNorm(min(positive.quantile(0.02), positive.max() / 10), positive.max(), clip=True)
    with canvas(rows, columns, height=0.4 + 3.3 * rows) as (figure, panels):
        for axes, name in zip(panels, names, strict=False):
            dots = draw_map(axes, buses[buses.estimator == name], norm)
            axes.set_title(plain(name))
        for axes in panels[len(names) :]:
            axes.set_axis_off()
        figure.colorbar(dots, ax=panels, shrink=0.7, label="RMSE (p.u.)")
        legend(figure)
    return figure


def sketch(estimator: str, errors: pd.DataFrame, forecast: pd.DataFrame, folder: Path) -> None:
    """Save one row's three figures as one image. A study has many, so the layout is fixed."""
    errors = errors.assign(estimator=estimator)
    with canvas(3, height=7) as (figure, (first, second, third)):
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.12, 0.07, 0.98, 0.96, hspace=0.6)
        buses = pd.Index(errors.bus.unique())
        _draw_errors(first, errors[errors.scored], buses)
        _draw_profile(second, profile_nodes(errors), buses)
        _draw_forecast(third, forecast)
        first.set(ylabel="RMSE (p.u.)", ylim=(0, None))
        first.set_title(f"{plain(estimator)}: error by bus", y=1.0)
        for axes in (first, second):
            axes.set_xlabel("Bus, in order along the feeder")
            axes.locator_params(nbins=4)
        for axes in (second, third):
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.95), ncols=3)
        with atomic(folder / "figures.png") as scratch:
            figure.savefig(scratch, dpi=100, pil_kwargs={"compress_level": 1})


def _draw_errors(axes: Axes, errors: pd.DataFrame, buses: pd.Index) -> None:
    for name, nodes in errors.groupby("estimator", sort=False):
        axes.plot(buses.get_indexer(nodes.bus), nodes.rmse, **_dots(name, len(buses)))


def _draw_profile(axes: Axes, shown: pd.DataFrame, buses: pd.Index) -> None:
    for name, nodes in shown.groupby("estimator", sort=False):
        axes.plot(buses.get_indexer(nodes.bus), nodes.example_estimate, **_dots(name, len(buses)))
    at, style = buses.get_indexer(nodes.bus), _dots("", len(buses))
    size = style["markersize"]
    ring = {"marker": "o", "markerfacecolor": "none", "markeredgewidth": size / 7, "zorder": 1.9}
    truth = {"color": TRUTH, "label": "OpenDSS", "markersize": 1.9 * size}
    axes.plot(at, nodes.example_truth, **style | ring | truth)
    if nodes.sensor.any():
        sensor = {
            "color": SENSOR,
            "label": "sensor",
            "marker": "D",
            "markersize": 2.2 * size,
            "zorder": 3,
        }
        where = nodes.sensor.to_numpy()
        axes.plot(at[where], nodes.example_truth[where], **style | ring | sensor)
    axes.set_ylabel(f"Voltage, phase {nodes.phase.iloc[0]} (p.u.)")


def _draw_forecast(axes: Axes, forecast: pd.DataFrame) -> None:
    # The local clock, also across a change of offset.
    times = pd.to_datetime(forecast.time.astype(str).str[:19], format="ISO8601")
    mean, half, style = forecast.forecast_kw, 1.96 * forecast.std_kw, look("forecast")
    band = {"color": style["color"], "alpha": 0.25, "linewidth": 0}
    marker = "o" if len(times) < 10 else ""
    axes.fill_between(times, mean - half, mean + half, label="95% band", **band)
    axes.plot(times, mean, color=style["color"], marker=marker, label="forecast")
    axes.plot(times, forecast.actual_kw, color=TRUTH, marker=marker, linewidth=0.8, label="actual")
    axes.set_ylabel(f"{plain(forecast.device.iloc[0])} (kW)")


def _dots(estimator: str, buses: int) -> dict[str, Any]:
    style = look(estimator, linestyle="", rasterized=buses > _MANY)
    scale = float(np.clip(7 / buses**0.45, 0.3, 1))
    edge = scale if style["marker"] in "+x" else 0
    return style | {"markersize": scale * style["markersize"], "markeredgewidth": edge}


def _label_buses(axes: Axes, buses: pd.Index) -> None:
    if len(buses) <= _NAMED:
        axes.set_xticks(range(len(buses)), [plain(bus)[:16] for bus in buses], rotation=90, size=7)
    axes.set_xlabel("Bus, in order along the feeder")

"""A feeder drawn as a map, with a value at each bus."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from feederbench.arrays import Floats, Indices
from feederbench.figures.style import MUTED, SENSOR
from feederbench.network import Network


def layout(network: Network) -> pd.DataFrame:
    """Return a row per bus: `bus`, its place `x`, `y`, and its parent's, `parent_x`, `parent_y`.

    The model's coordinates are used if most primary buses have them. Otherwise it is `schematic`.
    """
    buses = network.buses
    places = buses.coordinates.copy()
    known = np.isfinite(places.sum(axis=1))
    schematic = known[buses.primary].mean() < 0.5 or not np.ptp(places[known], axis=0).any()
    if schematic:
        places = _tree(buses.parent)
    else:
        for bus in np.flatnonzero(~known):  # parents come first
            places[bus] = places[buses.parent[bus] if buses.parent[bus] >= 0 else known.argmax()]
    above = np.where(buses.parent[:, None] >= 0, places[buses.parent], places)
    frame = pd.DataFrame(np.hstack([places, above]), columns=["x", "y", "parent_x", "parent_y"])
    frame.insert(0, "bus", buses.names)
    return frame.assign(schematic=schematic)


def draw_map(axes: Axes, frame: pd.DataFrame, norm: Normalize, colours: str = "viridis") -> Any:
    """Draw a `layout` with two more columns, `value` and `sensor`. Returns a colorbar's source."""
    many = len(frame) > 1500
    ends = frame[["parent_x", "parent_y", "x", "y"]].to_numpy(float).reshape(-1, 2, 2)
    if frame.schematic.iloc[0]:  # right angles, so that no two edges cross
        corner = np.column_stack([ends[:, 0, 0], ends[:, 1, 1]])
        ends = np.stack([ends[:, 0], corner, ends[:, 1]], axis=1)
    lines = LineCollection(list(ends), colors=MUTED, linewidths=0.3 if many else 0.7)
    axes.add_collection(lines).set_rasterized(many)
    shown, size = (
        frame.dropna(subset="value").sort_values("value"),
        np.clip(3000 / len(frame), 4, 26),
    )
    dots = axes.scatter(
        shown.x, shown.y, size, shown.value, cmap=colours, norm=norm, lw=0, zorder=3
    )
    dots.set_rasterized(many)
    sensors = frame[frame.sensor.astype(bool)]
    mark: dict[str, Any] = {"marker": "D", "label": "sensor", "zorder": 4}
    if len(sensors) > 120:  # rings would hide the colours
        axes.scatter(sensors.x, sensors.y, 0.7, SENSOR, lw=0, **mark)
    elif len(sensors):
        ring = min(900 / len(sensors), 42)
        axes.scatter(sensors.x, sensors.y, ring, fc="none", ec=SENSOR, lw=ring**0.5 / 6, **mark)
    axes.scatter(frame.x[:1], frame.y[:1], 40, "black", marker="s", zorder=2, label="source")
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    return dots


def _tree(parent: Indices) -> Floats:
    """Place buses that are in depth-first order: x is the depth, and each leaf has a row."""
    depth = np.zeros(len(parent))
    for bus in np.flatnonzero(parent >= 0):
        depth[bus] = depth[parent[bus]] + 1
    leaf = ~np.isin(np.arange(len(parent)), parent)
    low = np.where(leaf, np.cumsum(leaf), np.inf)
    high = np.where(leaf, low, -np.inf)
    for bus in np.flatnonzero(parent >= 0)[::-1]:
        low[parent[bus]] = min(low[parent[bus]], low[bus])
        high[parent[bus]] = max(high[parent[bus]], high[bus])
    return np.column_stack([1.3 * depth / max(depth.max(), 1), -(low + high) / 2 / leaf.sum()])

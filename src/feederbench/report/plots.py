"""Choose and draw the figures of one part of a stored study."""

import re
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import pandas as pd

from feederbench.errors import InputError
from feederbench.figures import cell, sweep
from feederbench.figures.style import Plot
from feederbench.metrics.pooling import over_seeds
from feederbench.report.folder import StudyFolder
from feederbench.report.leaderboard import feeder_labels, leaderboard

_MOST_FEEDERS = 12  # with figures of their own
_MOST_ROWS = 40  # of each feeder and estimator, pooled for the calibration plot
_SEEDS = ("seed", "sensors.seed")
_POOLED = "Geometric mean over the other swept keys; the spread is from the best seed to the worst."


def part_plots(
    folder: StudyFolder, part: Mapping[str, Any], results: pd.DataFrame
) -> Iterator[Plot]:
    """Yield the figures of a part's grid, and then those of its procedures."""
    rows = results[(results.study == part["name"]) & (results.status == "ok")]
    rows = rows[rows.cell.notna()] if "cell" in rows else rows[:0]
    if len(rows):
        rows, wanted = rows.assign(feeder=feeder_labels(rows)), part["figures"]
        if "ranking" in wanted:
            yield _ranking(rows)
        for key in part["swept"] if "curves" in wanted else ():
            yield from _curve(rows, key, part["swept"])
        if "calibration" in wanted:
            yield from _calibration(folder, rows)
        for _, own in list(rows.groupby("feeder", sort=False))[:_MOST_FEEDERS]:
            yield from _example(folder, own, part["swept"], wanted)
    for group, target in part["procedures"].items():
        module, _, name = target.rpartition(".")
        # A folder may come from anyone, so it cannot name other code to import.
        if module.startswith("feederbench.studies.") and (tables := folder.tables(group)):
            yield from getattr(import_module(module), name).plots(tables)


def slug(text: str) -> str:
    """Return a file name that any system takes."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", text).strip("_")[-60:]


def _ranking(rows: pd.DataFrame) -> Plot:
    board = leaderboard(rows).reset_index()
    listed = pd.Index(rows.estimator.unique()).get_indexer(board.estimator)
    board = board.iloc[listed.argsort(kind="stable")]
    return Plot("ranking", "Error by estimator", _POOLED, sweep.ranking(board), board)


def _curve(rows: pd.DataFrame, key: str, swept: list[str]) -> Iterator[Plot]:
    if key in ("feeder", "feeder.path"):
        key, rows = "feeder", rows.assign(panel="")
    else:
        rows = rows.assign(panel=rows.feeder)
        # Keep the settings at which this key was varied, so that each point pools the same ones.
        others = ["panel", *(k for k in swept if k not in (key, *_SEEDS, "placement"))]
        span = rows.groupby(others, dropna=False)[key].transform("nunique", dropna=False)
        rows = rows[(span > 1) & (span == span.groupby(rows.panel).transform("max"))]
    if len(rows):
        keys = list(dict.fromkeys(["panel", "estimator", "placement", key]))
        pooled = over_seeds(rows, keys).reset_index()
        title = f"Error against {key.replace('_', ' ')}"
        yield Plot(f"curve_{slug(key)}", title, _POOLED, sweep.curve(pooled, key), pooled)


def _calibration(folder: StudyFolder, rows: pd.DataFrame) -> Iterator[Plot]:
    frames = []
    for (feeder, estimator), own in rows.groupby(["feeder", "estimator"], sort=False):
        for row in own.row[:: -(-len(own) // _MOST_ROWS)]:
            if (frame := folder.row_table(row, "calibration")) is not None:
                frames.append(frame.assign(feeder=feeder, estimator=estimator))
    if frames:
        pooled = pd.concat(frames).groupby(["feeder", "estimator", "level"], sort=False)
        held = pooled.held.mean().reset_index()
        caption = "Honest error bars follow the diagonal. Below it, an estimator is too sure."
        yield Plot("calibration", "Calibration", caption, sweep.calibration(held), held)


def _example(
    folder: StudyFolder, rows: pd.DataFrame, swept: list[str], wanted: list[str]
) -> Iterator[Plot]:
    """Yield the figures of a feeder's middle cell."""
    keys = [key for key in swept if rows[key].nunique(dropna=False) > 1]
    for key in keys:
        values = rows[key].drop_duplicates()
        rows = rows[rows[key].isin([values.iloc[0 if key in _SEEDS else len(values) // 2]])]
    rows = rows[rows.cell == rows.cell.iloc[0]]
    first, name = rows.iloc[0], slug(rows.feeder.iloc[0])
    said = [f"{key}={first[key]}" for key in keys if key != "sensor_count"]
    where = ", ".join([first.feeder, f"{first.sensor_count:.0f} sensors", *said])
    frames = [
        _stored(folder, row.row, "errors").assign(estimator=row.estimator)
        for row in rows.itertuples()
    ]
    errors = pd.concat(frames, ignore_index=True)

    if "map" in wanted and (layout := folder.tables(first.network).get("layout")) is not None:
        buses = _mapped(layout, errors, rows)
        caption = f"{where}. Each bus has the colour of its worst phase."
        yield Plot(f"map_{name}", "Error on the map", caption, cell.error_maps(buses), buses)
    if "error_by_bus" in wanted:
        shown = errors.loc[errors.scored, ["estimator", "bus", "phase", "rmse"]]
        caption = f"{where}. The RMSE over time at each node with no sensor."
        yield Plot(
            f"error_by_bus_{name}", "Error by bus", caption, cell.error_by_bus(errors), shown
        )
    if "profile" in wanted:
        shown = cell.profile_nodes(errors).drop(columns="rmse")
        caption = f"{where}. One step, at which the forecast's error is at its median."
        yield Plot(f"profile_{name}", "A voltage profile", caption, cell.profile(shown), shown)
    if "forecast" in wanted:
        shown = _stored(folder, first.row, "forecast")
        caption = f"{first.feeder}. The largest load, after the period that it was trained on."
        yield Plot(f"forecast_{name}", "A load forecast", caption, cell.forecast_band(shown), shown)


def _mapped(layout: pd.DataFrame, errors: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the layout with the errors of the forecast and of the best other estimator."""
    best = rows[rows.estimator != "forecast"].sort_values("rmse").estimator
    names = [name for name in rows.estimator if name == "forecast"]
    names += list(best[best == "bayes"]) if (best == "bayes").any() else list(best[:1])
    maps = []
    for name in names:
        own = errors[errors.estimator == name]
        value = own[own.scored].groupby("bus").rmse.max().reindex(layout.bus).to_numpy()
        maps.append(
            layout.assign(estimator=name, value=value, sensor=layout.bus.isin(own.bus[own.sensor]))
        )
    return pd.concat(maps, ignore_index=True)


def _stored(folder: StudyFolder, row: str, name: str) -> pd.DataFrame:
    frame = folder.row_table(row, name)
    if frame is None:
        raise InputError(f"{folder.row(row) / name}.csv is missing. Run the study's command again.")
    return frame

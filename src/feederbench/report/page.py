"""report.html: one page that needs no other file and no network."""

import base64
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined

from feederbench.files import write_text
from feederbench.report.claims import claims
from feederbench.report.folder import StudyFolder
from feederbench.report.leaderboard import duration, readable
from feederbench.report.plots import part_plots, slug
from feederbench.tables import write_csv

_SUFFIXES = (".png", ".pdf", ".csv")
_MOST_ROWS = 2000  # on the page; results.csv has them all


def build_report(folder: StudyFolder, *, unless: str | None = None) -> Path:
    """Write a stored study's figures, claims and page, and return the page's path.

    The figures are kept as they are if they were last drawn with the same stamp `unless`.
    """
    about, results = folder.about, folder.results()
    figures = _drawn(folder, unless) or _draw(folder, about, results, unless)
    verdicts = claims(folder, results)
    if len(verdicts):
        write_csv(verdicts, folder.path / "claims.csv")
    parts = []
    for part in about["parts"]:
        rows = results[results.study == part["name"]]
        own = [
            dict(each, png=_embedded(folder, each["name"]))
            for each in figures
            if each["part"] == part["name"]
        ]
        tables = {"Load forecast and linear model": _models(rows), **dict(_summaries(folder, part))}
        board = readable(rows).drop(columns="Study")
        parts.append(
            part | {"plots": own, "board": board, "tables": tables, "rows": _rows(rows, part)}
        )
    trouble = results[results.status != "ok"].fillna({"feeder": "", "reason": ""})
    grouped = trouble.groupby(["status", "study", "feeder", "estimator", "reason"], sort=False)
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(template)
    text = page.render(
        about=about,
        parts=parts,
        claims=verdicts.rename(columns=str.capitalize),
        trouble=grouped.size().reset_index(name="rows").rename(columns=str.capitalize),
        counts=results.status.value_counts().to_dict(),
        cached=int(results.cached.sum()),
    )
    write_text(folder.path / "report.html", text)
    return folder.path / "report.html"


def _index(folder: StudyFolder) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder.path / "figures" / "index.json").read_bytes()))
    return {}


def _drawn(folder: StudyFolder, stamp: str | None) -> list[dict[str, str]]:
    index = _index(folder)
    figures = index["figures"] if stamp and index.get("stamp") == stamp else []
    files = (each["name"] + suffix for each, suffix in product(figures, _SUFFIXES))
    return figures if all((folder.path / "figures" / file).exists() for file in files) else []


def _draw(
    folder: StudyFolder, about: Mapping[str, Any], results: pd.DataFrame, stamp: str | None
) -> list[dict[str, str]]:
    index = folder.path / "figures" / "index.json"
    figures: dict[str, dict[str, str]] = {}
    before = [each["name"] for each in _index(folder).get("figures", ())]
    index.unlink(missing_ok=True)
    for part in about["parts"]:
        prefix = f"{slug(part['name'])}_" if len(about["parts"]) > 1 else ""
        for plot in part_plots(folder, part, results):
            name = prefix + plot.name
            name += f"_{len(figures)}" * (name in figures)
            plot.save(index.parent, name)
            figures[name] = {
                "part": part["name"],
                "name": name,
                "title": plot.title,
                "caption": plot.caption,
            }
    for name, suffix in product(set(before) - set(figures), _SUFFIXES):
        (index.parent / Path(name + suffix).name).unlink(missing_ok=True)
    write_text(index, json.dumps({"stamp": stamp, "figures": list(figures.values())}, indent=1))
    return list(figures.values())


def _embedded(folder: StudyFolder, name: str) -> str:
    return base64.b64encode((folder.path / "figures" / f"{name}.png").read_bytes()).decode()


def _models(rows: pd.DataFrame) -> pd.DataFrame:
    """Tabulate how good each feeder's load forecast and LinDist3Flow were."""
    columns = {
        "load_forecast_crps": ("Forecast CRPS (kW)", "mean", "{:.3g}"),
        "load_average_crps": ("Hour-of-day CRPS (kW)", "mean", "{:.3g}"),
        "load_forecast_coverage_95": ("Forecast 95% held", "mean", "{:.1%}"),
        "model_error_max_percent": ("LinDist3Flow, worst magnitude", "max", "{:.2f}%"),
        "model_error_max_degrees": ("worst angle", "max", "{:.2f}°"),
    }
    table = {
        title: rows.groupby("feeder", sort=False)[name].agg(how).dropna().map(form.format)
        for name, (title, how, form) in columns.items()
        if name in rows
    }
    return pd.DataFrame(table).fillna("").rename_axis("Feeder").reset_index()


def _summaries(folder: StudyFolder, part: Mapping[str, Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield those of the procedures' tables that are short enough to read."""
    for group in part["procedures"]:
        for name, table in folder.tables(group).items():
            if len(table) <= 300 and name != "flags":
                yield name.replace("_", " ").capitalize(), table.map(_text)


def _rows(rows: pd.DataFrame, part: Mapping[str, Any]) -> pd.DataFrame:
    keys = ["feeder", "case", "sensor_count", *part["swept"], "estimator", "status"]
    scores = ["rmse", "armse", "max_error", "coverage_95", "flagged", "unconverged_steps"]
    shown = rows[:_MOST_ROWS].reindex(columns=list(dict.fromkeys(keys + scores)))
    times = zip(rows.update_seconds[:_MOST_ROWS], rows.cached, strict=False)
    updates = [duration(seconds) + " (cached)" * bool(cached) for seconds, cached in times]
    return shown.dropna(axis=1, how="all").map(_text).assign(update=updates)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.3g}"
    return str(value)

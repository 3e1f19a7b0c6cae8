"""Put each finished row in the study's folder and in MLflow."""

import json
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from feederbench.figures import cell
from feederbench.figures.map import layout
from feederbench.files import write_text
from feederbench.flows.plan import Row
from feederbench.flows.sweep import Outcome, Schedule
from feederbench.report.folder import StudyFolder
from feederbench.studies.base import Findings
from feederbench.tables import write_csv
from feederbench.tasks.code import NUMERICAL, versions
from feederbench.tasks.estimation import Scored
from feederbench.tasks.job import Job, StageError, digest
from feederbench.tasks.tracking import Tracker

_STATE = ("status", "reason", "cached")
_NO_SETTINGS = (*_STATE, "cell", "network")


def package_versions() -> dict[str, str]:
    """Return the versions that a study's numbers may depend on."""
    return versions("feederbench", *NUMERICAL, "prefect", "mlflow", "hydra-core")


class Recorder:
    """The one writer of a study. It keeps only each row's scores in memory."""

    def __init__(
        self, folder: StudyFolder, tracker: Tracker, schedule: Schedule, illustrated: set[Row]
    ) -> None:
        self._folder, self._tracker, self._schedule = folder, tracker, schedule
        self._illustrated = illustrated
        self._mapped: set[str] = set()
        self.records: dict[str, list[dict[str, Any]]] = {}
        self.results: dict[str, str] = {}  # row: what stands for its content
        self.notices: dict[str, None] = {}

    def add(self, row: Row, outcome: Outcome, *, cached: bool = False) -> None:
        """Record a row. What the folder and the store already hold is left as it is."""
        state = {"status": "ok", "reason": None, "cached": cached}
        if isinstance(outcome, StageError):
            self.results[row.id] = digest([outcome.status, outcome.reason])
            state |= {"status": outcome.status, "reason": outcome.reason}
            self.records[row.id] = [self._keep(row, row.id, row.name, row.columns | state, {}, {})]
            return
        self.results[row.id] = outcome
        found: Scored | Findings = self._schedule.cache.load(outcome)
        self.notices |= dict.fromkeys(found.notices)
        if isinstance(found, Scored):
            assert isinstance(row.job, Job)
            columns = row.columns | state | {"network": self._layout(row.job.needs["network"])}
            self.records[row.id] = [
                self._keep(row, row.id, row.name, columns, found.scores, found.tables)
            ]
        else:
            self._folder.write_tables(row.id, found.tables)
            self.records[row.id] = [self._keep_case(row, dict(case), state) for case in found.rows]

    def _keep_case(self, row: Row, case: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
        settings = ("sensor_count", "variance_ratio", "seed", "ranked")
        scores = {k: v for k, v in case.items() if isinstance(v, Real) and k not in settings}
        columns = row.columns | state | {k: v for k, v in case.items() if k not in scores}
        identity = digest([row.id, case["case"], case["estimator"]])[:12]
        name = f"{case['estimator']}, {row.name}, {case['case']}"
        return self._keep(row, identity, name, columns, scores, {})

    def _keep(
        self,
        row: Row,
        identity: str,
        name: str,
        columns: dict[str, Any],
        scores: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
    ) -> dict[str, Any]:
        result, path = self.results[row.id], self._folder.row(identity)
        self._write(row, path, tables)
        settings = {key: value for key, value in columns.items() if key not in _NO_SETTINGS}
        settings = dict(flatten(row.config)) | settings
        # As parameters, these would crowd the compare view, which starts with those that differ.
        classes = {key: settings.pop(key) for key in list(settings) if _is_repeat(key)}
        state = {key: columns[key] for key in _STATE if columns[key] is not None}
        origin = dict(flatten({"input": row.inputs, "version": package_versions()}))
        run = self._tracker.logged(identity, result) or self._tracker.log_row(
            identity,
            result,
            name,
            failed=columns["status"] == "failed",
            params=settings,
            metrics={key: float(value) for key, value in scores.items()},
            tags=state | classes | origin,
            folder=path,
        )
        return columns | dict(scores) | {"run_id": run or None, "row": identity}

    def _write(self, row: Row, path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
        origin = {
            "result": self.results[row.id],
            "inputs": row.inputs,
            "versions": package_versions(),
        }
        stamp, text = path / "origin.json", json.dumps(origin)
        files = [stamp, *(path / f"{table}.csv" for table in tables)]
        sketched = bool(tables) and row in self._illustrated
        files += [path / "figures.png"] * sketched
        if all(file.exists() for file in files) and stamp.read_bytes() == text.encode():
            return
        self._folder.clear(path)
        write_text(path / "config.yaml", yaml.safe_dump(row.config, sort_keys=False))
        for table, frame in tables.items():
            write_csv(frame, path / f"{table}.csv")
        if sketched:
            cell.sketch(row.columns["estimator"], tables["errors"], tables["forecast"], path)
        write_text(stamp, text)  # last, so that it vouches for the rest

    def _layout(self, network: Job) -> str:
        """Store a feeder's map once, and return its name."""
        name, result = network.key[-12:], self._schedule.outcomes[network.key]
        if name not in self._mapped:
            self._mapped.add(name)
            assert isinstance(result, str)
            self._folder.write_tables(name, {"layout": layout(self._schedule.cache.load(result))})
        return name


def _is_repeat(key: str) -> bool:
    named = key.startswith(("estimator.", "placement.")) and key.endswith("._target_")
    return named or key == "estimators"


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted keys of nested settings, with their values."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

"""MLflow: a parent run for a study, and a child run for each row. No other module talks to it."""

import math
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from platformdirs import user_data_path

from feederbench.errors import InputError
from feederbench.files import atomic
from feederbench.tasks.interrupts import uninterrupted

FORMAT = "1"
_STUDY, _ROW, _RESULT = "feederbench.study", "feederbench.row", "feederbench.result"
_SQLITE = "sqlite:///"
_LONGEST = 5000  # characters in a value


class Store:
    """Where runs go: the given address, else `MLFLOW_TRACKING_URI`, else the user's own file."""

    def __init__(self, uri: str | None) -> None:
        default = user_data_path("feederbench", appauthor=False) / "mlflow.db"
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or str(default)
        self.file: Path | None = None
        if uri.startswith(_SQLITE) or ("://" not in uri and uri.endswith((".db", ".sqlite"))):
            self.file = Path(uri.removeprefix(_SQLITE).partition("?")[0]).expanduser().absolute()
            uri = _SQLITE + self.file.as_posix()
        self.uri, self.shown = uri, re.sub(r"//[^/@]*@", "//", uri)  # without a password
        if not re.match(r"https?://|databricks|(sqlite|postgresql|mysql|mssql)\b.*://", uri):
            raise InputError(
                f"tracking.uri cannot be '{self.shown}'. Give a database, as in "
                "sqlite:///runs.db, or a server, as in http://127.0.0.1:5000."
            )
        self.artifacts = (self.file.parent / "mlartifacts").as_uri() if self.file else None

    def page(self, experiment: str | None) -> str:
        """Return the UI's page of an experiment's runs, by default those of the latest one."""
        try:
            client = MlflowClient(self.uri)
            if experiment:
                found = [client.get_experiment_by_name(experiment)]
            else:
                found = [*client.search_experiments(max_results=1, order_by=["creation_time DESC"])]
        except Exception as error:
            raise InputError(f"Cannot open the store {self.shown}: {self.cause(error)}") from None
        if not found or not found[0]:
            return ""
        return f"#/experiments/{found[0].experiment_id}/runs?workflowType=machine_learning"

    def cause(self, error: Exception) -> str:
        """Return the gist of one of MLflow's errors."""
        text = str(error).replace(self.uri, self.shown).strip()
        return (text.splitlines() or [type(error).__name__])[0][:300]

    def writing(self) -> AbstractContextManager[object]:
        """Take turns with other studies on a SQLite file."""
        if self.file is None:
            return nullcontext()
        self.file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(f"{self.file}.lock")

    def create(self) -> None:
        """Make a missing SQLite file aside, because a migration that is cut short ruins it."""
        with self.writing():
            if self.file is None or (self.file.exists() and self.file.stat().st_size):
                return
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                fresh = Path(folder, "mlflow.db")
                SqlAlchemyStore(_SQLITE + fresh.as_posix(), self.artifacts).engine.dispose()
                with atomic(self.file) as scratch:
                    shutil.copyfile(fresh, scratch)


class Tracker:
    """Brings one study's runs up to date, whatever an earlier attempt left in the store.

    A store that fails never stops a study: `problem` says why, and later calls do nothing.
    """

    def __init__(self, store: Store, study: str) -> None:
        self._store, self._study = store, study
        self._runs: dict[str, tuple[str, str | None, str]] = {}  # row: id, result, status
        self.problem: str | None = None
        self.parent = self.experiment = ""

    def open(self, experiment: str, name: str) -> None:
        """Find what is logged already, and start or resume the parent run."""
        store = self._store
        with self._guard():
            store.create()
            self._client = MlflowClient(store.uri)
            with store.writing():
                self.experiment = self._experiment(experiment)
                self._runs = dict(self._existing())
                self.parent = self._runs.pop("", ("",))[0] or self._create(name, {_ROW: ""})
                self._client.update_run(self.parent, "RUNNING")

    def log_row(
        self,
        row: str,
        result: str,
        name: str,
        *,
        failed: bool,
        params: Mapping[str, Any],
        metrics: Mapping[str, float],
        tags: Mapping[str, Any],
        folder: Path,
    ) -> str:
        """Return the id of a row's run, first logging it unless it holds this `result` already."""
        if self.problem:
            return self.logged(row, result)
        with self._guard(), self._store.writing():
            run, held, status = self._runs.get(row, ("", None, ""))
            if run and held != result:  # an input or the code has changed, or a failure is mended
                self._client.set_terminated(run, "KILLED" if status == "RUNNING" else status)
                self._client.delete_run(run)
                run = ""
            if not run:
                run = self._create(
                    name, {_ROW: row, _RESULT: result, "mlflow.parentRunId": self.parent}
                )
                self._runs[row] = run, result, "RUNNING"
            if not self.logged(row, result):
                status = "FAILED" if failed else "FINISHED"
                self._fill(run, params, metrics, tags)
                self._client.log_artifacts(run, str(folder))
                self._client.set_terminated(run, status)
                self._runs[row] = run, result, status
        return self.logged(row, result)

    def logged(self, row: str, result: str) -> str:
        """Return the id of the run that holds all of this result, or else nothing."""
        run, held, status = self._runs.get(row, ("", None, ""))
        return run if held == result and status in ("FINISHED", "FAILED") else ""

    def log_study(
        self,
        params: Mapping[str, Any],
        metrics: Mapping[str, float],
        tags: Mapping[str, Any],
        paths: list[Path],
    ) -> None:
        """Add to the parent run. MLflow never changes a parameter, so a grown sweep is a tag."""
        if self.problem:
            return
        with self._guard(), self._store.writing():
            before = self._client.get_run(self.parent).data.params
            self._fill(
                self.parent, {k: v for k, v in params.items() if k not in before}, metrics, tags
            )
            for path in paths:
                if path.is_dir():
                    self._client.log_artifacts(self.parent, str(path), path.name)
                else:
                    self._client.log_artifact(self.parent, str(path))

    def close(self, status: str) -> None:
        """End the parent run, and any child that was cut short."""
        if self.parent and not self.problem:
            with self._guard(), self._store.writing():
                for _, (run, _, state) in self._existing():
                    if state == "RUNNING":
                        self._client.set_terminated(run, status if run == self.parent else "KILLED")

    def _experiment(self, name: str) -> str:
        found = self._client.get_experiment_by_name(name)
        if found is not None and found.lifecycle_stage == "deleted":  # it still holds its name
            return self._experiment(f"{name}+")
        if found is not None:
            return str(found.experiment_id)
        kind = {"mlflow.experimentKind": "custom_model_development"}  # the UI opens on the runs
        try:
            return str(self._client.create_experiment(name, self._store.artifacts, kind))
        except Exception:
            if found := self._client.get_experiment_by_name(name):  # another study was quicker
                return str(found.experiment_id)
            raise

    def _existing(self) -> Iterator[tuple[str, tuple[str, str | None, str]]]:
        query, token = f"tags.`{_STUDY}` = '{self._study}'", None
        while True:
            page = self._client.search_runs(
                [self.experiment], query, max_results=200, page_token=token
            )
            for run in page:
                tags = run.data.tags
                yield tags.get(_ROW, ""), (run.info.run_id, tags.get(_RESULT), run.info.status)
            if not (token := page.token):
                return

    def _create(self, name: str, tags: Mapping[str, str]) -> str:
        tags = {_STUDY: self._study, "feederbench.format": FORMAT, **tags}
        return str(self._client.create_run(self.experiment, None, tags, name[:250]).info.run_id)

    def _fill(
        self,
        run: str,
        params: Mapping[str, Any],
        metrics: Mapping[str, float],
        tags: Mapping[str, Any],
    ) -> None:
        now = int(1000 * time.time())
        self._client.log_batch(
            run,
            [Metric(_name(k), v, now, 0) for k, v in metrics.items() if math.isfinite(v)],
            [Param(_name(k), _text(v)) for k, v in params.items()],
            [RunTag(_name(k), _text(v)) for k, v in tags.items()],
        )

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            except Exception as error:
                self.problem = self._store.cause(error)


def _name(key: str) -> str:
    return re.sub(r"[^\w. -]|^\.", "_", key)[:250]


def _text(value: Any) -> str:
    return ("null" if value is None else str(value))[:_LONGEST]

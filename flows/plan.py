"""Turn a study's cells into jobs. Cells that need the same work share one job."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from feederbench import datasets
from feederbench.conf.grid import Part, Study
from feederbench.conf.methods import build
from feederbench.conf.run import Cell, Loads
from feederbench.conf.schema import Feeder, Method
from feederbench.errors import DataUnavailableError, FeederbenchError
from feederbench.files import sha256
from feederbench.network import Network
from feederbench.network.feeders import DOWNLOADED, flatten
from feederbench.tables import TableOptions
from feederbench.tasks.estimation import estimation
from feederbench.tasks.feeder import feeder
from feederbench.tasks.forecast import forecast
from feederbench.tasks.job import Job, StageError, digest
from feederbench.tasks.loads import households, loads
from feederbench.tasks.modeling import modeling
from feederbench.tasks.placement import placement
from feederbench.tasks.procedure import procedure
from feederbench.tasks.truth import truth

_COLUMNS = {"sensors.count": "sensor_count", "sensors.placement": "placement"}
# These look at no load, so cells that differ only in their loads can share their answer.
_BLIND = ("feederbench.sensors.SpreadPlacement", "feederbench.sensors.RandomPlacement")


@dataclass(eq=False)
class Row:
    """One cell and estimator, or a procedure, which gives any number of rows."""

    id: str  # stands for its settings, and for neither the files' content nor the code
    name: str
    columns: dict[str, Any]  # of results.csv
    config: dict[str, Any]
    job: Job | StageError  # or why it cannot even start
    inputs: dict[str, str] = field(default_factory=dict)  # SHA-256 of what it reads
    timed: bool = False


def column(key: str) -> str:
    """Return the column of results.csv that holds a swept key."""
    return _COLUMNS.get(key, key)


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def plan(study: Study) -> list[Row]:
    """Return a study's rows. If none of them can start, raise the reason."""
    planner = _Planner(may_skip=bool(study.design.studies))
    rows = {row.id: row for part in study.parts for row in planner.rows(part)}
    if not any(isinstance(row.job, Job) for row in rows.values()):
        raise planner.errors[0]
    return list(rows.values())


class _Planner:
    def __init__(self, *, may_skip: bool) -> None:
        self.errors: list[FeederbenchError] = []
        self._may_skip = may_skip
        self._jobs: dict[str, Job] = {}
        self._options: dict[str, dict[str, Any]] = {}
        self._answers: dict[str, Any] = {}

    def rows(self, part: Part) -> Iterator[Row]:
        for swept, cell in part.cells:
            yield from self._cell_rows(part, swept, cell)
        for name, method in part.design.procedures.items():
            yield self._procedure_row(part, name, method)

    def _cell_rows(self, part: Part, swept: Mapping[str, Any], cell: Cell) -> Iterator[Row]:
        if cell.feeder.path:
            cell = replace(cell, feeder=replace(cell.feeder, name=cell.feeder.path.stem))
        if cell.loads.path and "loads" in swept:
            swept = {**swept, "loads": "file"}
        sensors, inputs = cell.sensors, {}
        try:
            inputs = {"feeder": self._once(_feeder_hash, cell.feeder)}
            inputs["loads"] = self._once(_loads_hash, cell.loads, cell.tables)
            shared = self._shared(cell, inputs)
        except FeederbenchError as error:
            shared = None
            refusal = self._refusal(error)
        config = _plain(cell)
        del config["estimators"], config["estimator"]
        options = {key: value for key, value in swept.items() if key.startswith("estimator")}
        settings = [part.name, _without_defaults(config)]
        columns: dict[str, Any] = {column(key): _shown(value) for key, value in swept.items()} | {
            "study": part.name,
            "cell": digest([settings, options])[:12],
            "feeder": cell.feeder.name,
            "sensor_count": sensors.count if sensors.buses is None else len({*sensors.buses}),
            "placement": sensors.placement if sensors.buses is None else "given",
            "variance_ratio": cell.variance_ratio,
            "seed": cell.seed,
        }
        said = [
            f"{k}={_shown(v)}" for k, v in swept.items() if k not in ("feeder", "sensors.count")
        ]
        where = [cell.feeder.name, counted(columns["sensor_count"], "sensor"), *said]
        for name, method in cell.estimator.items():
            # A sweep of one estimator's options repeats the other estimators' rows.
            identity = digest([settings, name, method])
            if self._options.setdefault(identity, options) != options:
                identity = digest([identity, options])
            yield Row(
                identity[:12],
                ", ".join([name, *where]),
                columns | {"estimator": name},
                config | {"estimators": [name], "estimator": {name: method}},
                refusal if shared is None else Job(estimation, method=method, **shared),
                inputs,
            )

    def _shared(self, cell: Cell, inputs: Mapping[str, str]) -> dict[str, Any]:
        """Return the arguments of `estimation` that all of a cell's estimators share."""
        job, sensors, faults, seed = self._job, cell.sensors, cell.faults, cell.seed
        model = replace(cell.feeder, controls="active", primary_only=False)
        network = job(
            feeder,
            settings=model,
            content={"settings": [inputs["feeder"], replace(model, path=None)]},
        )
        series = job(
            loads,
            network=network,
            settings=cell.loads,
            tables=cell.tables,
            steps=cell.calibration_steps + cell.steps,
            seed=seed,
            content={
                "settings": [inputs["loads"], replace(cell.loads, path=None, name="synthetic")]
            },
        )
        forecasted = job(forecast, loads=series, method=cell.forecast)
        scenario = {
            "network": network,
            "forecasted": forecasted,
            "ratio": cell.variance_ratio,
            "controls": cell.feeder.controls,
            "source_std": cell.source_std,
        }
        priors = job(modeling, **scenario)
        sensing = {
            "kind": sensors.kind,
            "noise": sensors.noise,
            "primary_only": cell.feeder.primary_only,
        }
        if sensors.buses is None:
            rule = cell.placement[sensors.placement]
            buses: Job | tuple[str, ...] = job(
                placement,
                network=network,
                priors=() if rule["_target_"] in _BLIND else priors,
                method=rule,
                count=sensors.count,
                seed=seed if sensors.seed is None else sensors.seed,
                **sensing,
            )
        else:
            loaded: Network = self._once(Feeder.load, model)
            buses = tuple(loaded.buses.names[loaded.bus(name)] for name in sensors.buses)
        return {
            "network": network,
            "forecasted": forecasted,
            "priors": priors,
            "solved": job(truth, impedance=faults.impedance, tap=faults.tap, seed=seed, **scenario),
            "buses": buses,
            "faults": faults,
            "calibration_steps": cell.calibration_steps,
            "seed": seed,
            **sensing,
        }

    def _procedure_row(self, part: Part, name: str, method: Method) -> Row:
        kind, inputs = build(method, name), {}
        job: Job | StageError
        try:
            inputs = {each: _folder_hash(folder) for each, folder in kind.inputs().items()}
            job = Job(procedure, method=method, content=inputs)
        except FeederbenchError as error:
            job = self._refusal(error)
        columns = {"study": part.name, "procedure": name, "estimator": name}
        config = {"procedures": {name: method}}
        return Row(digest([part.name, config])[:12], name, columns, config, job, inputs, kind.timed)

    def _job(self, stage: Callable[..., Any], **arguments: Any) -> Job:
        job = Job(stage, **arguments)
        return self._jobs.setdefault(job.key, job)

    def _once(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """Ask about files once, and remember a refusal as well as an answer."""
        key = repr((question.__name__, arguments))
        if key not in self._answers:
            try:
                self._answers[key] = question(*arguments)
            except FeederbenchError as error:
                self._answers[key] = error
        if isinstance(self._answers[key], FeederbenchError):
            raise self._answers[key]
        return self._answers[key]

    def _refusal(self, error: FeederbenchError) -> StageError:
        self.errors.append(error)
        skip = self._may_skip and isinstance(error, DataUnavailableError)
        return StageError(str(error), "skipped" if skip else "failed")


def _feeder_hash(settings: Feeder) -> str:
    if settings.path:
        return flatten(settings.path).digest
    if settings.name in DOWNLOADED:
        return _dataset_hash(settings.name)
    return Feeder(name=settings.name, buses=settings.buses).load().digest


def _loads_hash(settings: Loads, tables: TableOptions) -> str:
    if settings.path:
        households(settings, tables)  # a table that cannot be read is refused at once
        return sha256(settings.path)
    return _dataset_hash(settings.name) if settings.name == "citylearn" else settings.name


def _dataset_hash(name: str) -> str:
    datasets.fetch(name)
    return digest(dict(datasets.catalogue()[name].files))


def _folder_hash(folder: Path) -> str:
    files = filter(Path.is_file, folder.rglob("*"))
    return digest({file.relative_to(folder).as_posix(): sha256(file) for file in files})


def _without_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Leave out what is at its default, so that a key added in a later release changes no id."""
    blank = Cell(forecast={}, estimators=(), estimator={}, placement={})

    def changed(tree: dict[str, Any], default: dict[str, Any]) -> dict[str, Any]:
        return {
            key: changed(value, default[key])
            if default.get(key) and isinstance(value, dict)
            else value
            for key, value in tree.items()
            if key not in default or value != default[key]
        }

    return changed(config, _plain(blank))


def _plain(cell: Cell) -> dict[str, Any]:
    return dict(json.loads(json.dumps(asdict(cell), default=str)))


def _shown(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return json.dumps(value) if isinstance(value, dict) else value

"""`feederbench run`: a study from its command line to its report."""

import os
import re
import signal
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from feederbench.flows.environment import exit_after, prepare

prepare()  # before the libraries below read their settings

import pandas as pd
import yaml

from feederbench.conf.grid import Study, expand
from feederbench.errors import FeederbenchError
from feederbench.files import write_text
from feederbench.flows.plan import Row, column, plan
from feederbench.flows.record import Recorder, package_versions
from feederbench.flows.runners import prefect_api, task_runner
from feederbench.flows.sweep import Dispatcher, Outcome, Schedule, sweep
from feederbench.flows.terminal import Progress, say, show_plan, show_results
from feederbench.report import build_report
from feederbench.report.folder import StudyFolder
from feederbench.report.leaderboard import leaderboard
from feederbench.tasks.cache import Cache
from feederbench.tasks.code import code_digest
from feederbench.tasks.job import Job, digest
from feederbench.tasks.tracking import Store, Tracker

_MOST_WORKERS = 8  # by default; each holds its own copy of the libraries


def main(arguments: list[str]) -> int:
    """Run a study. The exit code is 1 if a row failed or could not be logged."""
    if reply := os.environ.pop("FEEDERBENCH_REPLY", None):  # started by `run_study`
        exit_after(lambda: os.read(0, 1))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a batch scheduler ends a job
    study = expand(arguments)
    store, rows = Store(study.launch.tracking.uri), plan(study)
    name = _name(study, rows)
    folder = StudyFolder(study.launch.out or Path("results", re.sub(r"[^\w.-]+", "_", name)))
    if study.launch.dry_run:
        show_plan(rows, _schedule(rows))
        return 0
    identities = [row.id for row in rows]
    with folder.claim(name, identities, overwrite=study.launch.overwrite, waiting=say):
        try:
            results, tracker = _run(study, rows, folder, store)
        except OSError as error:
            raise FeederbenchError(
                f"{error.filename or folder.path}: {error.strerror or error}. Finished results "
                "are kept, and the same command goes on from them."
            ) from None
    if reply:
        write_text(Path(reply), str(folder.path.absolute()))
    show_results(results, folder, store, tracker, named=study.launch.tracking.uri is not None)
    return int(tracker.problem is not None or (results.status == "failed").any())


def _run(
    study: Study, rows: list[Row], folder: StudyFolder, store: Store
) -> tuple[pd.DataFrame, Tracker]:
    launch, schedule, name = study.launch, _schedule(rows), folder.about["name"]
    with ExitStack() as stack:
        if schedule.todo:
            workers = launch.workers or min(_cores(), _MOST_WORKERS)
            runner, width = task_runner(launch.runner, workers)
            stack.enter_context(prefect_api(schedule.cache.folder))
        progress = stack.enter_context(Progress(name, rows, schedule))
        tracker = Tracker(store, folder.about["id"])
        stack.push(lambda kind, *_: tracker.close(_ending(kind)) if kind else None)
        tracker.open(launch.tracking.experiment or name, name)
        recorder = Recorder(folder, tracker, schedule, set(rows[: launch.tracking.figures]))
        pending: dict[str, list[Row]] = defaultdict(list)
        for row in rows:
            if not isinstance(row.job, Job):
                recorder.add(row, row.job)
            elif row.job.key in schedule.todo:
                pending[row.job.key].append(row)

        def done(job: Job, outcome: Outcome) -> None:
            for row in pending.pop(job.key, ()):
                recorder.add(row, outcome)
            progress.advance(job)

        if schedule.todo:
            alone = {row.job.key for row in rows if row.timed and isinstance(row.job, Job)}
            # Twice as many as run at once, so that no worker waits while a row is being logged.
            sweep(
                name,
                runner,
                Dispatcher(
                    schedule, slots=2 * width + 1, alone=alone, folders=study.folders, done=done
                ),
            )
        for row in rows:
            if isinstance(row.job, Job) and row.id not in recorder.records:
                recorder.add(row, schedule.outcomes[row.job.key], cached=True)
        progress.note("Writing the report")
        results = _conclude(study, rows, folder, recorder, tracker)
    return results, tracker


def _conclude(
    study: Study, rows: list[Row], folder: StudyFolder, recorder: Recorder, tracker: Tracker
) -> pd.DataFrame:
    """Write the results and the report, and close the parent run."""
    parts = [
        {
            "name": part.name,
            "title": part.design.title,
            "description": part.design.description,
            "swept": [column(key) for key in part.swept],
            "figures": list(part.design.figures),
            "procedures": {
                row.id: row.config["procedures"][row.name]["_target_"]
                for row in rows
                if row.columns["study"] == part.name and "procedure" in row.columns
            },
        }
        for part in study.parts
    ]
    about: dict[str, Any] = {
        "title": study.design.title,
        "description": study.design.description,
        "command": study.command,
        "parts": parts,
        "notices": list(recorder.notices),
        "versions": package_versions(),
    }
    results = folder.write_results([r for row in rows for r in recorder.records[row.id]], about)
    config = {part.name: part.config for part in study.parts}
    write_text(folder.path / "config.yaml", yaml.safe_dump(config, sort_keys=False))
    build_report(
        folder, unless=digest([recorder.results, parts, code_digest("feederbench.report")])
    )

    counts = {f"rows_{s}": int((results.status == s).sum()) for s in ("ok", "failed", "skipped")}
    board = leaderboard(results)
    best = {f"rmse {' '.join(map(str, key[1:]))}": value for key, value in board.rmse.items()}
    tracker.log_study(
        {"study": folder.about["name"]},
        counts | (best if len(study.parts) == 1 else {}),
        {"command": study.command, "mlflow.note.content": study.design.description}
        | {f"version.{package}": version for package, version in about["versions"].items()},
        folder.summaries(),
    )
    tracker.close("FAILED" if counts["rows_failed"] else "FINISHED")
    return results


def _schedule(rows: list[Row]) -> Schedule:
    jobs = [row.job for row in rows if isinstance(row.job, Job)]
    networks = [job.needs["network"] for job in jobs if "network" in job.needs]  # for the maps
    return Schedule([*networks, *jobs], Cache())


def _name(study: Study, rows: list[Row]) -> str:
    """Name a study after its experiment, and tell it from others if any key was changed."""
    experiment = study.launch.experiment
    if experiment and not study.is_changed:
        return experiment
    stem = experiment or str(rows[0].columns.get("feeder", "study"))
    return f"{stem}-{digest(sorted(row.id for row in rows))[:6]}"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _ending(error: type[BaseException]) -> str:
    return "FAILED" if issubclass(error, FeederbenchError | OSError) else "KILLED"

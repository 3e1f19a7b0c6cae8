"""What a study shows in the terminal."""

import shlex
import time
from collections import Counter
from collections.abc import Sequence
from typing import Self

import pandas as pd
from rich import progress
from rich.console import Console

from feederbench.flows.plan import Row, counted
from feederbench.flows.sweep import Schedule
from feederbench.report.folder import StudyFolder
from feederbench.report.leaderboard import readable
from feederbench.tasks.job import Job
from feederbench.tasks.tracking import Store, Tracker

_console = Console(markup=False, emoji=False, highlight=False)
_SECONDS_BETWEEN_LINES = 10
_MOST_LINES = 40


def say(text: str) -> None:
    """Print a line as it is."""
    _console.print(text, soft_wrap=True)


class Progress:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, name: str, rows: Sequence[Row], schedule: Schedule) -> None:
        self._total, self._done, self._shown = len(schedule.todo), 0, 0.0
        say(f"Study {name}: {_counts(rows, schedule)}")
        self._bar = progress.Progress(
            progress.TextColumn("{task.description:<20}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=_console,
            transient=True,
            refresh_per_second=2,
        )
        self._task = self._bar.add_task("Starting", total=self._total)

    def __enter__(self) -> Self:
        if _console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if _console.is_terminal:
            self._bar.stop()

    def advance(self, job: Job) -> None:
        """Count a job that has ended."""
        self._done += 1
        self._bar.update(self._task, completed=self._done, description=job.stage.__name__)
        due = time.monotonic() > self._shown + _SECONDS_BETWEEN_LINES or self._done == self._total
        if due and not _console.is_terminal:
            self._shown = time.monotonic()
            say(f"{self._done} of {self._total} tasks done")

    def note(self, text: str) -> None:
        """Say what is going on."""
        self._bar.update(self._task, description=text)


def show_plan(rows: Sequence[Row], schedule: Schedule) -> None:
    """List the rows, and which of them are cached."""
    for row in rows:
        if isinstance(row.job, Job):
            say(f"{'to do' if row.job.key in schedule.todo else 'cached':<8}{row.name}")
        else:
            say(f"{row.job.status:<8}{row.name}: {row.job.reason.splitlines()[0]}")
    stages = Counter(job.stage.__name__ for job in schedule.todo.values())
    say(f"\n{_counts(rows, schedule)}")
    say(f"Tasks to run: {', '.join(f'{n} {stage}' for stage, n in stages.items()) or 'none'}.")
    say(f"The cache holds {schedule.cache.size() / 1e6:,.0f} MB in {schedule.cache.folder}")


def show_results(
    results: pd.DataFrame, folder: StudyFolder, store: Store, tracker: Tracker, *, named: bool
) -> None:
    """Print the leaderboard, what went wrong, and where to look next."""
    board = readable(results).drop(columns=["RMSE over seeds", "Set-up", "Rows"])
    for study, lines in board.groupby("Study", sort=False) if len(board) <= _MOST_LINES else ():
        title = f"\n{study}\n" if board.Study.nunique() > 1 else "\n"
        say(title + _table(lines.drop(columns="Study")))
    say("")
    notices = folder.about["notices"]
    for notice in notices[:5]:
        say(f"Note: {notice}")
    trouble = results[results.status != "ok"].groupby(["status", "reason"], sort=False).estimator
    for (status, reason), names in list(trouble)[:10]:
        say(f"{len(names)} {status} ({', '.join(names.unique())}): {reason}")
    if len(notices) > 5 or len(trouble) > 10:
        say("The report lists more.")
    say(f"Results: {folder.path / 'results.csv'}\nReport:  {folder.path / 'report.html'}")
    if tracker.problem:
        say(
            f"MLflow at {store.shown} failed: {tracker.problem}\n"
            "No result is lost. Run the same command again to log the rest."
        )
    else:
        option = [f"tracking.uri={store.shown}"] * named
        say(f"MLflow:  {shlex.join(['feederbench', 'ui', *option])}")


def _counts(rows: Sequence[Row], schedule: Schedule) -> str:
    cells = {row.columns.get("cell", row.id) for row in rows}
    cached = sum(isinstance(row.job, Job) and row.job.key not in schedule.todo for row in rows)
    return f"{counted(len(cells), 'cell')}, {counted(len(rows), 'row')}, {cached} of them cached."


def _table(frame: pd.DataFrame) -> str:
    lines = [list(frame.columns), *frame.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

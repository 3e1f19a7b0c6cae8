"""The Prefect flow: submit each job when its inputs are ready, and hand on what it gives."""

import multiprocessing
import queue
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from heapq import heappop, heappush
from pathlib import Path
from typing import Any, TypeAlias

from prefect import Flow
from prefect.context import FlowRunContext

from feederbench.errors import FeederbenchError
from feederbench.tasks.cache import Cache
from feederbench.tasks.interrupts import uninterrupted
from feederbench.tasks.job import Job, Order, StageError, task_for

Outcome: TypeAlias = str | StageError  # a result's name in the cache, or why there is none

_DIED = "Its worker died: it may have run out of memory, or crashed in a compiled library."


class Schedule:
    """The jobs that some wanted results still need, each after those that it needs."""

    def __init__(self, wanted: Iterable[Job], cache: Cache) -> None:
        self.cache = cache
        self.outcomes: dict[str, Outcome] = {}
        self.todo: dict[str, Job] = {}
        for job in wanted:
            self._visit(job)

    def _visit(self, job: Job) -> None:
        if job.key in self.outcomes or job.key in self.todo:
            return
        if result := self.cache.find(job.key):
            self.outcomes[job.key] = result
            return
        for needed in job.needs.values():
            self._visit(needed)
        self.todo[job.key] = job


class Dispatcher:
    """Feeds a schedule to the flow's task runner, a few jobs at a time so that memory stays flat.

    Args:
        alone: Keys of jobs that run last and one at a time, because they measure time.
        done: Called in the flow's thread for each job that ends.
    """

    def __init__(
        self,
        schedule: Schedule,
        *,
        slots: int,
        alone: set[str],
        folders: Sequence[Path],
        done: Callable[[Job, Outcome], None],
    ) -> None:
        self._schedule, self._slots, self._folders, self._done = schedule, slots, folders, done
        self._alone = set(alone)
        self._jobs = list(schedule.todo.values())
        self._running: dict[int, Any] = {}
        self._ended: queue.Queue[int] = queue.Queue()
        self._ready: list[tuple[bool, int]] = []
        self._waiting: dict[str, list[int]] = defaultdict(list)
        for index, job in enumerate(self._jobs):
            for needed in job.needs.values():
                self._waiting[needed.key].append(index)
            self._offer(index)

    def run(self) -> None:
        """Return when every job has an outcome."""
        while self._ready or self._running:
            self._submit()
            try:
                index = self._ended.get(timeout=0.5)  # Windows delivers no Ctrl-C without one
            except queue.Empty:
                continue
            if index in self._running:
                self._collect(index)

    def _offer(self, index: int) -> None:
        job, outcomes = self._jobs[index], self._schedule.outcomes
        if all(needed.key in outcomes for needed in job.needs.values()):
            heappush(self._ready, (job.key in self._alone, index))

    def _submit(self) -> None:
        cache, outcomes = self._schedule.cache, self._schedule.outcomes
        while self._ready and len(self._running) < (1 if self._ready[0][0] else self._slots):
            if any(self._jobs[index].key in self._alone for index in self._running):
                return
            index = heappop(self._ready)[1]
            job = self._jobs[index]
            inputs: dict[str, Any] = {name: outcomes[each.key] for name, each in job.needs.items()}
            if failure := next((i for i in inputs.values() if isinstance(i, StageError)), None):
                self._finish(job, failure)
                continue
            if not cache.find(job.key):  # else another study has just computed it
                cache.forget(job.key)
            task = task_for(job.stage.__name__, cache.records)
            with uninterrupted():
                future: Any = task.submit(Order(job, inputs, cache, self._folders))
            self._running[index] = future
            future.wrapped_future.add_done_callback(lambda _, index=index: self._ended.put(index))

    def _collect(self, index: int) -> None:
        job, future = self._jobs[index], self._running.pop(index)
        try:
            outcome = future.result()[1]
        except StageError as error:
            if error.status == "fatal":
                raise FeederbenchError(f"{error.reason} Finished results are kept.") from None
            outcome = StageError(error.reason, error.status)  # without its traceback's frames
        except BrokenExecutor:
            self._restart([index, *self._running])
            return
        except Exception as error:
            if type(error).__name__ != "KilledWorker":  # Dask has tried it on several workers
                raise
            outcome = StageError(_DIED)
        self._finish(job, outcome)

    def _restart(self, suspects: list[int]) -> None:
        """A dead process takes its whole pool along. Try each job of that moment again, alone."""
        context = FlowRunContext.get()
        assert context is not None
        context.task_runner.__exit__(None, None, None)
        context.task_runner.__enter__()
        self._running.clear()
        self._ended = queue.Queue()
        for index in suspects:
            job = self._jobs[index]
            if len(suspects) == 1 and job.key in self._alone:
                self._finish(job, StageError(_DIED))
            else:
                self._alone.add(job.key)
                self._offer(index)

    def _finish(self, job: Job, outcome: Outcome) -> None:
        self._schedule.outcomes[job.key] = outcome
        for index in dict.fromkeys(self._waiting.pop(job.key, ())):
            self._offer(index)
        self._done(job, outcome)


def sweep(name: str, runner: Any, dispatcher: Dispatcher) -> None:
    """Run a study's jobs as one flow."""
    _active.append(dispatcher)
    try:
        run_name = name.replace("{", "{{").replace("}", "}}")  # Prefect takes it as a template
        Flow(_dispatch, "feederbench", flow_run_name=run_name, task_runner=runner)()
    finally:
        _active.clear()


# Prefect sends a flow and its parameters along with every task, so the dispatcher is neither.
_active: list[Dispatcher] = []


def _dispatch() -> None:
    try:
        _active[0].run()
    except BaseException:
        for worker in multiprocessing.active_children():  # or the runner would wait for them
            worker.kill()
        raise

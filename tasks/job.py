"""A call of one stage, its cache key, and the Prefect task that makes it."""

import errno
import hashlib
import json
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

from prefect import Task
from threadpoolctl import threadpool_limits

from feederbench.conf.methods import search_in
from feederbench.errors import FeederbenchError, NotApplicableError
from feederbench.files import sha256
from feederbench.tasks.cache import Cache
from feederbench.tasks.code import code_digest, is_library


class Job:
    """A stage and its arguments, some of which are the results of other jobs.

    `content` stands in the key for arguments that name files, so that it is the files' content
    that counts and not their place.
    """

    def __init__(
        self,
        stage: Callable[..., Any],
        *,
        content: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> None:
        self.stage = stage
        self.needs = {name: job for name, job in arguments.items() if isinstance(job, Job)}
        self.options = {name: each for name, each in arguments.items() if name not in self.needs}
        texts = list(_texts(self.options))
        targets = [stage.__module__, *(text for name, text in texts if name == "_target_")]
        self.code = {target: code_digest(target) for target in targets}
        named = [_file_digest(text) for name, text in texts if name != "_target_"]
        upstream = {name: job.key for name, job in self.needs.items()}
        described = [self.options | dict(content or {}), upstream, self.code, named]
        self.key: str = f"{stage.__name__}-{digest(described)}"


class Order:
    """What a worker is sent: one job, with the names of its inputs in the cache."""

    def __init__(
        self, job: Job, inputs: Mapping[str, str], cache: Cache, folders: Sequence[Path]
    ) -> None:
        self.stage, self.options, self.code, self.key = job.stage, job.options, job.code, job.key
        self.inputs, self.cache, self.folders = inputs, cache, folders


class StageError(FeederbenchError):
    """Why a job has no result. `status` is "failed", "skipped", or "fatal" to stop the study."""

    def __init__(self, reason: str, status: str = "failed") -> None:
        super().__init__(reason, status)
        self.reason, self.status = reason, status


def digest(value: Any) -> str:
    """Return a hash of plain values and dataclasses."""

    def plain(each: Any) -> Any:
        return asdict(each) if is_dataclass(each) and not isinstance(each, type) else str(each)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=plain).encode()).hexdigest()[
        :40
    ]


@cache
def task_for(stage: str, records: Path) -> Task[..., list[str]]:
    """Return the Prefect task of a stage."""
    return Task(
        _execute,
        name=stage,
        cache_key_fn=_key,
        persist_result=True,
        result_storage=records,
        result_serializer="json",
    )


def _key(_: object, parameters: dict[str, Any]) -> str:
    return str(parameters["order"].key)


def _execute(order: Order) -> list[str]:
    search_in(order.folders)
    _use_one_thread()
    try:
        for target, expected in order.code.items():
            if code_digest(target) != expected:
                raise FeederbenchError(
                    f"A worker has other code for {target} than the study started with. Run the "
                    "command again; on a standing cluster, update and restart the workers first."
                )
        inputs = {name: order.cache.load(result) for name, result in order.inputs.items()}
        return [order.key, order.cache.save(order.stage(**inputs, **order.options))]
    except NotApplicableError as error:
        raise StageError(str(error), "skipped") from None
    except FeederbenchError as error:
        raise StageError(str(error)) from None
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StageError(f"{order.cache.folder}: {error.strerror}.", "fatal") from None
        raise StageError(f"{type(error).__name__}: {error} ({_place(error)})") from None


def _place(error: BaseException) -> str:
    """Name the line that raised an error, or the last one before it went into a library."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = ([f for f in frames if not is_library(Path(f.filename))] or frames)[-1]
    return f"{Path(frame.filename).name}, line {frame.lineno}"


@cache
def _use_one_thread() -> None:
    """Cells are the parallel unit. One thread also keeps sums in the same order everywhere."""
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"  # torch loads later
    threadpool_limits(1)


def _texts(value: Any, name: str = "", in_method: bool = False) -> Iterator[tuple[str, str]]:
    """Yield all the text among the options of methods, each with its option's name."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _texts(each, key, in_method or "_target_" in value)
    elif isinstance(value, list):
        for each in value:
            yield from _texts(each, name, in_method)
    elif isinstance(value, str) and in_method:
        yield name, value


@cache
def _file_digest(text: str) -> str | None:
    """Hash the file that a method's option names, such as its trained weights."""
    try:
        return sha256(Path(text).expanduser())
    except (OSError, ValueError, RuntimeError):
        return None

"""Where tasks run: the Prefect API in use, and local processes or a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_LOGGING_TO_API_ENABLED,
    temporary_settings,
)
from prefect.task_runners import ProcessPoolTaskRunner

from feederbench.conf.run import Runner
from feederbench.errors import FeederbenchError
from feederbench.flows.environment import start_worker
from feederbench.flows.server import temporary_server

_CONNECT_SECONDS = 10


@contextmanager
def prefect_api(cache: Path) -> Iterator[None]:
    """Use the standing server that Prefect's settings name, or else start one."""
    with ExitStack() as stack:
        if PREFECT_API_URL.value():
            _check_api("Start it, or unset PREFECT_API_URL to use a temporary one.")
        else:
            address = stack.enter_context(temporary_server(cache))
            os.environ["PREFECT_API_URL"] = address  # for the workers
            settings: dict[Any, Any] = {
                PREFECT_API_URL: address,
                PREFECT_LOGGING_TO_API_ENABLED: False,
            }
            stack.enter_context(temporary_settings(settings))
        stack.callback(_flush_events)
        try:
            yield
        except (FeederbenchError, OSError):
            raise
        except Exception:
            _check_api("Finished results are kept. Run the same command again.")
            raise


def _flush_events() -> None:
    """Left until exit, the last events would be retried for a minute on a server that is gone."""
    EventsWorker.drain_all(timeout=_CONNECT_SECONDS)


def _check_api(remedy: str) -> None:
    client = get_client(sync_client=True)
    if error := client.api_healthcheck():
        raise FeederbenchError(
            f"The Prefect server at {client.api_url} does not answer ({error}). {remedy}"
        ) from None


def task_runner(runner: Runner, workers: int) -> tuple[Any, int]:
    """Return a Prefect task runner, and how many jobs it runs at once."""
    if runner.name == "local":
        # Processes, because OpenDSS and the estimators' steps hold Python's lock.
        standing = bool(PREFECT_API_URL.value())
        relays: list[Any] = [] if standing else [_no_relay]
        return ProcessPoolTaskRunner(workers, relays, initializer=start_worker), workers

    from distributed import Client
    from prefect_dask import DaskTaskRunner

    if runner.address is None:
        cluster = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "memory_limit": None,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "scheduler_kwargs": {"dashboard": False},
        }
        return DaskTaskRunner(cluster_kwargs=cluster), workers
    try:
        with Client(runner.address, timeout=_CONNECT_SECONDS, set_as_default=False) as client:
            threads = sum(client.nthreads().values())
    except (OSError, ValueError):
        raise FeederbenchError(
            f"No Dask scheduler answers at {runner.address}. Start one, or leave out "
            "runner.address for a local cluster."
        ) from None
    if not threads:
        print(f"The scheduler at {runner.address} has no worker yet. The study waits for one.")
    return DaskTaskRunner(address=runner.address), max(threads, workers)


def _no_relay() -> Callable[[str, Any], None]:
    """Drop the workers' events and logs, which a temporary server would not keep."""
    return lambda kind, message: None

"""Settings that Prefect, MLflow and Dask read when they are imported, and processes' lifetimes."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable

_DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "PREFECT_LOGGING_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "DASK_LOGGING__DISTRIBUTED": "critical",
    # Give up on a silent tracking server in seconds; the next run logs what is missing.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_TELEMETRY = ("PREFECT_SERVER_ANALYTICS_ENABLED", "MLFLOW_DISABLE_TELEMETRY")


def prepare() -> None:
    """Switch off telemetry and the libraries' logs, unless the user has set them."""
    if not any(name in os.environ for name in _TELEMETRY):
        os.environ.setdefault("DO_NOT_TRACK", "true")
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    if bypassed != "*":  # a company's proxy cannot reach our servers on loopback
        os.environ["no_proxy"] = ",".join(filter(None, [bypassed, "127.0.0.1"]))
    os.environ["PREFECT_SERVER_ALLOW_EPHEMERAL_MODE"] = "false"  # see server.py
    if not sys.warnoptions:
        os.environ["PYTHONWARNINGS"] = "ignore"
        warnings.simplefilter("ignore")


def exit_after(wait: Callable[[], object]) -> None:
    """End this process as soon as `wait` returns."""

    def watch() -> None:
        wait()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def start_worker() -> None:
    """Leave Ctrl-C to a worker's parent, and end with it however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        exit_after(parent.join)

    from prefect.context import SyncClientContext

    SyncClientContext().__enter__()  # or each task would spend 0.1 s on building two clients

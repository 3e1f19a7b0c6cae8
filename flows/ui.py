"""`feederbench ui`: the MLflow UI on the store in use, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from dataclasses import dataclass, field

from feederbench.flows.environment import prepare

prepare()  # before MLflow reads its settings

from feederbench.conf.overrides import parse
from feederbench.conf.run import Tracking
from feederbench.conf.schema import require
from feederbench.conf.typed import convert
from feederbench.errors import FeederbenchError, InputError
from feederbench.tasks.tracking import Store

_HOST, _USUAL_PORT = "127.0.0.1", 5000


@dataclass(frozen=True, kw_only=True)
class Ui:
    """The keys of the command."""

    tracking: Tracking = field(default_factory=Tracking)
    port: int | None = None
    browser: bool = True

    def __post_init__(self) -> None:
        require(self.port is None or 0 < self.port < 2**16, "port", self.port, "from 1 to 65535")


def main(arguments: list[str]) -> int:
    """Serve the UI until Ctrl-C."""
    given = {key: each[0] for key, each in parse(arguments, Ui, sweeps=False).values.items()}
    nested = {key.partition(".")[2]: given.pop(key) for key in list(given) if "." in key}
    settings: Ui = convert({"tracking": nested} | given, Ui)
    store = Store(settings.tracking.uri)
    if store.uri.startswith(("http", "databricks")):
        _show(store.shown, settings)
        return 0
    if store.file and not store.file.exists():
        raise InputError(f"There is no store at {store.file}. Run a study, or set tracking.uri.")
    port, page = _free_port(settings.port), store.page(settings.tracking.experiment)
    command = [sys.executable, "-m", "mlflow", "server", "--host", _HOST, "--port", str(port)]
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": store.uri,  # so that no password is on a command line
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            [*command, "--workers", "1", "--no-serve-artifacts"],
            env=environment,
            stdout=log,
            stderr=log,
        )
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.2)
            if server.poll() is None:
                _show(f"http://{_HOST}:{port}/{page}", settings, " (Ctrl-C stops it)")
            server.wait()
        except KeyboardInterrupt:
            server.terminate()
            server.wait()
            return 0
        log.seek(0)
        raise FeederbenchError(f"The MLflow server ended: {log.read().strip()[-400:]}")


def _show(address: str, settings: Ui, hint: str = "") -> None:
    print(f"The MLflow UI is at {address}{hint}", flush=True)
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    if settings.browser and has_screen:
        webbrowser.open(address)


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else [_USUAL_PORT, 0]:
        try:
            with socket.create_server((_HOST, port)) as trial:
                return int(trial.getsockname()[1])
        except OSError:
            continue
    raise InputError(f"Port {wanted} is not free. Choose another with port=...")


def _answers(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex((_HOST, port)) == 0

"""A Prefect server for one study, on loopback.

Prefect's own temporary server outlives a parent that is killed, and shares one database between
studies. This one keeps its own, and ends when the pipe from its parent closes.
"""

import asyncio
import gc
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib import metadata
from pathlib import Path

from feederbench.errors import FeederbenchError
from feederbench.files import atomic
from feederbench.flows.environment import exit_after

# Nobody browses this server, so it need not keep events or logs.
_SETTINGS = {
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_EVENTS_STREAM_OUT_ENABLED": "false",
}


@contextmanager
def temporary_server(cache: Path) -> Iterator[str]:
    """Start a server, and yield its API's address at once. Requests wait until it is ready."""
    command = [sys.executable, "-P", "-m", __name__, str(cache)]
    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    # In a session of its own, it is spared Ctrl-C and sees the flow through to its end.
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=quiet, start_new_session=True
    ) as server:
        assert server.stdout is not None
        port = server.stdout.readline().decode().strip()
        if not port.isdigit():
            raise FeederbenchError(f"Cannot start a Prefect server: {port or 'it ended at once'}.")
        yield f"http://127.0.0.1:{port}/api"


def _serve(cache: Path) -> None:
    try:
        home = Path(tempfile.mkdtemp(prefix="feederbench-prefect-"))
        listener = socket.create_server(("127.0.0.1", 0))
    except OSError as error:
        print(error.strerror)
        return

    def outlive_parent() -> None:
        os.read(0, 1)
        shutil.rmtree(home, ignore_errors=True)

    exit_after(outlive_parent)
    print(listener.getsockname()[1], flush=True)

    database, empty = home / "prefect.db", cache / f"prefect-{metadata.version('prefect')}.db"
    address = f"sqlite+aiosqlite:///{database.as_posix()}"
    for name in [name for name in os.environ if name.startswith("PREFECT_") and "DATABASE" in name]:
        del os.environ[name]
    os.environ.update(
        _SETTINGS, PREFECT_HOME=str(home), PREFECT_API_DATABASE_CONNECTION_URL=address
    )
    os.environ["PREFECT_API_DATABASE_MIGRATE_ON_START"] = "false"

    gc.set_threshold(100_000)  # or a third of the start goes on searching for garbage
    import uvicorn
    from prefect.server.api.server import create_app

    _create(database, empty)
    app = create_app(ephemeral=True)
    uvicorn.Server(uvicorn.Config(app, log_level="critical")).run([listener])


def _create(database: Path, empty: Path) -> None:
    """Migrating takes seconds, so a copy of the empty database is kept for the next study."""
    from prefect.server.database import provide_database_interface

    with suppress(OSError, sqlite3.Error):
        shutil.copyfile(empty, database)
        with closing(sqlite3.connect(database)) as copy:
            copy.execute("select * from flow_run")
            if copy.execute("pragma quick_check").fetchone() == ("ok",):
                return
    database.unlink(missing_ok=True)
    asyncio.run(provide_database_interface().create_db())
    with (
        suppress(OSError, sqlite3.Error),
        atomic(empty) as scratch,
        closing(sqlite3.connect(database)) as source,
        closing(sqlite3.connect(scratch)) as copy,
    ):
        source.backup(copy)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))

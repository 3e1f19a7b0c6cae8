"""The cache of stage results.

Prefect keeps a record under each job's key. Arrays are too large to pass through Prefect, so the
record holds only the name of a file, which is the SHA-256 of that file's content.
"""

import hashlib
import os
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path
from prefect.filesystems import LocalFileSystem
from prefect.results import ResultStore

from feederbench.errors import FeederbenchError
from feederbench.files import atomic, sha256


class Cache:
    """A folder of stage results: `FEEDERBENCH_CACHE`, or else one in the user's cache."""

    def __init__(self) -> None:
        default = user_cache_path("feederbench", appauthor=False) / "stages"
        self.folder = Path(os.environ.get("FEEDERBENCH_CACHE") or default).expanduser().resolve()
        self.records, self._files = self.folder / "records", self.folder / "files"

    def find(self, key: str) -> str | None:
        """Return the name of a job's result, if both its record and its file are whole."""
        if not (self.records / key).exists():
            return None
        storage = LocalFileSystem(basepath=str(self.records))
        with suppress(Exception):  # however it is damaged, it is computed again
            record = ResultStore(result_storage=storage, cache_result_in_memory=False).read(key)
            recorded, name = record.result
            if recorded == key and sha256(self._files / name) == name:
                return str(name)
        return None

    def forget(self, key: str) -> None:
        """Drop a job's record, so that Prefect runs its task."""
        (self.records / key).unlink(missing_ok=True)

    def save(self, result: Any) -> str:
        """Store a result, and return its name."""
        content = pickle.dumps(result, protocol=5)
        name = hashlib.sha256(content).hexdigest()
        with atomic(self._files / name) as scratch:
            scratch.write_bytes(content)
        return name

    def load(self, name: str) -> Any:
        """Return the result of this name."""
        with suppress(FileNotFoundError):
            content = (self._files / name).read_bytes()
            if hashlib.sha256(content).hexdigest() == name:
                return pickle.loads(content)
        raise FeederbenchError(
            f"A result is missing from the cache, {self.folder}. If it was cleared, run the "
            "command again. On a cluster, every worker must see this folder at this path."
        )

    def size(self) -> int:
        """Return the bytes that its results take."""
        return sum(path.stat().st_size for path in self._files.glob("[!.]*"))

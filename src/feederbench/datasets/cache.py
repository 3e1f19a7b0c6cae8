"""The local copy of the public data: `<cache>/<owner>/<repository>/<path>`."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import urlopen

from platformdirs import user_cache_path

from feederbench.datasets.manifest import Dataset, lookup
from feederbench.errors import DataUnavailableError
from feederbench.files import atomic, sha256

HOST = "https://raw.githubusercontent.com"
TIMEOUT = 10.0  # seconds of silence
CONNECTIONS = 6


@dataclass(frozen=True)
class Status:
    """How a cached data set differs from its manifest. Further files beside it do not count."""

    missing: tuple[Path, ...]
    changed: tuple[Path, ...]

    @property
    def ok(self) -> bool:
        """Whether every pinned file is there, byte for byte."""
        return not (self.missing or self.changed)


def data_folder() -> Path:
    """Return the cache: `FEEDERBENCH_DATA`, or else a folder in the user's cache."""
    chosen = os.environ.get("FEEDERBENCH_DATA")
    if chosen:
        return Path(chosen).expanduser().absolute()
    return user_cache_path("feederbench", appauthor=False) / "data"


def verify(name: str) -> Status:
    """Compare a data set in the cache with its checksums. Nothing is downloaded or written."""
    dataset = lookup(name)
    missing, changed = [], []
    for file, digest in dataset.files.items():
        path = _folder(dataset) / file
        try:
            if sha256(path) != digest:
                changed.append(path)
        except (FileNotFoundError, NotADirectoryError):
            missing.append(path)
        except OSError as error:
            raise DataUnavailableError(f"Cannot read {path}: {error.strerror}.") from error
    return Status(tuple(missing), tuple(changed))


def fetch(name: str, *, progress: Callable[[int, int], None] | None = None) -> Path:
    """Return a data set's entry point in the cache, first downloading the files that it lacks.

    The entry point is a feeder's master file, or the file or folder that holds a set's series.
    `progress(done, total)` is called after each download. A complete cache is only read.
    """
    dataset, status = lookup(name), verify(name)
    folder = _folder(dataset)
    if status.changed:
        # It may hold the user's own edits, so it is not ours to replace.
        raise DataUnavailableError(
            f"{status.changed[0]} is not the published file of '{name}': its checksum differs "
            f"({len(status.changed)} of {len(dataset.files)} files do). "
            "Move it away or delete it, and it is downloaded again."
        )
    wanted = status.missing
    # The first file goes alone, so that being offline costs one timeout.
    pool = ThreadPoolExecutor(CONNECTIONS)
    try:
        done = 0
        for batch in (wanted[:1], wanted[1:]):
            for _ in pool.map(lambda path: _download(dataset, path), batch):
                done += 1
                if progress:
                    progress(done, len(wanted))
    finally:
        pool.shutdown(cancel_futures=True)
    return folder / dataset.entry


def _folder(dataset: Dataset) -> Path:
    return data_folder() / dataset.repository


def _file(dataset: Dataset, path: Path) -> str:
    return path.relative_to(_folder(dataset)).as_posix()


def address(dataset: Dataset, path: Path) -> str:
    """Return where a file of the cache is published. `FEEDERBENCH_DATA_URL` names a mirror."""
    base = (os.environ.get("FEEDERBENCH_DATA_URL") or HOST).rstrip("/")
    return f"{base}/{dataset.repository}/{dataset.commit}/{quote(_file(dataset, path))}"


def _download(dataset: Dataset, path: Path) -> None:
    try:
        with urlopen(address(dataset, path), timeout=TIMEOUT) as response:
            content = response.read(dataset.size + 1)  # no file is larger than its set
            promised = int(response.headers.get("Content-Length", 0))
    except (OSError, HTTPException, ValueError) as error:
        if isinstance(error, HTTPError):
            error.close()
        raise _unavailable(dataset, path, str(getattr(error, "reason", error))) from error
    if len(content) < promised <= dataset.size:
        cause = f"it was cut off after {len(content):,} of {promised:,} bytes"
        raise _unavailable(dataset, path, cause)
    if hashlib.sha256(content).hexdigest() != dataset.files[_file(dataset, path)]:
        raise _unavailable(dataset, path, "what arrived has the wrong checksum")
    try:
        with atomic(path) as scratch:
            scratch.write_bytes(content)
    except OSError as error:
        raise DataUnavailableError(
            f"Cannot write {path}: {error.strerror}. "
            "Set FEEDERBENCH_DATA to a folder that you can write to."
        ) from error


def _unavailable(dataset: Dataset, path: Path, cause: str) -> DataUnavailableError:
    name, folder = dataset.name, _folder(dataset)
    missing = sum(not (folder / file).exists() for file in dataset.files)
    return DataUnavailableError(
        f"The data set '{name}' lacks {missing} of its {len(dataset.files)} files, and the "
        f"download failed: {cause}.\nSave {address(dataset, path)}\n  as {path}\n"
        f"`feederbench data verify {name}` lists every such file. Or run `feederbench data "
        f"download {name}` on a machine that is online, and copy its {dataset.repository} folder "
        f"to {folder}. FEEDERBENCH_DATA names another cache."
    )

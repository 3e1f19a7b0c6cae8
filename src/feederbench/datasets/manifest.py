"""Where each public data set comes from, and what its files must hold."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from pathlib import PurePosixPath
from types import MappingProxyType

from feederbench.errors import InputError, suggest


@dataclass(frozen=True)
class Dataset:
    """Files of one GitHub repository at one commit. Paths are relative to the repository."""

    name: str
    title: str
    repository: str  # "owner/name"
    commit: str
    licence: str
    credit: str
    entry: str  # the file or folder that `fetch` returns
    size: int  # bytes in all
    files: Mapping[str, str] = field(repr=False)  # path -> SHA-256


@cache
def catalogue() -> Mapping[str, Dataset]:
    """Return every public data set by name."""
    manifest = json.loads(files(__package__).joinpath("manifest.json").read_text(encoding="utf-8"))
    datasets = {}
    for name, fields in manifest["datasets"].items():
        digests = {
            str(PurePosixPath(folder, file)): digest
            for folder, listing in fields.pop("folders").items()
            for file, digest in listing.items()
        }
        datasets[name] = Dataset(name=name, files=digests, **fields)
    return MappingProxyType(datasets)


def lookup(name: str) -> Dataset:
    """Return the data set of this name, or refuse with the valid names."""
    if name not in catalogue():
        raise InputError(f"There is no public data set '{name}'. {suggest(name, catalogue())}")
    return catalogue()[name]

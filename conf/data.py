"""The schema of `feederbench data`."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Action: TypeAlias = Literal["list", "download", "verify"]


@dataclass(frozen=True, kw_only=True)
class DataConfig:
    """What to do, and with which public data sets."""

    action: Action
    names: tuple[str, ...]  # none, or `all`, for every set

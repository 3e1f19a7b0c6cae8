"""The contract of a study that is no grid of cells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from feederbench.figures.style import Plot


@dataclass(frozen=True, eq=False)
class Findings:
    """What a study found."""

    # Rows of results.csv. Each has `case`, a short name that is unique for its `estimator`.
    rows: Sequence[Mapping[str, Any]] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # all that `plots` needs
    notices: Sequence[str] = ()


class Procedure(ABC):
    """A study that runs as one task. Its keyword options are config keys."""

    datasets: ClassVar[tuple[str, ...]] = ()  # without these public sets, it is skipped
    timed: ClassVar[bool] = False  # it runs last, while nothing else does

    @abstractmethod
    def run(self) -> Findings:
        """Compute everything. The same options give the same numbers, timings aside."""

    @staticmethod
    @abstractmethod
    def plots(tables: Mapping[str, pd.DataFrame]) -> list[Plot]:
        """Draw the figures from the tables, as they were stored, and compute nothing anew."""

"""What a source of households must give."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from feederbench.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Population:
    """As many homes as are wanted, over a training period and the scored period after it."""

    times: pd.DatetimeIndex  # (T,)
    split: int  # the first scored step
    draw: Callable[[Indices, np.random.Generator], Floats]  # H home numbers to (2, H, T) kW, kvar
    weather: pd.DataFrame | None = None
    sun: Floats | None = None  # (T,) PV output per unit, if the source knows it
    notices: tuple[str, ...] = ()


class Households(ABC):
    """A source of household demand."""

    @abstractmethod
    def population(self, *, training_days: int, steps: int, seed: int) -> Population:
        """Return the homes of one study."""

"""The contract that every estimator keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

from feederbench.arrays import Floats
from feederbench.models import Prior
from feederbench.network import Channel, Network

Deferred: TypeAlias = Floats | Callable[[], Floats] | None


class Estimate:
    """The state of a feeder at one time, in the order of `Network.nodes`.

    `angle` and `loads` may be given as functions, which are called when they are first read.
    """

    def __init__(
        self,
        voltage: Floats,
        std: Floats | None = None,
        *,
        angle: Deferred = None,
        loads: Deferred = None,
        flags: Mapping[int, str] | None = None,
        converged: bool = True,
    ) -> None:
        self.voltage = voltage  # (N,) p.u.
        self.std = std  # (N,) p.u.
        self.flags = flags or {}  # channel: why its reading was set aside
        self.converged = converged
        self._angle, self._loads = angle, loads

    @cached_property
    def angle(self) -> Floats | None:
        """(N,) degrees."""
        return self._angle() if callable(self._angle) else self._angle

    @cached_property
    def loads(self) -> Floats | None:
        """(2, D) kW and kvar of net consumption."""
        return self._loads() if callable(self._loads) else self._loads


class Estimator(ABC):
    """A method that turns a forecast and a few readings into voltages.

    `setup` is called once. Then, for each step in order of time, `predict` is given the forecast
    and `update` the readings. Only `update` counts as `update_seconds`.
    """

    @abstractmethod
    def setup(self, network: Network, channels: Sequence[Channel]) -> None:
        """Prepare for a feeder and M channels, or raise `NotApplicableError`."""

    @abstractmethod
    def predict(self, prior: Prior) -> None:
        """Do all that can be done before this step's readings arrive."""

    @abstractmethod
    def update(self, readings: Floats) -> Estimate:
        """Return the estimate from (M,) readings, of which any may be NaN for missing."""

    def calibrate(self, priors: Sequence[Prior], readings: Floats) -> None:  # noqa: B027
        """Learn steady errors from (T, M) readings of an earlier period, if the method can."""

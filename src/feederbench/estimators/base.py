"""The contract that every estimator keeps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from feederbench.arrays import Floats
from feederbench.models import Prior
from feederbench.network import Channel, Network


@dataclass(eq=False)
class Estimate:
    """The state of a feeder at one time, in the order of `Network.nodes`."""

    voltage: Floats  # (N,) p.u.
    std: Floats | None = None  # (N,) p.u.
    angle: Floats | None = None  # (N,) degrees
    loads: Floats | None = None  # (2, D) kW and kvar
    flags: Mapping[int, str] = field(default_factory=dict)  # channel: why it was set aside
    converged: bool = True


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

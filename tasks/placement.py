"""The stage that chooses the sensors' buses."""

from collections.abc import Sequence

from feederbench.conf.methods import build
from feederbench.conf.schema import Method
from feederbench.models import Prior
from feederbench.network import Network
from feederbench.sensors import Siting, place
from feederbench.sensors.readings import SensorKind


def placement(
    network: Network,
    priors: Sequence[Prior],
    method: Method,
    count: int,
    kind: SensorKind,
    noise: float,
    primary_only: bool,
    seed: int,
) -> tuple[str, ...]:
    """Run a placement, which sees the priors but no reading and no truth."""
    siting = Siting.of(
        network, priors, kind=kind, noise=noise, primary_only=primary_only, seed=seed
    )
    return place(build(method, "placement"), siting, count)

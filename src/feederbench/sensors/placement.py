"""Which buses carry a sensor."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.sparse.csgraph import dijkstra

from feederbench.errors import InputError
from feederbench.estimators.gain import far_bus
from feederbench.models import Prior
from feederbench.network import Network
from feederbench.network.distance import bus_tree
from feederbench.seeds import stream
from feederbench.sensors.readings import SensorKind


@dataclass(frozen=True, eq=False)
class Siting:
    """What a placement may know. It holds no reading and no truth."""

    network: Network
    candidates: tuple[str, ...]  # the buses to choose from, in the network's order
    priors: Sequence[Prior] = ()  # representative load conditions
    installed: tuple[str, ...] = ()  # buses that have a sensor already; never candidates
    kind: SensorKind = "magnitude"
    noise: float = 1e-4  # p.u.
    primary_only: bool = False  # only the primary side's errors matter
    seed: int = 0

    @classmethod
    def of(
        cls,
        network: Network,
        priors: Sequence[Prior] = (),
        *,
        allowed: Sequence[str] | None = None,
        installed: Sequence[str] = (),
        kind: SensorKind = "magnitude",
        noise: float = 1e-4,
        primary_only: bool = False,
        seed: int = 0,
    ) -> "Siting":
        """Offer the allowed buses; by default, all from the head on, or all the primary ones."""
        taken = dict.fromkeys(network.bus(name) for name in bus_names(installed))
        if allowed is None:
            buses = np.unique(network.nodes.bus)
            offered = buses[network.buses.primary[buses]] if primary_only else buses
            indices = [b for b in offered if b >= network.head or b not in network.substation]
        else:
            indices = sorted({network.bus(name) for name in bus_names(allowed)})
        names = network.buses.names
        if bare := sorted({*indices, *taken} - set(network.nodes.bus.tolist())):
            raise InputError(f"Bus {names[bare[0]]} has no energised phase for a sensor to read.")
        candidates = tuple(names[bus] for bus in indices if bus not in taken)
        existing = tuple(names[bus] for bus in taken)
        return cls(network, candidates, priors, existing, kind, noise, primary_only, seed)

    def check(self, count: int) -> None:
        """Refuse a number of new sensors that the candidates cannot take."""
        if not isinstance(count, Integral) or not 0 <= count <= len(self.candidates):
            raise InputError(
                f"sensors.count is {count}, but {self.network.name} has {len(self.candidates)} "
                f"bus(es) that can take a new sensor. Give a whole number from 0 to that."
            )


def bus_names(buses: Iterable[str]) -> tuple[str, ...]:
    """Take what people pass for a list of buses: also one bare name, and numbers such as 701."""
    return tuple(map(str, [buses] if isinstance(buses, str | int) else buses))


class Placement(ABC):
    """A rule for choosing sensor buses."""

    @abstractmethod
    def choose(self, siting: Siting, count: int) -> Sequence[str]:
        """Return `count` different names out of `siting.candidates`, the most useful first."""


def place(placement: Placement, siting: Siting, count: int) -> tuple[str, ...]:
    """Run a placement, and check both the request and the answer."""
    siting.check(count)
    chosen = tuple(str(bus).lower() for bus in placement.choose(siting, count)) if count else ()
    if len(chosen) != count or len(set(chosen) & set(siting.candidates)) != count:
        raise InputError(
            f"{type(placement).__name__}.choose must return {count} different candidates, "
            f"and returned {list(chosen[:10])}."
        )
    return chosen


class RandomPlacement(Placement):
    """Any candidates, with equal chances. With one seed, a larger set holds the smaller ones."""

    def choose(self, siting: Siting, count: int) -> Sequence[str]:
        order = stream(siting.seed, "placement").permutation(len(siting.candidates))
        return [siting.candidates[k] for k in order[:count]]


class SpreadPlacement(Placement):
    """The head first, then each time the bus that is farthest from every sensor so far.

    Distance is series impedance along the tree. A regulator counts as a long way, because the
    voltage behind it follows its tap and not the voltage before it. A bus's distance counts once
    for each of its phases, or single-phase services would take all the sensors.
    """

    def choose(self, siting: Siting, count: int) -> Sequence[str]:
        network = siting.network
        candidates = np.array([network.bus(name) for name in siting.candidates])
        tree, phases = bus_tree(network), np.bincount(network.nodes.bus)[candidates]
        gap = np.full(len(network.buses.names), np.inf)
        if siting.installed:
            gap = dijkstra(tree, indices=[network.bus(b) for b in siting.installed], min_only=True)
        chosen: list[int] = []
        for _ in range(count):
            if chosen or siting.installed:
                bus = candidates[(gap[candidates] * phases).argmax()]
            else:
                bus = candidates[
                    dijkstra(tree, indices=_outgoing_bus(network))[candidates].argmin()
                ]
            gap = np.minimum(gap, dijkstra(tree, indices=bus, limit=gap[bus]))
            chosen.append(bus)
        return [network.buses.names[bus] for bus in chosen]


def _outgoing_bus(network: Network) -> int:
    """Return the head, or the bus behind the substation's regulator if it has one."""
    taps = (control for control in network.controls if control.kind == "tap")
    behind = {far_bus(network, tap.branch) for tap in taps}
    return int(max(behind.intersection(network.substation) | {network.head}))

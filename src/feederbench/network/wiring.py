"""Trace a circuit's connections: what a source feeds, what is earthed, and where it has loops."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from feederbench.arrays import Indices, Mask
from feederbench.errors import FeederError
from feederbench.network.circuit import Circuit, Element

Conductor: TypeAlias = tuple[str, int]

_EARTH, _FED = "earth", "fed"
_OPEN = 1e-11  # siemens; OpenDSS leaves 1e-12 on an open pole


@dataclass(frozen=True, eq=False)
class Wiring:
    """The energised buses in depth-first order, and their conductors in the same order."""

    buses: tuple[str, ...]
    parent: Indices  # (B,)
    feeding: list[int]  # (B,) the element from the parent, or the source at a root
    grounded: Mask  # (B,) it has a metallic path to an earthed winding or source
    conductors: list[Conductor]
    fed: Mask  # (C,) a source reaches it without passing through earth
    loops: tuple[str, ...]


class _Sets(DisjointSet):
    """Disjoint sets that take in new members as they are named."""

    def join(self, first: Hashable, second: Hashable) -> bool:
        """Join two members' sets, and say whether they were apart."""
        self.add(first)
        self.add(second)
        return bool(self.merge(first, second))

    def joined(self, first: Hashable, second: Hashable) -> bool:
        return first in self and second in self and bool(self.connected(first, second))


def trace(circuit: Circuit) -> Wiring:
    """Follow closed conductors and windings out from the voltage sources."""
    supply, metal, paths = _Sets(), _Sets(), _Sets()
    neighbours: dict[str, list[tuple[str, int]]] = defaultdict(list)
    numbers: dict[str, set[int]] = defaultdict(set)
    roots: dict[str, int] = {}
    loops: list[tuple[str, str]] = []

    for k, element in enumerate(circuit.elements):
        for bus, ns in element.terminals:
            numbers[bus].update(n for n in ns if n)
        home = element.terminals[0][0]
        if element.name.startswith("vsource."):
            roots.setdefault(home, k)
            for n, other in zip(*(ns for _, ns in element.terminals), strict=True):
                supply.join(_FED, (home, n))
                metal.join((home, n), (element.terminals[1][0], other) if other else _EARTH)
                if not paths.join(_FED, (home, n)):
                    loops.append((element.name, home))
        elif element.windings:
            for coils in _limbs(element):
                start = next(end for end in coils[0] if end[1])
                for coil in coils:
                    metal.join(*(end if end[1] else _EARTH for end in coil))
                    ends = [end for end in coil if end[1]]
                    for end in ends:
                        supply.join(start, end)
                    if coil is not coils[0]:
                        # A coil that spans two phases may bring either of them.
                        ends = ends if element.phases == 1 else ends[:1]
                        if not any(paths.join(start, end) for end in ends):
                            loops.append((element.name, home))
                        neighbours[home].append((ends[0][0], k))
                        neighbours[ends[0][0]].append((home, k))
        elif element.current is None:
            for first, second in _wires(element):
                if first[1] and second[1]:
                    supply.join(first, second)
                    metal.join(first, second)
                    if first[0] != second[0] and first[1] <= 3:
                        neighbours[first[0]].append((second[0], k))
                        neighbours[second[0]].append((first[0], k))
                        if not paths.join(first, second):
                            loops.append((element.name, home))
                elif not element.name.startswith("capacitor.") and (first[1] or second[1]):
                    metal.join(first if first[1] else second, _EARTH)

    if not roots:
        raise FeederError("The model has no enabled voltage source.")
    energised = {b for b, ns in numbers.items() if any(supply.joined(_FED, (b, n)) for n in ns)}
    buses, parent, feeding = _tree(roots, neighbours, energised)
    conductors = [(bus, n) for bus in buses for n in sorted(numbers[bus])]
    fed = [supply.joined(_FED, conductor) for conductor in conductors]
    earthed = {
        conductor[0]
        for conductor, is_fed in zip(conductors, fed, strict=True)
        if is_fed and metal.joined(_EARTH, conductor)
    }
    return Wiring(
        buses=tuple(buses),
        parent=np.array(parent),
        feeding=feeding,
        grounded=np.array([bus in earthed for bus in buses]),
        conductors=conductors,
        fed=np.array(fed),
        loops=tuple(dict.fromkeys(name for name, bus in loops if bus in energised)),
    )


def _wires(element: Element) -> Iterator[tuple[Conductor, Conductor]]:
    """Yield the two ends of each closed conductor of a line, switch, reactor or capacitor."""
    if len(element.terminals) == 2:
        (first, near), (second, far) = element.terminals
        closed = np.abs(element.admittance.diagonal(len(near))) > _OPEN
        for k in np.flatnonzero(closed):
            yield (first, near[k]), (second, far[k])


def _limbs(element: Element) -> Iterator[list[tuple[Conductor, Conductor]]]:
    """Yield, for each phase of a transformer, the two ends of each connected coil on it."""
    coupled = (
        np.abs(element.admittance - np.diag(element.admittance.diagonal())).max(axis=1) > _OPEN
    )
    for phase in range(element.phases):
        coils = []
        for k, ((bus, ns), winding) in enumerate(
            zip(element.terminals, element.windings, strict=True)
        ):
            in_ring = winding.delta and element.phases == 3
            ends = (bus, ns[phase]), (bus, ns[(phase + 1) % 3 if in_ring else element.phases])
            if coupled[k * len(ns) + phase] and (ends[0][1] or ends[1][1]):
                coils.append(ends)
        if len(coils) > 1:
            yield coils


def _tree(
    roots: dict[str, int], neighbours: dict[str, list[tuple[str, int]]], energised: set[str]
) -> tuple[list[str], list[int], list[int]]:
    """Span the buses by fewest hops from a source, then list them depth first."""
    buses: list[str] = []
    parent: list[int] = []
    feeding: list[int] = []
    seen: set[str] = set()
    for root, source in roots.items():
        if root in seen:
            continue
        seen.add(root)
        children: dict[str, list[tuple[str, int]]] = defaultdict(list)
        frontier = deque([root])
        while frontier:
            bus = frontier.popleft()
            for other, element in neighbours[bus]:
                if other in energised and other not in seen:
                    seen.add(other)
                    children[bus].append((other, element))
                    frontier.append(other)
        stack = [(root, source, -1)]
        while stack:
            bus, element, above = stack.pop()
            stack += [(*child, len(buses)) for child in reversed(children[bus])]
            buses.append(bus)
            parent.append(above)
            feeding.append(element)
    return buses, parent, feeding

"""Greedy placement: each sensor goes where it lowers the expected error of `bayes` the most."""

from collections.abc import Sequence

import numpy as np

from feederbench.arrays import Floats
from feederbench.sensors.conditions import representative
from feederbench.sensors.placement import Placement, Siting
from feederbench.sensors.uncertainty import Sites, Uncertainty

_PROBES = 448  # in all: the sampling errors of the load conditions average out


class Search:
    """A greedy search in progress. It starts from the installed sensors."""

    def __init__(self, siting: Siting) -> None:
        self._siting, self._sites = siting, Sites(siting)
        priors, self._weights = representative(siting)
        self._conditions = [
            Uncertainty(self._sites, prior, probes=_PROBES // len(priors), seed=k)
            for k, prior in enumerate(priors)
        ]
        self.prior_variance = self.variance = self._mean_variance()  # (N,)
        self._free = np.arange(len(siting.candidates))
        self._add(range(len(self._free), len(self._sites.node)))

    def advance(self) -> str:
        """Add the sensor that leaves the least mean variance at unmeasured nodes. Name its bus."""
        scored, node = self._conditions[0].scored, self._sites.node[self._free]
        falls = self._weights @ [each.falls()[self._free] for each in self._conditions]
        left = scored.sum() - ((node >= 0) & scored[node]).sum(axis=1)
        after = (self.variance[scored].sum() - falls) / np.maximum(left, 1)
        best = self._free[after.argmin()]
        self._free = self._free[self._free != best]
        self._add([best])
        return self._siting.candidates[best]

    def _add(self, sites: Sequence[int]) -> None:
        for condition in self._conditions:
            condition.add(sites)
        self.variance = self._mean_variance()

    def _mean_variance(self) -> Floats:
        return self._weights @ [condition.variance() for condition in self._conditions]


class GreedyPlacement(Placement):
    """Each time, the bus that leaves the least expected RMSE. A larger set holds the smaller ones.

    It needs `Siting.priors`, and no readings. See docs/placement.md.
    """

    def choose(self, siting: Siting, count: int) -> Sequence[str]:
        search = Search(siting)
        return [search.advance() for _ in range(count)]

"""Electrical distance between buses."""

import numpy as np
from scipy import sparse

from feederbench.arrays import Sparse
from feederbench.network.model import GROUND, Network


def bus_tree(network: Network) -> Sparse:
    """Return the spanning tree as a symmetric (B, B) graph, weighted by series impedance.

    Crossing a regulator adds the feeder's whole length. No weight is zero, so ties go by hops.
    """
    buses = network.buses
    child = np.flatnonzero(buses.parent >= 0)
    length = np.zeros(len(buses.names))
    length[child] = buses.distance[child] - buses.distance[buses.parent[child]]
    whole = buses.distance[buses.primary].max() or 1.0
    regulated = set()
    for control in network.controls:
        if control.kind == "tap":
            ends = network.branches[control.branch].conductors
            regulated.add(network.conductors.bus[ends[ends != GROUND]].max())
    length[list(regulated)] += whole
    weights = length[child] + 1e-9 * whole
    tree = sparse.csr_array((weights, (child, buses.parent[child])), shape=(len(length),) * 2)
    return tree + tree.T

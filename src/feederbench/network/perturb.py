"""A feeder as it really is, where its model is wrong."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feederbench.errors import InputError, suggest
from feederbench.network.feeders import from_script
from feederbench.network.model import Network
from feederbench.network.opendss_edit import edited
from feederbench.seeds import stream


def perturb(
    network: Network, *, impedance: float = 0.0, tap: float = 0.0, seed: int = 0
) -> Network:
    """Return a feeder with the same nodes, to take the truth from.

    Each line's impedance is off by a log-normal factor with standard deviation `impedance`. One
    random transformer that has no regulator has its fixed tap moved by `tap` p.u.
    """
    if not 0 <= impedance <= 1 or not abs(tap) <= 0.2:
        raise InputError("faults.impedance must be from 0 to 1, and faults.tap from -0.2 to 0.2.")
    if not impedance and not tap:
        return network
    random = stream(seed, "model errors")
    lines = [branch.name for branch in network.branches if branch.kind == "line" and impedance]
    lengths = dict(zip(lines, np.exp(impedance * random.standard_normal(len(lines))), strict=True))
    taps = {}
    if tap:
        regulated = {control.name for control in network.controls}
        fixed = [b for b in network.branches if b.kind == "transformer" and b.name not in regulated]
        if not fixed:
            raise InputError(f"faults.tap needs a transformer, and {network.name} has none.")
        branch = fixed[random.integers(len(fixed))]
        # A higher tap on the first winding lowers the voltage on all the others.
        taps[branch.name] = branch.windings[0].tap / (1 + tap)
    return _edit(network, lengths, taps)


def with_taps(network: Network, taps: Mapping[str, float]) -> Network:
    """Return a feeder with the same nodes, and some transformers' first windings on new taps."""
    names = [branch.name for branch in network.branches if branch.kind == "transformer"]
    for name in taps:
        if name.lower() not in names:
            raise InputError(f"{network.name} has no '{name}'. {suggest(name, names)}")
    return _edit(network, {}, taps)


def _edit(network: Network, lengths: Mapping[str, float], taps: Mapping[str, float]) -> Network:
    changed = from_script(network.name, edited(network.script, lengths, taps))
    return replace(changed, buses=network.buses, nodes=network.nodes)

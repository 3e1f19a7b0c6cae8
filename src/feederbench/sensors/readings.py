"""Simulated sensors: their channels, and their noisy readings of the truth."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.errors import InputError
from feederbench.models import measure
from feederbench.network import Channel, Network, Truth
from feederbench.seeds import stream

SensorKind: TypeAlias = Literal["magnitude", "phasor"]


def channels_at(
    network: Network, buses: Sequence[str], *, kind: SensorKind = "magnitude", noise: float = 1e-4
) -> tuple[Channel, ...]:
    """Return the channels of sensors that read every node of their buses.

    A phasor sensor also reads each angle, with a noise of `noise` radians.
    """
    if kind not in ("magnitude", "phasor"):
        raise InputError(f"sensors.kind is '{kind}'. Choose from: magnitude, phasor.")
    if not 0 <= noise < np.inf:
        raise InputError(f"sensors.noise must be a number of at least 0, not {noise}.")
    channels = []
    for bus in dict.fromkeys(network.bus(name) for name in buses):
        for node in network.nodes_at(bus):
            where = network.buses.names[bus], network.nodes.phase[node]
            channels.append(Channel(*where, "v_pu", noise))
            if kind == "phasor":
                channels.append(Channel(*where, "angle_deg", float(np.degrees(noise))))
    return tuple(channels)


def read(network: Network, channels: Sequence[Channel], truth: Truth, *, seed: int = 0) -> Floats:
    """Return (T, M) readings. A channel's noise does not depend on which other sensors exist."""
    readings = measure(network, channels, truth)
    for k, channel in enumerate(channels):
        random = stream(seed, "noise", channel.bus, channel.phase, channel.quantity)
        readings[:, k] += channel.std * random.standard_normal(len(readings))
    return readings


def unmeasured(network: Network, buses: Sequence[str], *, primary_only: bool = False) -> Mask:
    """Mark the (N,) nodes that are scored: those of the buses with no sensor."""
    scored = ~np.isin(network.nodes.bus, [network.bus(name) for name in buses])
    return scored & network.buses.primary[network.nodes.bus] if primary_only else scored

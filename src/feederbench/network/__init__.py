"""Feeders: read through OpenDSS, held as arrays, and solved by OpenDSS for the truth."""

from feederbench.network.channels import Channel, Quantity
from feederbench.network.model import GROUND, Network

__all__ = ["GROUND", "Channel", "Network", "Quantity"]

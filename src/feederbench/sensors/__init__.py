"""Sensors: where they go, and what they read."""

from feederbench.sensors.conditions import expected_rmse
from feederbench.sensors.greedy import GreedyPlacement
from feederbench.sensors.placement import (
    Placement,
    RandomPlacement,
    Siting,
    SpreadPlacement,
    place,
)
from feederbench.sensors.readings import channels_at, read, unmeasured

__all__ = [
    "GreedyPlacement",
    "Placement",
    "RandomPlacement",
    "Siting",
    "SpreadPlacement",
    "channels_at",
    "expected_rmse",
    "place",
    "read",
    "unmeasured",
]

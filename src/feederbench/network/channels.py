"""What a sensor measures."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Quantity: TypeAlias = Literal["v_pu", "angle_deg", "p_kw", "q_kvar"]


@dataclass(frozen=True)
class Channel:
    """One stream of readings.

    `phase` is "a", "b" or "c" (to neutral), or "ab", "bc" or "ca" (line to line, in p.u. of the
    line-to-line base). Power is the net consumption at the bus, or the infeed at the feeder head;
    there an empty phase means the total. `std` is the noise, in the unit of the quantity.
    """

    bus: str
    phase: str
    quantity: Quantity = "v_pu"
    std: float = 1e-4

"""Meter faults that show in the readings themselves, and a name for each kind of fault."""

from collections.abc import Sequence

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.network import Channel

_REPEATS = 3
_REPEATS_OF_ALL = 12  # if every reading repeats, the feeder may simply be steady
_MOVE = 6.0  # standard deviations of the noise
_UNITS = (1e3, 1e-3, 1e6, 100.0)


class Health:
    """Follows M channels through time."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._is_voltage = np.array([c.quantity == "v_pu" for c in channels], dtype=bool)
        self._is_angle = np.array([c.quantity == "angle_deg" for c in channels], dtype=bool)
        self.previous = np.full(len(channels), np.nan)  # the last reading before this step
        self._repeats = np.zeros(len(channels), dtype=int)
        self._anchor = np.full(len(channels), np.nan)  # what was expected when it began to repeat
        self._frozen = np.zeros(len(channels), dtype=bool)

    def advance(self, readings: Floats, predicted: Floats | None, noise: Floats) -> None:
        """Close a step. `predicted` is what the other readings implied, needed if any repeats.

        A channel is frozen once it has held a value while its prediction clearly moved, and
        until that value changes. Zero is exempt, as PV reads it all night.
        """
        present = ~np.isnan(readings)
        same = (readings == self.previous) & (readings != 0)
        self._repeats = np.where(present, (self._repeats + 1) * same, self._repeats)
        self._frozen &= same | ~present
        if predicted is not None:
            self._anchor = np.where(same & (self._repeats == 1), predicted, self._anchor)
            needed = _REPEATS_OF_ALL if same[present].all() else _REPEATS
            moved = np.abs(predicted - self._anchor) > _MOVE * noise
            self._frozen |= same & moved & (self._repeats >= needed)
        self.previous = np.where(present, readings, self.previous)

    def unfit(self, readings: Floats) -> Mask:
        """Mark the readings that need no test: frozen, or no voltage of a working feeder."""
        impossible = np.isinf(readings) | (self._is_voltage & (np.abs(readings - 1) > 0.6))
        unfit: Mask = impossible | (self._frozen & (readings == self.previous))
        return unfit

    def reason(self, channel: int, reading: float, predicted: float) -> str:
        """Name the fault of a reading that was set aside."""

        def near(factor: float, tolerance: float) -> bool:
            return abs(reading - factor * predicted) < tolerance * abs(factor * predicted)

        if self._is_voltage[channel]:
            if abs(reading) < 0.05 and not near(1e-3, 0.1):
                return "dead"
            if reading < 0:
                return "wrong sign"
            if reading > 3 or any(near(factor, 0.03) for factor in (*_UNITS, 3**0.5, 3**-0.5)):
                return "wrong unit"
        elif reading == 0:
            return "dead"
        elif near(-1, 0.5):
            return "wrong sign"
        elif any(
            near(unit, 0.5) for unit in ([np.pi / 180] if self._is_angle[channel] else _UNITS)
        ):
            return "wrong unit"
        if reading == self.previous[channel]:
            return "frozen" if self._frozen[channel] else "stale"
        return "gross error"

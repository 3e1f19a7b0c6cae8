"""What a meter's past says about its next reading, and a name for each kind of fault."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.estimators.holds import Holds
from feederbench.estimators.screening import THRESHOLD
from feederbench.network import Channel

_TOLERANCE = 0.005  # p.u. or radians: what a sound class 0.5 meter may be off by
_COARSEST = 0.01  # p.u. or radians: whole volts on a 120 V base are a little finer
_MEMORY = 8  # steps for which a meter is doubted after a fault
_STRIKES, _FADING = 2.5, 0.95  # about three misfits in a dozen steps raise a channel's noise
_QUIET_STEPS = 96  # and it halves after so many without one
_LEAST_SCATTER = 1e-4
_UNITS = (1e3, 1e-3, 1e6, 100.0)


@dataclass(frozen=True, eq=False)
class Verdict:
    """How one step's (M,) readings compared with the prior and with each other."""

    readings: Floats
    predicted: Floats  # each reading, as the prior and all the others imply it
    std: Floats  # of the difference between the two
    faults: Collection[int]
    load_swing: Callable[[], Floats]  # as in `Gain`; needed only if a reading repeats


class Health:
    """Follows M channels through time."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        count = len(channels)
        self._is_voltage = np.array([c.quantity == "v_pu" for c in channels], dtype=bool)
        self._is_angle = np.array([c.quantity == "angle_deg" for c in channels], dtype=bool)
        self._bus = np.unique([c.bus.lower() for c in channels], return_inverse=True)[1]
        self._unit = self._is_voltage + np.degrees(1) * self._is_angle  # zero for a power
        self._holds = Holds(
            np.array([c.std for c in channels], dtype=float),
            np.unique([c.quantity for c in channels], return_inverse=True)[1],
            np.where(self._unit, _COARSEST * self._unit, np.inf),
        )
        self._step, self._doubted_until = 0, np.zeros(count, dtype=int)
        self._scatter, self._strikes, self._last_strike = np.zeros((3, count))
        self.previous = self._holds.previous  # the last reading before this step
        self.noise = np.zeros(count)  # what has shown itself beyond the stated noise

    def advance(self, readings: Floats, forecast: Floats, verdict: Verdict | None) -> None:
        """Close a step. There is no verdict if every reading was new and passed the test."""
        self._step += 1
        same = self._holds.advance(readings)
        self.previous = self._holds.previous
        if verdict is not None:
            self._doubted_until[list(verdict.faults)] = self._step + _MEMORY
            if same.any():
                self._holds.judge(
                    same, verdict.predicted, verdict.std, forecast, verdict.load_swing()
                )
            self._learn_scatter(verdict)
        if not self._step % _QUIET_STEPS:
            self._scatter[self._step - self._last_strike >= _QUIET_STEPS] /= 2
            self._scatter[self._scatter < _LEAST_SCATTER * self._unit] = 0
        self.noise = np.maximum(self._scatter, self._holds.rounding())

    def _learn_scatter(self, verdict: Verdict) -> None:
        """Raise the noise of channels that often misfit by a little, or of all if many do."""
        error = np.abs(verdict.readings - verdict.predicted)
        struck = (error > THRESHOLD * verdict.std) & (error < _TOLERANCE * self._unit)
        struck[list(verdict.faults)] = False
        if not struck.any():
            return
        faded = self._strikes * _FADING ** (self._step - self._last_strike)
        self._strikes[struck], self._last_strike[struck] = faded[struck] + 1, self._step
        for kind in (self._is_voltage, self._is_angle):
            hit = struck & kind
            level = np.where(hit & (self._strikes > _STRIKES), error / 2, 0)
            troubled = kind & (hit | (self._scatter > 0))
            if hit.any() and len(set(self._bus[troubled])) > max(1, len(set(self._bus[kind])) / 3):
                level[kind] = np.maximum(level[kind], np.median(error[hit]) / 2)
            # In powers of two, so that the gain is seldom rebuilt.
            raised, least = level > self._scatter, _LEAST_SCATTER * self._unit
            self._scatter[raised] = least[raised] * 2 ** np.round(
                np.log2(level[raised] / least[raised])
            )

    @property
    def doubted(self) -> Mask:
        """The channels that were faulty in the last few steps."""
        return self._doubted_until > self._step

    def suspects(self, readings: Floats, forecast: Floats) -> Mask:
        """Mark the doubted channels, and each power that mirrors its forecast."""
        mirrored = (self._unit == 0) & (np.abs(readings + forecast) < 0.5 * np.abs(forecast))
        suspects: Mask = self.doubted | mirrored
        return suspects

    def tolerance(self, readings: Floats) -> Floats:
        """Return the error below which a misfit is no fault. Only rounding excuses a repeat."""
        tolerance, same = _TOLERANCE * self._unit, readings == self.previous
        if same.any():
            rounding = np.where(self._unit, 2 * self._holds.resolution(), 0)
            tolerance[same] = np.minimum(rounding, _COARSEST * self._unit)[same]
        return tolerance

    def unfit(self, readings: Floats) -> Mask:
        """Mark the readings that need no test: held, or not those of a working meter."""
        impossible = np.isinf(readings) | (self._is_voltage & (np.abs(readings - 1) > 0.6))
        silent = readings == 0
        if (dead := silent & self._is_voltage).any():
            impossible |= silent & np.isin(self._bus, self._bus[dead])
        unfit: Mask = impossible | self._holds.held(readings)
        return unfit

    def reason(self, channel: int, reading: float, predicted: float) -> str:
        """Name the fault of a reading that was set aside."""

        def near(factor: float, tolerance: float) -> bool:
            return abs(reading - factor * predicted) < tolerance * abs(factor * predicted)

        if self._is_voltage[channel]:
            if abs(reading) < 0.05 and not near(1e-3, 0.1):
                return "dead"
            if near(-1, 0.2):
                return "wrong sign"
            if 50 < reading < 1e6 or any(near(f, 0.03) for f in (*_UNITS, 3**0.5, 3**-0.5)):
                return "wrong unit"
        elif reading == 0:
            return "dead"
        elif near(-1, 0.05 if self._is_angle[channel] else 0.6):
            return "wrong sign"
        elif any(near(f, 0.6) for f in ([np.pi / 180] if self._is_angle[channel] else _UNITS)):
            return "wrong unit"
        if reading != self.previous[channel]:
            return "gross error"
        return "frozen" if self._holds.is_frozen(channel) else "stale"

"""All that `bayes` prepares before a step's readings arrive, and that similar steps share."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from feederbench.arrays import Floats
from feederbench.estimators.screening import EVENT_PRICE, LOAD_PRICE, READING_PRICE, Groups
from feederbench.estimators.sharing import similar
from feederbench.models import Prior
from feederbench.models.linearisation import Linearisation
from feederbench.models.posterior import CovarianceForm, Posterior, row_squares
from feederbench.models.spread import Spread
from feederbench.network import Network
from feederbench.seeds import stream

_SAMPLES = 4
# Linearisation error is smooth along a feeder, so the inputs absorb nearly all of it. This share
# of it is left over, and counts as noise.
_UNABSORBED = 0.05
_HARMLESS = 0.3  # linearisation error, relative to the posterior's, that needs no AC iteration
_SOLVER_ERROR = 1e-7  # p.u.
_TINY_CONTROL, _TINY_SWING = 1e-7, 1e-4


class Gain:
    """The posterior for a prior's spread and the (M,) noise of the channels and then the relays.

    `sensors` is as `sensor_keys` gives it.
    """

    def __init__(
        self,
        linear: Linearisation,
        prior: Prior,
        noise: Floats,
        sensors: Sequence[str | None],
        *,
        correlated: bool,
        model_error: bool,
    ) -> None:
        self._channels = channels = len(sensors)
        self.linear, self._prior, self._noise = linear, prior, noise
        # Controls that should not move, and a swing of all loads together, get a spread too small
        # to matter. It gives the bad-data test an input to blame if they move after all.
        spread = Spread.of(
            prior.loads, np.maximum(prior.control_std, _TINY_CONTROL), correlated=correlated
        )
        swing = np.concatenate([_TINY_SWING * prior.loads.mean.ravel(), 0 * prior.controls])
        spread = replace(spread, shared=np.column_stack([spread.shared, swing]))
        loads, controls = prior.loads.mean.size, len(prior.controls)
        self.prices = np.repeat(
            [READING_PRICE, EVENT_PRICE, LOAD_PRICE, EVENT_PRICE, LOAD_PRICE, EVENT_PRICE],
            [channels, len(noise) - channels, loads, controls, spread.shared.shape[1] - 1, 1],
        )

        changes = spread @ stream(0, "linearisation").standard_normal((spread.size, _SAMPLES))
        self._load_changes = changes * (np.arange(len(changes)) < loads)[:, None]
        # A relay holds its tap closer than the tap's own spread says.
        changes[loads:] /= np.hypot(1, prior.control_std / prior.relay_std)[:, None]
        moved, node_error, reading_error = linear.error(changes)
        # The floor keeps S positive definite in floating point when sensors depend on each other.
        noise = np.maximum(noise, 1e-6 * moved + 1e-10)
        if model_error:
            noise = np.hypot(noise, _UNABSORBED * reading_error + _SOLVER_ERROR)
        self.noise = noise
        self.posterior = posterior = Posterior.of(linear, spread, noise)
        keys: list[Hashable] = [*sensors, *[None] * (len(noise) - channels + loads)]
        keys += _banks(linear.equations.network)
        units = np.concatenate([noise, np.ones(loads), spread.diagonal[loads:]])
        self.groups = Groups(keys, 1 / units)
        self.variance = posterior.variance + model_error * _SOLVER_ERROR**2
        self.std = np.sqrt(self.variance)
        self.std.flags.writeable = False  # every estimate with this gain refers to it

        # Where the feeder is nearly linear, one product with this matrix is the whole update. Its
        # rows give the change in each magnitude, and then each reading's and each group's test.
        # Single precision halves the memory that the product reads. Its rounding, relative to the
        # error bars, is 1e-7 of an innovation over its noise, which the floor above keeps small.
        self.matrix: NDArray[np.float32] | None = None
        is_linear = node_error @ node_error < _HARMLESS**2 * self.variance.sum()
        if is_linear and isinstance(posterior, CovarianceForm):
            root = posterior.root[: len(noise)]
            tested = np.vstack([root, self.groups @ posterior.root])
            size = np.sqrt(np.maximum(row_squares(tested), np.finfo(float).tiny))
            tests = tested @ root.T * posterior.weight / size[:, None]
            self.matrix = np.empty((len(self.std) + len(tests), channels), np.float32, order="F")
            self.matrix[: len(self.std)] = posterior.gain()[:, :channels]
            self.matrix[len(self.std) :] = tests[:, :channels]

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it holds."""
        return self.posterior.nbytes + self.linear.factor.nbytes

    @cached_property
    def load_swing(self) -> Floats:
        """Roughly how far the loads' errors move each (M,) voltage reading."""
        linear, channels = self.linear, self._channels
        moved = [linear.by_state @ linear.response(c).view(float) for c in self._load_changes.T]
        return (np.sqrt(np.mean(np.square(moved), 0)) * linear.observation.is_magnitude)[:channels]

    def change(self, innovation: Floats) -> Floats:
        """Return the (U,) change of the inputs that the channels' innovations imply."""
        posterior, count = self.posterior, len(innovation)
        shift = np.zeros(posterior.size)
        shift[:count] = posterior.weight[:count] * innovation
        return posterior.spread @ posterior.information(shift)[posterior.readings :]

    def fits(self, prior: Prior, noise: Floats, tolerance: float) -> bool:
        """Say whether another step's spread and noise are close enough to share this gain."""
        mine = self._prior
        return (
            similar(mine.loads.std, prior.loads.std, tolerance)
            and _close(mine.control_std, prior.control_std, 2 * tolerance)
            and _close(self._noise, noise, tolerance)
            and _same(mine.loads.loadings, prior.loads.loadings)
            and _same(mine.loads.pq_correlation, prior.loads.pq_correlation)
        )


def _close(first: Floats, second: Floats, tolerance: float) -> bool:
    return _same(first, second) or np.allclose(first, second, rtol=tolerance, atol=0)


def far_bus(network: Network, branch: int) -> int:
    """Return the bus at the end of a branch that is away from the source."""
    return int(network.conductors.bus[network.branches[branch].conductors.max()])


def _banks(network: Network) -> list[int | None]:
    """Return `Groups` keys that join the taps which feed one bus, since they often move as one."""
    return [far_bus(network, c.branch) if c.kind == "tap" else None for c in network.controls]


def _same(first: Floats, second: Floats) -> bool:
    return first is second or np.array_equal(first, second)

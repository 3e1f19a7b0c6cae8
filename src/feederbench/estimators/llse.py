"""The paper's linear least squares estimator, as written. See docs/baselines.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Mask
from feederbench.errors import InputError, NotApplicableError
from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.sharing import Recent, similar
from feederbench.estimators.voltmeters import NONE, Voltmeters
from feederbench.models import Prior
from feederbench.models.equations import Equations
from feederbench.models.lindistflow import LinDist3Flow, check_radial
from feederbench.models.posterior import row_squares
from feederbench.network import Channel, Network
from feederbench.network.admittance import difference

_MOST_VALUES = 100_000_000  # in one dense matrix: 0.8 GB
_DEPENDENT = 1e-12
_ROWS = 512  # nodes at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class _Gain:
    """All that depends on the taps, the loads' spread and which of the V meters report."""

    prior: Prior
    present: Mask  # (V,)
    model: LinDist3Flow
    matrix: Floats  # (N, present) from squared readings to squared magnitudes
    blind: Mask  # (N,) no meter to anchor at
    half_width: Floats  # (N,) half the standard deviation of the squared magnitude

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.model.nbytes


class LLSE(Estimator):
    """The paper's estimator, on the squared magnitudes y of LinDist3Flow at the prior's taps.

        dy_e = Z_e mean + Z_e S Z_m' pinv(Z_m S Z_m') (dy_m - Z_m mean),  V = sqrt(y_near + dy_e)

    dy_m are differences between sensors, dy_e those from each node to its nearest sensor, and S
    the diagonal covariance of the loads. It knows no sensor noise, model error or moving tap, and
    nor does its standard deviation. Channels other than voltage magnitudes are ignored.

    Args:
        share: Steps at the same taps share a gain while their loads' standard deviations agree
            to this fraction.
    """

    def __init__(self, *, share: float = 0.15) -> None:
        self._share = share

    def setup(self, network: Network, channels: Sequence[Channel]) -> None:
        check_radial(network)
        rows = len(network.nodes.bus)
        columns = max(2 * len(network.devices.names), sum(c.quantity == "v_pu" for c in channels))
        if rows * columns > _MOST_VALUES:
            raise NotApplicableError(
                f"llse needs a dense matrix of {rows:,} by {columns:,} on {network.name}, and its "
                f"limit is {_MOST_VALUES:,} values. Use bayes or wls, which are sparse."
            )
        self._network, self._meters = network, Voltmeters(network, channels)
        self._equations = Equations.of(network)
        self._outputs = sparse.vstack([self._equations.nodes, self._meters.phasors], "csr")
        self._gains: Recent[_Gain] = Recent()
        self._prior: Prior | None = None
        self._present = np.ones(len(self._meters.index), dtype=bool)

    def predict(self, prior: Prior) -> None:
        # The meters that reported last are the best guess at those that will.
        self._prior, present = prior, self._present
        self._gain = gain = self._gains.get(
            lambda gain: (
                np.array_equal(gain.present, present)
                and np.array_equal(gain.prior.controls, prior.controls)
                and similar(gain.prior.loads.std, prior.loads.std, self._share)
            ),
            lambda: self._build(prior, present),
        )
        squares = gain.model.solve(prior.loads.mean, outputs=self._outputs)[0]
        nodes, meters = np.split(squares, [len(gain.matrix)])
        forecast = np.abs(self._network.nodes.phasors(prior.voltage))
        self._offset = np.where(gain.blind, forecast**2, nodes - gain.matrix @ meters[present])
        self._std = gain.half_width / forecast
        self._std.flags.writeable = False  # every estimate of this step refers to it

    def update(self, readings: Floats) -> Estimate:
        if self._prior is None:
            raise InputError("Call predict with this step's prior before update.")
        values = self._meters.select(readings)
        present = np.isfinite(values)
        if np.count_nonzero(present != self._present):
            self._present = present
            self.predict(self._prior)
        squares = self._offset + self._gain.matrix.dot(values[present] ** 2)
        return Estimate(np.sqrt(np.maximum(squares, 0)), self._std)

    def _build(self, prior: Prior, present: Mask) -> _Gain:
        model = LinDist3Flow(self._network, prior.controls)
        slopes = model.sensitivity(self._outputs)
        slopes *= prior.loads.std  # Z sqrt(S)
        anchor, (far, near) = self._meters.nearest(present), self._meters.pairs(present)
        nodes, meters = np.split(slopes.reshape(len(slopes), -1), [len(anchor)])

        # With these weights the differences become independent and of unit variance.
        measured = meters[far] - meters[near]
        variances, modes = np.linalg.eigh(measured @ measured.T)
        kept = variances > _DEPENDENT * row_squares(meters).max(initial=0)
        weights = (modes[:, kept] / np.sqrt(variances[kept])).T
        whitened = weights @ measured
        from_meters = weights @ difference(far, near, len(present))

        matrix, variance = np.zeros((len(anchor), len(present))), np.empty(len(anchor))
        for start in range(0, len(anchor), _ROWS):
            block = slice(start, start + _ROWS)
            to_anchor = difference(anchor[block], np.full_like(anchor[block], NONE), len(present))
            estimated = nodes[block] - to_anchor @ meters
            explained = estimated @ whitened.T
            matrix[block] = explained @ from_meters + to_anchor
            variance[block] = row_squares(estimated) - row_squares(explained)
        half_width = np.sqrt(np.maximum(variance, 0)) / 2
        return _Gain(prior, present, model, matrix[:, present], anchor == NONE, half_width)

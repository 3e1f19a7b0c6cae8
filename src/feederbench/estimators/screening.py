"""Tell bad readings from real surprises, by the normalised innovations.

A misfit has rival explanations: one reading is wrong, or one input (a load, a tap, all loads
together) is far from its forecast. Freeing candidate j lowers the misfit by z_j^2. Each kind has a
price, and the best net gain wins. A swing that several sensors see lowers the misfit by more than
any single reading can, so it is believed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from feederbench.arrays import Floats, Mask
from feederbench.models.posterior import Posterior, row_squares

THRESHOLD = 5.0  # standard deviations
READING_PRICE = THRESHOLD**2
EVENT_PRICE = 36.0  # a control or a relay: dearer than a reading, so it needs a second witness
LOAD_PRICE = 9.0  # to which the size of the swing is added, as under a Student t with 4 degrees

_SHORTLIST = 4
_MOST_FREED = 32
_MEDIAN_OF_NORMAL = 0.6745


@dataclass(frozen=True, eq=False)
class Fit:
    """The update with some readings and inputs set free, in the indices of `Posterior`."""

    posterior: Posterior
    freed: list[int]
    columns: Floats  # (M + P, k) of the information
    whiten: Floats  # (k, k); whiten.T @ whiten is the covariance of `bias`
    bias: Floats  # (k,) how far each freed item is off, in its own standard deviations
    residual: Floats  # (M + P,)

    @classmethod
    def of(cls, posterior: Posterior, residual: Floats, freed: Sequence[int] = ()) -> "Fit":
        """Free some items, given the residual with none freed."""
        freed, columns = list(freed), posterior.columns(freed)
        gram = columns[freed]
        lower = np.linalg.cholesky((gram + gram.T) / 2 + 1e-9 * np.diag(gram.diagonal()))
        whiten = linalg.solve_triangular(lower, np.eye(len(freed)), lower=True) if freed else lower
        bias = whiten.T @ (whiten @ residual[freed])
        return cls(posterior, freed, columns, whiten, bias, residual - columns @ bias)

    @property
    def inputs(self) -> Floats:
        """The (P,) posterior mean of w."""
        total = self.residual.copy()
        total[self.freed] += self.bias
        return total[self.posterior.readings :]

    def precision(self) -> Floats:
        """Return the diagonal of the information that is left; infinite where none is."""
        root = self.posterior.root
        before = row_squares(root)
        left = before
        if self.freed:
            left = row_squares(
                root - self.columns @ (self.whiten.T @ self.whiten @ root[self.freed])
            )
        return np.where(left > 1e-7 * before, left, np.inf)

    def added_variance(self) -> Floats:
        """Return the (N,) variance of the voltages that freeing has added."""
        moved = -self.columns
        moved[self.freed, np.arange(len(self.freed))] += 1
        posterior = self.posterior
        changes = posterior.spread @ (moved[posterior.readings :] @ self.whiten.T)
        return row_squares(posterior.linear.magnitudes(changes))


def screen(
    start: Fit, residual: Floats, prices: Floats, sensed: Mask, threshold: float = THRESHOLD
) -> tuple[Fit, float]:
    """Free what explains the misfit. Return that fit, and how large the rest is, 1 being usual.

    `sensed` (M,) marks the rows that hold a reading. As in the generalised extreme Studentised
    deviate test, candidates are taken one by one, and kept up to the last that stands out from
    the rest. So several faults cannot mask each other, and a noise level that was stated too low
    does not condemn every meter.
    """
    posterior, count = start.posterior, start.posterior.readings
    fit, precision = start, start.precision()
    z = np.abs(fit.residual) / np.sqrt(precision)
    best = fit, _scale(z, sensed, fit)
    for _ in range(min(max(4, sensed.sum() // 4), _MOST_FREED)):
        if z[:count].max(initial=0) <= threshold:
            break
        candidate, size = best_explanation(fit, precision, prices)
        if size <= threshold:
            break
        fit = Fit.of(posterior, residual, [*fit.freed, candidate])
        precision = fit.precision()
        z = np.abs(fit.residual) / np.sqrt(precision)
        if size > threshold * (scale := _scale(z, sensed, fit)):
            best = fit, scale

    # An early pick may have been only a stand-in for later ones.
    fit, scale = best
    while len(fit.freed) > len(start.freed):
        size = (np.abs(fit.bias) / np.sqrt(row_squares(fit.whiten.T)))[len(start.freed) :]
        if size.min() > threshold * scale:
            break
        weakest = fit.freed[len(start.freed) + size.argmin()]
        fit = Fit.of(posterior, residual, [k for k in fit.freed if k != weakest])
    return fit, scale


def best_explanation(fit: Fit, precision: Floats, prices: Floats) -> tuple[int, float]:
    """Return the candidate with the best net gain, and its z."""

    def net_gain(which: Floats | slice, precision: Floats) -> Floats:
        residual, price = fit.residual[which], prices[which]
        tail = 5 * np.log1p((residual / precision) ** 2 / 4)
        return residual**2 / precision - price - np.where(price == LOAD_PRICE, tail, 0)

    # On a large feeder the precision is an estimate, so the leaders are compared exactly.
    gain = np.where(np.isfinite(precision), net_gain(slice(None), precision), -np.inf)
    leaders = np.concatenate(
        [
            np.argsort(-np.where(prices == price, gain, -np.inf))[:_SHORTLIST]
            for price in np.unique(prices)
        ]
    )
    leaders = np.unique(leaders[np.isfinite(gain[leaders])])
    whole = fit.posterior.columns(leaders.tolist())[leaders, np.arange(len(leaders))]
    exact = whole - row_squares(fit.columns[leaders] @ fit.whiten.T)
    exact = np.where(exact > 1e-7 * np.abs(whole), exact, np.inf)
    if not len(leaders):
        return 0, 0.0
    winner = net_gain(leaders, exact).argmax()
    return int(leaders[winner]), abs(fit.residual[leaders[winner]]) / np.sqrt(exact[winner])


def _scale(z: Floats, sensed: Mask, fit: Fit) -> float:
    kept = sensed.copy()
    kept[[k for k in fit.freed if k < len(kept)]] = False
    rest = z[: len(kept)][kept]
    return max(1.0, float(np.median(rest)) / _MEDIAN_OF_NORMAL) if len(rest) >= 6 else 1.0

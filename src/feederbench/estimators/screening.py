"""Tell bad readings from real surprises, by the normalised innovations. See docs/bad-data.md.

A misfit has rival explanations: one reading is wrong, a sensor is wrong on all its phases, or one
input (a load, all loads, a tap, a bank of taps) is far from its forecast. Freeing candidate j
lowers the misfit by z_j^2. Each kind has a price, and the best net gain wins. A swing that several
sensors see lowers the misfit by more than any single sensor can, so it is believed.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from feederbench.arrays import Floats, Indices, Mask
from feederbench.models.posterior import Posterior, row_squares
from feederbench.network import Channel

THRESHOLD = 5.0  # standard deviations
READING_PRICE = THRESHOLD**2
SUSPECT_PRICE = 12.0  # a reading that there is other cause to doubt
EVENT_PRICE = 36.0  # a control or a relay: dearer than a sensor, so it needs a second witness
LOAD_PRICE = 9.0  # to which the size of the swing is added, as under a Student t with 4 degrees

_SHORTLIST = 4
_RIVALS = 2
_MOST_FREED = 32
_MEDIAN_OF_NORMAL = 0.6745


class Groups:
    """Sets of items that one cause moves together, such as the phases of a sensor.

    `keys` gives each item its set, or None. An item moves by its entry of `weights`.
    """

    def __init__(self, keys: Sequence[Hashable], weights: Floats | None = None) -> None:
        found: dict[Hashable, list[int]] = {}
        for item, key in enumerate(keys):
            if key is not None:
                found.setdefault(key, []).append(item)
        self.members = [items for items in found.values() if len(items) > 1]
        self.items = np.array([item for items in self.members for item in items], dtype=np.intp)
        self.starts = np.cumsum([0, *map(len, self.members)])[:-1]
        self.weights = np.ones(len(keys)) if weights is None else weights

    def __matmul__(self, values: Floats) -> Floats:
        """Return the weighted sum of each set's rows."""
        weighted = (values[self.items].T * self.weights[self.items]).T
        return np.add.reduceat(weighted, self.starts, axis=0)


def sensor_keys(channels: Sequence[Channel]) -> list[str | None]:
    """Return `Groups` keys that join the voltage magnitudes of each bus."""
    return [channel.bus.lower() if channel.quantity == "v_pu" else None for channel in channels]


def meters_of(channels: Sequence[Channel]) -> list[list[int]]:
    """Return channels that fail together by unequal amounts: a bus's powers, and all angles."""
    return Groups(
        [
            None if c.quantity == "v_pu" else (c.quantity == "angle_deg" or c.bus.lower())
            for c in channels
        ]
    ).members


@dataclass(frozen=True, eq=False)
class Fit:
    """The update with some readings and inputs set free, in the indices of `Posterior`."""

    posterior: Posterior
    freed: list[int]
    columns: Floats  # (M + P, k) of the information
    whiten: Floats  # (k, k); whiten.T @ whiten is the covariance of `bias`
    bias: Floats  # (k,) how far each freed item is off, in its own standard deviations
    residual: Floats  # (M + P,)
    slack: Mapping[int, float] = field(default_factory=dict)  # the std of a bias that is bounded

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        residual: Floats,
        freed: Sequence[int] = (),
        slack: Mapping[int, float] | None = None,
    ) -> "Fit":
        """Free some items, given the residual with none freed."""
        freed, columns, slack = list(freed), posterior.columns(freed), slack or {}
        gram = columns[freed]
        ridge = 1e-9 * gram.diagonal() + [slack.get(k, np.inf) ** -2 for k in freed]
        lower = np.linalg.cholesky((gram + gram.T) / 2 + np.diag(ridge))
        whiten: Floats = np.eye(len(freed))
        if freed:
            whiten = linalg.solve_triangular(lower, whiten, lower=True)
        bias = whiten.T @ (whiten @ residual[freed])
        return cls(posterior, freed, columns, whiten, bias, residual - columns @ bias, slack)

    @property
    def inputs(self) -> Floats:
        """The (P,) posterior mean of w."""
        total = self.residual.copy()
        total[self.freed] += self.bias
        return total[self.posterior.readings :]

    @cached_property
    def root(self) -> Floats:
        """A square root of the information that is left."""
        root = self.posterior.root
        if not self.freed:
            return root
        return root - self.columns @ (self.whiten.T @ self.whiten @ root[self.freed])

    @cached_property
    def precision(self) -> Floats:
        """The diagonal of the information that is left; infinite where none is."""
        return _left(self.root, self.posterior.root)

    def added_variance(self) -> Floats:
        """Return the (N,) variance of the voltages that freeing has added."""
        moved = -self.columns
        moved[self.freed, np.arange(len(self.freed))] += 1
        posterior = self.posterior
        changes = posterior.spread @ (moved[posterior.readings :] @ self.whiten.T)
        return row_squares(posterior.linear.magnitudes(changes))


@dataclass(frozen=True, eq=False)
class Screen:
    """The test for one step. Its candidates are the items of `Posterior`, and then the groups."""

    prices: Floats  # (M + P,)
    groups: Groups
    sensed: Mask  # (M,) the channels that have a reading
    tolerance: Floats  # (M,) in units of the noise: a smaller error is scatter, and no fault
    meters: Sequence[Sequence[int]] = ()  # as `meters_of` gives them

    def __call__(self, start: Fit, residual: Floats, lenience: float = 1.0) -> tuple[Fit, float]:
        """Free what explains the misfit. Return that fit, and how large the rest is, 1 being usual.

        A meter's P and Q vouch for each other, so no single pick finds that both are wrong. The
        search is therefore repeated without the most doubtful meters, and the best net gain wins.
        """
        best = self._search(start, start, residual, lenience)
        if len(best[0].freed) == len(start.freed):
            return best
        z = np.abs(start.residual) / np.sqrt(start.precision)
        meters = [[k for k in meter if self.sensed[k]] for meter in self.meters]
        meters = [meter for meter in meters if len(meter) > 1 and z[meter].max() > THRESHOLD]
        gain = self._net_gain(best[0], start, residual)
        for meter in sorted(meters, key=lambda meter: -z[meter].max())[:_RIVALS]:
            first = Fit.of(start.posterior, residual, [*start.freed, *meter])
            rival = self._search(start, first, residual, lenience)
            if (rival_gain := self._net_gain(rival[0], start, residual)) > gain:
                best, gain = rival, rival_gain
        return best

    def _net_gain(self, fit: Fit, start: Fit, residual: Floats) -> float:
        """Return the fall in chi-square, less the price of what was freed since `start`."""
        freed, price = set(fit.freed) - set(start.freed), 0.0
        for members in (*self.groups.members, *self.meters):
            if len(both := freed.intersection(members)) > 1:
                freed, price = freed - both, price + self.prices[list(both)].min() + 1
        return float(residual[fit.freed] @ fit.bias - price - self.prices[list(freed)].sum())

    def _search(
        self, start: Fit, first: Fit, residual: Floats, lenience: float
    ) -> tuple[Fit, float]:
        """Go on from `first`, whose own picks beyond `start` may be taken back.

        As in the generalised extreme Studentised deviate test, candidates are taken one by one, and
        kept up to the last that stands out from the rest. So several faults cannot mask each
        other, and a noise level that was stated too low does not condemn every meter.
        """
        posterior, fit = start.posterior, first
        limits = lenience * np.sqrt(np.clip(self._prices, SUSPECT_PRICE, READING_PRICE))
        limits[posterior.readings : posterior.size] = lenience * THRESHOLD
        observed = np.r_[: posterior.readings, posterior.size : len(limits)]
        best = fit, self._scale(fit)
        for _ in range(min(max(6, self.sensed.sum() // 4), _MOST_FREED)):
            scores, precision = self._scores(fit)
            if not np.any((scores**2 > precision * limits**2)[observed]):
                break
            winner, size = self._best(fit, scores, precision)
            if size <= limits[winner]:
                break
            new = [k for k in self._direction(winner)[0] if k not in fit.freed]
            if winner >= posterior.size:  # the group has failed, so each member needs less proof
                limits[new] = lenience * SUSPECT_PRICE**0.5
            fit = Fit.of(posterior, residual, [*fit.freed, *new])
            if size > limits[winner] * (scale := self._scale(fit)):
                best = fit, scale

        # An early pick may have been only a stand-in for later ones.
        (fit, scale), given = best, len(start.freed)
        while len(fit.freed) > given:
            z = np.abs(fit.bias) / np.sqrt(row_squares(fit.whiten.T))
            margin = (z / limits[fit.freed])[given:]
            if margin.min() > scale:
                break
            weakest = fit.freed[given + margin.argmin()]
            fit = Fit.of(posterior, residual, [k for k in fit.freed if k != weakest])

        errors = zip(fit.freed[given:], np.abs(fit.bias[given:]), strict=True)
        if slack := {k: e / 2 for k, e in errors if k < len(self.sensed) and e < self.tolerance[k]}:
            fit = Fit.of(posterior, residual, fit.freed, slack)
        return fit, scale

    @cached_property
    def _prices(self) -> Floats:
        """A group costs a little more than its cheapest member."""
        cheapest = np.minimum.reduceat(self.prices[self.groups.items], self.groups.starts)
        return np.append(self.prices, cheapest + 1)

    def _scores(self, fit: Fit) -> tuple[Floats, Floats]:
        """Return each candidate's residual and precision."""
        left = self.groups @ fit.root
        precision = _left(left, self.groups @ fit.posterior.root if fit.freed else left)
        return (
            np.concatenate([fit.residual, self.groups @ fit.residual]),
            np.concatenate([fit.precision, precision]),
        )

    def _direction(self, candidate: int) -> tuple[list[int], Floats]:
        """Return the items that a candidate moves, and by how much."""
        if (group := candidate - len(self.prices)) < 0:
            return [candidate], np.ones(1)
        items = [k for k in self.groups.members[group] if k >= len(self.sensed) or self.sensed[k]]
        return items, self.groups.weights[items]

    def _best(self, fit: Fit, scores: Floats, precision: Floats) -> tuple[int, float]:
        """Return the candidate with the best net gain, and its z."""

        def net_gain(which: Indices | slice, precision: Floats) -> Floats:
            score, price = scores[which], self._prices[which]
            tail = np.where(price == LOAD_PRICE, 5 * np.log1p((score / precision) ** 2 / 4), 0)
            return np.where(np.isfinite(precision), score**2 / precision - price - tail, -np.inf)

        # On a large feeder the precision is an estimate, so the leaders are compared exactly.
        gain = net_gain(slice(None), precision)
        kinds = (np.flatnonzero(self._prices == price) for price in np.unique(self._prices))
        leaders = np.concatenate([kind[np.argsort(-gain[kind])[:_SHORTLIST]] for kind in kinds])
        leaders = leaders[np.isfinite(gain[leaders])]
        directions = [self._direction(int(leader)) for leader in leaders]
        fit.posterior.columns([k for items, _ in directions for k in items])  # in one solve
        exact = np.full(len(leaders), np.inf)
        for n, (items, weights) in enumerate(directions):
            whole = weights @ fit.posterior.columns(items)[items] @ weights
            left = whole - np.sum((fit.whiten @ (weights @ fit.columns[items])) ** 2)
            if left > 1e-7 * abs(whole):
                exact[n] = left
        winner = net_gain(leaders, exact).argmax()
        return int(leaders[winner]), abs(scores[leaders[winner]]) / np.sqrt(exact[winner])

    def _scale(self, fit: Fit) -> float:
        kept = self.sensed.copy()
        kept[[k for k in fit.freed if k < len(kept)]] = False
        z = (np.abs(fit.residual) / np.sqrt(fit.precision))[: len(kept)][kept]
        return max(1.0, float(np.median(z)) / _MEDIAN_OF_NORMAL) if len(z) >= 6 else 1.0


def _left(root: Floats, before: Floats) -> Floats:
    left = row_squares(root)
    return np.where(left > 1e-7 * (left if root is before else row_squares(before)), left, np.inf)

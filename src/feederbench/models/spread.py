"""The prior covariance of the inputs, as a square root."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Sparse
from feederbench.forecast.prior import LoadPrior


@dataclass(frozen=True, eq=False)
class Spread:
    """du = [own, shared] @ w, where the U + R entries of w are independent standard normals.

    The inputs are ordered kW (D), kvar (D), controls. `own` is diagonal, but for the part of each
    device's kvar that follows its kW.
    """

    diagonal: Floats  # (U,)
    coupling: Floats  # (D,)
    shared: Floats  # (U, R)

    @classmethod
    def of(cls, loads: LoadPrior, control_std: Floats, *, correlated: bool = True) -> "Spread":
        """Build it from a load prior. Without `correlated`, only each variance is kept."""
        loadings = loads.loadings if correlated else loads.loadings[:, :, :0]
        rho = loads.pq_correlation * correlated
        p, q = loads.std * np.sqrt(np.maximum(1 - (loadings**2).sum(axis=2), 0))
        diagonal = np.concatenate([p, q * np.sqrt(1 - rho**2), control_std])
        shared = np.zeros((len(diagonal), loadings.shape[2]))
        shared[: 2 * len(p)] = np.concatenate(loads.std[:, :, None] * loadings)
        return cls(diagonal, q * rho, shared)

    @property
    def size(self) -> int:
        """The length of w."""
        return sum(self.shared.shape)

    @cached_property
    def own(self) -> Sparse:
        """The (U, U) block that is not shared."""
        below = np.zeros(len(self.diagonal) - len(self.coupling))
        below[: len(self.coupling)] = self.coupling
        offsets = [0, -len(self.coupling)]
        return sparse.diags_array([self.diagonal, below], offsets=offsets, format="csc")

    def __matmul__(self, w: Floats) -> Floats:
        inputs, devices = len(self.diagonal), len(self.coupling)
        change = (self.diagonal * w[:inputs].T).T + self.shared @ w[inputs:]
        change[devices : 2 * devices] += (self.coupling * w[:devices].T).T
        return change

    def after(self, sensitivity: Floats) -> Floats:
        """Turn a (k, U) sensitivity to the inputs into the (k, U + R) sensitivity to w."""
        own, devices = sensitivity * self.diagonal, len(self.coupling)
        own[:, :devices] += sensitivity[:, devices : 2 * devices] * self.coupling
        return np.hstack([own, sensitivity @ self.shared])

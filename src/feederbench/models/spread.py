"""The prior covariance of the inputs, as a square root."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Sparse
from feederbench.forecast.prior import LoadPrior


@dataclass(frozen=True, eq=False)
class Spread:
    """du = [own, shared] @ w, where the U + R entries of w are independent standard normals."""

    own: Sparse  # (U, U), in the order kW, kvar, controls
    shared: Floats  # (U, R)

    @classmethod
    def of(cls, loads: LoadPrior, control_std: Floats, *, correlated: bool = True) -> "Spread":
        """Build it from a load prior. Without `correlated`, only each variance is kept."""
        loadings = loads.loadings if correlated else loads.loadings[:, :, :0]
        rho = loads.pq_correlation * correlated
        p, q = loads.std * np.sqrt(np.maximum(1 - (loadings**2).sum(axis=2), 0))
        diagonal = np.concatenate([p, q * np.sqrt(1 - rho**2), control_std])
        below = np.concatenate([q * rho, np.zeros(len(control_std))])
        own = sparse.diags_array([diagonal, below], offsets=[0, -len(p)], format="csc")
        shared = np.zeros((len(diagonal), loadings.shape[2]))
        shared[: 2 * len(p)] = np.concatenate(loads.std[:, :, None] * loadings)
        return cls(own, shared)

    @property
    def size(self) -> int:
        """The length of w."""
        return sum(self.shared.shape)

    def __matmul__(self, w: Floats) -> Floats:
        inputs = len(self.shared)
        return self.own @ w[:inputs] + self.shared @ w[inputs:]

    def after(self, sensitivity: Floats) -> Floats:
        """Turn a (k, U) sensitivity to the inputs into the (k, U + R) sensitivity to w."""
        return np.hstack([sensitivity @ self.own, sensitivity @ self.shared])

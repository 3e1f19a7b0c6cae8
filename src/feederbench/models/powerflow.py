"""Solve the AC equations for given loads and controls."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feederbench.arrays import Floats, Phasors, Sparse
from feederbench.errors import ConvergenceError
from feederbench.models.equations import Equations

_TOLERANCE = 1e-8  # p.u.
_ROUND_OFF = 1e-6  # p.u.; near-zero impedances can stall the iteration below this
_MOST_IMPEDANCES = 500_000


class Factor:
    """The sparse LU factors of a matrix whose rows differ in size by many decades.

    A `nodal` matrix, such as a power-flow Jacobian, is symmetric in pattern and strong near its
    diagonal, which allows an ordering with half the fill.
    """

    def __init__(self, matrix: Sparse, *, nodal: bool = False) -> None:
        scaled = sparse.csc_array(matrix, copy=True)
        self._scale = row_scale(scaled)
        scaled.data *= self._scale[scaled.indices]
        order = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.1} if nodal else {}
        try:
            # A feeder's supernodes are tiny, and SuperLU is quicker when it does not pad them.
            self._lu = splu(scaled, relax=1, panel_size=4, **order)
        except RuntimeError:
            raise ConvergenceError("The network equations are singular at this load.") from None
        self.nbytes = 12 * self._lu.nnz

    def solve(self, right: Any) -> Any:
        """Return `inverse @ right` for a vector or for columns."""
        return self._lu.solve((self._scale * right.T).T)

    def solve_transposed(self, right: Any) -> Any:
        """Return `inverse.T @ right` for a vector or for columns."""
        return (self._scale * self._lu.solve(right, "T").T).T


def row_scale(matrix: Sparse) -> Floats:
    """Return the factors that bring the largest entry of each row of a CSC matrix to one."""
    largest = np.full(matrix.shape[0], np.finfo(float).tiny)
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return 1 / largest


class PowerFlow:
    """Newton's method, which keeps a factorised Jacobian for as long as it converges quickly."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._factor: Factor | None = None

    def solve(self, loads: Floats, controls: Floats, start: Phasors | None = None) -> Phasors:
        """Return the state for (2, D) loads and (K,) controls."""
        equations = self._equations
        if start is None:
            matrix, current = equations.linear(controls)
            start, self._factor = Factor(matrix, nodal=True).solve(current), None
        x, last = start, np.inf
        for _ in range(40):
            if self._factor is None:
                # For one vector, SuperLU's transposed solve takes half the time of its plain one.
                self._factor = Factor(equations.jacobian(x, loads, controls).T, nodal=True)
            mismatch = equations.mismatch(x, loads, controls)
            step = self._factor.solve_transposed(mismatch.view(float)).view(complex)
            x = x - step
            size = np.abs(equations.nodes @ step).max()
            rate = size / last
            if size * (rate or 1) < _TOLERANCE or (size < _ROUND_OFF and rate > 0.5):
                return x
            if not size < 10:
                break
            if rate > 0.3:
                self._factor = None
            last = size
        self._factor = None
        raise ConvergenceError(
            f"The power flow of {equations.network.name} has no solution at {loads[0].sum():,.0f} "
            "kW. Check that the loads are in kW, and within what the feeder can carry."
        )


class LegFlow:
    """The power flow at fixed controls, iterated on the voltages across the devices' legs alone.

    The rest of a feeder is linear, so with few legs this is much quicker than Newton's method.
    """

    def __init__(self, equations: Equations, controls: Floats) -> None:
        self._equations, self.controls = equations, controls
        matrix, current = equations.linear(controls)
        factor = Factor(matrix, nodal=True)
        self._unloaded = factor.solve(current)
        self._impedance = factor.solve(equations.legs.toarray().T)  # (size, L)
        self._open, self._mutual = equations.legs @ self._unloaded, equations.legs @ self._impedance

    @staticmethod
    def suits(equations: Equations) -> bool:
        """Say whether a feeder has few enough legs."""
        return 0 < equations.size * len(equations.share) <= _MOST_IMPEDANCES

    def solve(self, loads: Floats) -> Phasors | None:
        """Return the state for (2, D) loads, or None if they are too heavy for this method."""
        power, across = self._equations.leg_power(loads), self._open
        with np.errstate(all="ignore"):
            for _ in range(30):
                drawn = np.conj(power / across)
                last, across = across, self._open - self._mutual @ drawn
                if np.abs(across - last).max() < _TOLERANCE / 10:
                    state: Phasors = self._unloaded - self._impedance @ drawn
                    return state
        return None

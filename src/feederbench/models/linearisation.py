"""The feeder to first order around a forecast, from the sparse power-flow Jacobian."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Phasors, Sparse
from feederbench.models.equations import Equations, real_part
from feederbench.models.observation import Observation
from feederbench.models.powerflow import Factor
from feederbench.models.prior import Prior
from feederbench.models.spread import Spread

DENSE_VALUES = 3_000_000  # the largest dense sensitivity that is worth forming
_BLOCK = 64  # right-hand sides per solve, which bounds the memory


class Linearisation:
    """How small changes du of the U inputs (kW, kvar, controls) move the state and the readings.

    jacobian @ dx = drive @ du,    d(readings) = by_state @ dx + by_input @ du
    """

    def __init__(self, equations: Equations, observation: Observation, prior: Prior) -> None:
        self.equations, self.observation, self.prior = equations, observation, prior
        self.state = x = equations.state(prior.voltage, prior.controls)
        self.jacobian = equations.jacobian(x, prior.loads.mean, prior.controls)
        self.drive = -equations.input_jacobian(x, prior.controls)
        self.by_state, self.by_input = observation.jacobians(x, prior.loads.mean)
        self.factor = Factor(self.jacobian, nodal=True)
        self.at_rest = observation(x, prior.loads.mean)  # (M,)
        self.phasors = equations.nodes @ x  # (N,) p.u.
        direction = sparse.diags_array(self.phasors.conj() / np.abs(self.phasors))
        self.by_node = real_part(direction @ equations.nodes)

    @property
    def is_small(self) -> bool:
        """Whether the nodes-by-inputs sensitivity is kept as a dense matrix."""
        return bool(len(self.phasors) * self.drive.shape[1] <= DENSE_VALUES)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it holds."""
        outputs = (3 * len(self.phasors) if self.is_small else 0) + min(self.observation.size, 300)
        return int(3 * self.factor.nbytes + 8 * outputs * self.drive.shape[1])

    def response(self, change: Floats) -> Phasors:
        """Return the change of state for a (U,) change of the inputs."""
        moved: Phasors = self.factor.solve(self.drive @ change).view(complex)
        return moved

    def magnitudes(self, changes: Floats | Sparse) -> Floats:
        """Return the (N, k) changes of voltage magnitude for (U, k) changes of the inputs."""
        if self.is_small:
            return self._dense[0] @ changes
        return self._through(self.by_node, changes)

    def variance(self, spread: Spread) -> Floats:
        """Return the (N,) prior variance of the voltage magnitudes. For small feeders only."""
        squared, crossed = self._squares
        own, devices = spread.diagonal**2, len(spread.coupling)
        own[devices : 2 * devices] += spread.coupling**2
        variance: Floats = squared @ own + np.square(self._dense[0] @ spread.shared).sum(axis=1)
        if spread.coupling.any():
            variance += crossed @ (2 * spread.diagonal[:devices] * spread.coupling)
        return variance

    @cached_property
    def _squares(self) -> tuple[Floats, Floats]:
        """Each sensitivity squared, and that to each device's kW times that to its kvar."""
        nodes, devices = self._dense[0], self.prior.loads.mean.shape[1]
        return nodes**2, nodes[:, :devices] * nodes[:, devices : 2 * devices]

    @cached_property
    def readings(self) -> Floats:
        """The (M, U) sensitivity of the readings, as a dense matrix."""
        if self.is_small:
            return self._dense[1]
        rows = [np.empty((0, self.drive.shape[1]))]
        for start in range(0, self.observation.size, _BLOCK):
            adjoint = self.factor.solve_transposed(
                self.by_state[start : start + _BLOCK].toarray().T
            )
            rows.append((self.drive.T @ adjoint).T)
        return np.vstack(rows) + self.by_input.toarray()

    @cached_property
    def _dense(self) -> tuple[Floats, Floats]:
        outputs = sparse.vstack([self.by_node, self.by_state], "csr")
        both = self._through(outputs, sparse.eye_array(self.drive.shape[1], format="csc"))
        return both[: len(self.phasors)], both[len(self.phasors) :] + self.by_input.toarray()

    def _through(self, outputs: Sparse, changes: Floats | Sparse) -> Floats:
        result = np.empty((outputs.shape[0], changes.shape[1]))
        for start in range(0, changes.shape[1], _BLOCK):
            right = self.drive @ changes[:, start : start + _BLOCK]
            moved = self.factor.solve(right.toarray() if sparse.issparse(right) else right)
            result[:, start : start + _BLOCK] = outputs @ moved
        return result

    def error(self, changes: Floats) -> tuple[Floats, Floats, Floats]:
        """Try (U, k) input changes, and compare the linear answer with one more Newton step.

        Returns, as RMS values, how far the (M,) readings moved, and the linear model's error at
        the (N,) nodes and at the (M,) readings.
        """
        equations, observe, mean = self.equations, self.observation, self.prior.loads.mean
        loads = mean + changes[: mean.size].T.reshape(-1, *mean.shape)
        controls = self.prior.controls + changes[mean.size :].T
        moved = self.factor.solve(self.drive @ changes)
        states = self.state + np.ascontiguousarray(moved.T).view(complex)
        mismatch = np.array(list(map(equations.mismatch, states, loads, controls)))
        states -= np.ascontiguousarray(self.factor.solve(mismatch.view(float).T).T).view(complex)

        shift = (self.by_state @ moved + self.by_input @ changes).T
        nodes = np.abs(self.phasors) + (self.by_node @ moved).T
        node_error = np.abs(equations.nodes @ states.T).T - nodes
        readings = np.array(list(map(observe, states, loads)))
        return _rms(shift), _rms(node_error), _rms(observe.residual(readings, self.at_rest + shift))

    def extrapolate(self, loads: Floats) -> tuple[Phasors, Floats, Floats]:
        """Return the state, (N,) magnitudes and (M,) readings at other loads.

        As in LinDist3Flow, it is the squares of the magnitudes that are taken as linear.
        """
        mean, observe = self.prior.loads.mean, self.observation
        change = np.concatenate([(loads - mean).ravel(), 0 * self.prior.controls])
        moved = self.response(change)
        nodes = _in_squares(np.abs(self.phasors), self.by_node @ moved.view(float))
        at_rest = self.at_rest
        shift = self.by_state @ moved.view(float) + self.by_input @ change
        readings = np.where(observe.is_magnitude, _in_squares(at_rest, shift), at_rest + shift)
        return self.state + moved, nodes, readings

    def step(self, x: Phasors, loads: Floats, controls: Floats) -> Phasors:
        """Take one Newton step of the AC power flow with this Jacobian."""
        mismatch = self.equations.mismatch(x, loads, controls)
        stepped: Phasors = x - self.factor.solve(mismatch.view(float)).view(complex)
        return stepped


def lindistflow_point(equations: Equations, prior: Prior) -> Prior:
    """Return the unloaded feeder at a prior's controls. Linearising there gives LinDist3Flow."""
    matrix, current = equations.linear(prior.controls)
    voltage = equations.volts(Factor(matrix).solve(current))
    return replace(prior, loads=replace(prior.loads, mean=0 * prior.loads.mean), voltage=voltage)


def _rms(trials: Floats) -> Floats:
    rms: Floats = np.sqrt(np.mean(trials**2, axis=0))
    return rms


def _in_squares(magnitude: Floats, change: Floats) -> Floats:
    return np.sqrt(np.maximum(magnitude * (magnitude + 2 * change), 0))

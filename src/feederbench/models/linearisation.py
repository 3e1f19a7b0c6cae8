"""The feeder to first order around a forecast, from the sparse power-flow Jacobian."""

from functools import cached_property

import numpy as np
from scipy import sparse

from feederbench.arrays import Floats, Phasors, Sparse
from feederbench.models.equations import Equations, real_part
from feederbench.models.observation import Observation
from feederbench.models.powerflow import Factor
from feederbench.models.prior import Prior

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
        self.factor = Factor(self.jacobian)
        self.phasors = equations.nodes @ x  # (N,) p.u.
        direction = sparse.diags_array(self.phasors.conj() / np.abs(self.phasors))
        self._by_node = real_part(direction @ equations.nodes)

    @property
    def is_small(self) -> bool:
        """Whether the nodes-by-inputs sensitivity is kept as a dense matrix."""
        return bool(len(self.phasors) * self.drive.shape[1] <= DENSE_VALUES)

    def response(self, change: Floats) -> Phasors:
        """Return the change of state for a (U,) change of the inputs."""
        moved: Phasors = self.factor.solve(self.drive @ change).view(complex)
        return moved

    def magnitudes(self, changes: Floats | Sparse) -> Floats:
        """Return the (N, k) changes of voltage magnitude for (U, k) changes of the inputs."""
        if self.is_small:
            return self._dense[0] @ changes
        return self._through(self._by_node, changes)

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
        outputs = sparse.vstack([self._by_node, self.by_state], "csr")
        both = self._through(outputs, sparse.eye_array(self.drive.shape[1], format="csc"))
        return both[: len(self.phasors)], both[len(self.phasors) :] + self.by_input.toarray()

    def _through(self, outputs: Sparse, changes: Floats | Sparse) -> Floats:
        result = np.empty((outputs.shape[0], changes.shape[1]))
        for start in range(0, changes.shape[1], _BLOCK):
            right = self.drive @ changes[:, start : start + _BLOCK]
            moved = self.factor.solve(right.toarray() if sparse.issparse(right) else right)
            result[:, start : start + _BLOCK] = outputs @ moved
        return result

    def error(self, changes: Floats) -> tuple[Floats, Floats]:
        """Return the linear model's RMS error at the (N,) nodes and (M,) readings.

        It is measured over (U, k) input changes, by one Newton step beyond the linear answer.
        """
        equations, observe, mean = self.equations, self.observation, self.prior.loads.mean
        at_rest, nodes, readings = observe(self.state, mean), [], []
        for change in changes.T:
            loads = mean + change[: mean.size].reshape(mean.shape)
            moved = self.response(change)
            x = self.step(self.state + moved, loads, self.prior.controls + change[mean.size :])
            linear = self._by_node @ moved.view(float)
            nodes.append(np.abs(equations.nodes @ x) - np.abs(self.phasors) - linear)
            linear = self.by_state @ moved.view(float) + self.by_input @ change
            readings.append(observe.residual(observe(x, loads), at_rest + linear))
        return np.sqrt(np.mean(np.square(nodes), axis=0)), np.sqrt(
            np.mean(np.square(readings), axis=0)
        )

    def step(self, x: Phasors, loads: Floats, controls: Floats) -> Phasors:
        """Take one Newton step of the AC power flow with this Jacobian."""
        mismatch = self.equations.mismatch(x, loads, controls)
        stepped: Phasors = x - self.factor.solve(mismatch.view(float)).view(complex)
        return stepped

"""Gauss-Newton on the AC equations, through Hachtel's augmented matrix.

The states are the network's x and the inputs u = forecast + spread @ w. The problem is

    minimise |r|^2 + w' P w,  with r = weight * (readings - h(x, u)),  subject to F(x, u) = 0.

P is 1 for an input with a pseudo-measurement, and else 0. F is Kirchhoff's law, so where no device
is connected it is an exact zero injection. With A = d(weight * h, F) / d(x, w), a step solves

    [ diag(I, 0)   A            ] [ r, multipliers ]   [ weight * (readings - h), -F ]
    [ A'           -diag(0, P)  ] [ dx, dw         ] = [ 0, P w                      ],

which does not square the condition number as the normal equations do.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from feederbench.arrays import Floats, Mask, Phasors, Sparse
from feederbench.errors import ConvergenceError
from feederbench.models.equations import Equations, real_part
from feederbench.models.observation import Observation
from feederbench.models.posterior import row_squares
from feederbench.models.powerflow import Factor
from feederbench.models.spread import Spread
from feederbench.seeds import stream

_ITERATIONS = 50
_TOLERANCE = 1e-7  # p.u.
_ROUND_OFF = 2e-6  # p.u.; near-zero impedances can stall the iteration below this
_LONGEST_STEP = 0.3  # p.u.
_SLOW = 0.3  # a step that is this share of the last one calls for a new factorisation
_FEWEST_PROBES, _PROBE_VALUES = 64, 2_500_000
_BLOCK = 8  # right-hand sides per solve, which keeps them in cache


@dataclass(frozen=True, eq=False)
class Problem:
    """One step's least squares problem, but for the values of its M readings."""

    equations: Equations
    observe: Observation
    weight: Floats  # (M,) one over the noise; zero for a missing reading
    loads: Floats  # (2, D) forecast
    controls: Floats  # (K,) forecast
    spread: Spread
    measured: Mask  # the diagonal of P

    def inputs(self, w: Floats) -> tuple[Floats, Floats]:
        """Return the (2, D) loads and the (K,) controls."""
        change, count = self.spread @ w, self.loads.size
        return self.loads + change[:count].reshape(2, -1), self.controls + change[count:]

    def jacobians(self, x: Phasors, w: Floats) -> tuple[Sparse, Sparse]:
        """Return the slopes of the weighted readings and then of F, by x and by u."""
        loads, controls = self.inputs(w)
        readings, weight = self.observe.jacobians(x, loads), sparse.diags_array(self.weight)
        by_state = self.equations.jacobian(x, loads, controls).tocsr()
        by_input = self.equations.input_jacobian(x, controls).tocsr()
        return (
            sparse.vstack([weight @ readings[0], by_state], "csr"),
            sparse.vstack([weight @ readings[1], by_input], "csr"),
        )


class Augmented:
    """The factorised matrix at one point.

    The few load factors that all devices share would fill it, so they border it instead.
    """

    def __init__(self, problem: Problem, by_state: Sparse, by_input: Sparse) -> None:
        self._problem = problem
        (self._rows, self._states), inputs = by_state.shape, by_input.shape[1]
        # Kirchhoff's rows span many decades, and as columns they would mislead the pivoting.
        self._scale = np.ones(self._rows + self._states + problem.spread.size)
        readings = len(problem.weight)
        self._scale[readings : self._rows] /= abs(by_state[readings:]).max(axis=1).toarray().ravel()
        rows = sparse.diags_array(self._scale[: self._rows])
        slopes = rows @ sparse.hstack([by_state, by_input @ problem.spread.own], "csr")
        upper = 1.0 * (np.arange(self._rows) < readings)
        lower = np.concatenate([np.zeros(self._states), -1.0 * problem.measured[:inputs]])
        self._factor = Factor(
            sparse.block_array(
                [[sparse.diags_array(upper), slopes], [slopes.T, sparse.diags_array(lower)]]
            )
        )
        self._border = rows @ by_input @ problem.spread.shared
        self._solved = self._factor.solve(np.pad(self._border, [(0, len(lower)), (0, 0)]))
        corner = np.eye(self._border.shape[1]) + self._border.T @ self._solved[: self._rows]
        self._corner = linalg.inv(corner, check_finite=False)

    def solve(self, right: Floats) -> Floats:
        """Return the solution for a vector or for columns."""
        inner, outer = np.split((self._scale * right.T).T, [len(self._solved)])
        inner = self._factor.solve(inner)
        outer = self._corner @ (self._border.T @ inner[: self._rows] - outer)
        solution: Floats = (self._scale * np.concatenate([inner - self._solved @ outer, outer]).T).T
        return solution

    def std(self, x: Phasors) -> Floats:
        """Return the (N,) standard deviation of the estimated magnitudes.

        It sums the squared responses to a unit error in each measurement. Where those are too
        many, several share a solve with random signs, which leaves the sum unbiased.
        """
        problem, size = self._problem, len(self._scale)
        phasors = problem.equations.nodes @ x
        direction = sparse.diags_array(phasors.conj() / np.abs(phasors))
        by_node = real_part(direction @ problem.equations.nodes)
        first = self._rows + self._states
        errors = np.append(np.flatnonzero(problem.weight), first + np.flatnonzero(problem.measured))
        count = min(len(errors), max(_FEWEST_PROBES, _PROBE_VALUES // size))
        signs = stream(0, "wls probes").choice([-1.0, 1.0], len(errors))
        probes = sparse.csc_array((signs, (errors, np.arange(len(errors)) % count)), (size, count))
        variance = np.full(len(phasors), _TOLERANCE**2)
        for start in range(0, count, _BLOCK):
            response = self.solve(probes[:, start : start + _BLOCK].toarray())
            variance += row_squares(by_node @ response[self._rows : first])
        return np.sqrt(variance)


def gauss_newton(
    problem: Problem, readings: Floats, x: Phasors, matrix: Augmented | None = None
) -> tuple[Phasors, Floats]:
    """Return the optimal x and w from a start, or raise `ConvergenceError`.

    A factorised `matrix` is kept for as long as it converges quickly. The right-hand side always
    has the exact slopes, so an old matrix changes the path and not the optimum.
    """
    equations, observe, spread = problem.equations, problem.observe, problem.spread
    count, states = len(readings), 2 * len(x)
    w, dual = np.zeros(spread.size), np.zeros(count + states)
    last, before, share = np.inf, np.zeros(equations.nodes.shape[0], dtype=complex), 1.0
    for _ in range(_ITERATIONS):
        loads, controls = problem.inputs(w)
        by_state, by_input = problem.jacobians(x, w)
        matrix = matrix or Augmented(problem, by_state, by_input)
        right = [
            problem.weight * observe.residual(readings, observe(x, loads)) - dual[:count],
            -equations.mismatch(x, loads, controls).view(float),
            -(dual @ by_state),
            problem.measured * w - spread.after((dual @ by_input)[None])[0],
        ]
        step = matrix.solve(np.concatenate(right))
        d_dual, dx, dw = np.split(step, [len(dual), len(dual) + states])
        moved = equations.nodes @ dx.view(complex)
        size = np.abs(moved).max()
        if not size < 1e3:
            break
        is_slow = size > _SLOW * last
        share = min(
            _relaxed(share, before, moved) if is_slow or share < 1 else 1,
            _LONGEST_STEP / max(size, _LONGEST_STEP),
        )
        x, w, dual = x + share * dx.view(complex), w + share * dw, dual + share * d_dual
        if size < (_ROUND_OFF if is_slow else _TOLERANCE):
            return x, w
        matrix, last, before = None if is_slow else matrix, size, moved
    raise ConvergenceError("Gauss-Newton did not converge.")


def _relaxed(share: float, before: Phasors, step: Phasors) -> float:
    """Return the share of a step to take, by Aitken's rule, given the share taken of the last.

    Large residuals, such as a wrong tap leaves, make full steps swing to and fro for ever.
    """
    change = step - before
    secant = -share * np.vdot(before, change).real / np.vdot(change, change).real
    return float(secant) if 0 < secant < 1 else min(2 * share, 1)

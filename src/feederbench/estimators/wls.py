"""Nonlinear weighted least squares, the conventional state estimator. See docs/baselines.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from feederbench.arrays import Floats, Mask, Phasors
from feederbench.errors import ConvergenceError, InputError, NotApplicableError, suggest
from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.observability import undetermined
from feederbench.estimators.wls_solver import Augmented, Problem, gauss_newton
from feederbench.forecast.prior import LoadForecast, LoadPrior
from feederbench.models import Prior, voltage_priors
from feederbench.models.equations import Equations
from feederbench.models.observation import Observation
from feederbench.models.spread import Spread
from feederbench.network import Channel, Network
from feederbench.network.circuit import listed
from feederbench.seeds import stream

_START_NOISE = 0.05  # p.u.
# The truth is no more exact than this, and exact readings that repeat each other have no solution.
_LEAST_NOISE = {"v_pu": 1e-7, "angle_deg": 1e-5, "p_kw": 1e-3, "q_kvar": 1e-3}
_MOST_VALUES = 100_000_000  # in the dense block of the observability check: 0.8 GB


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A step's problem for the channels that report, factorised at the prior."""

    present: Mask  # (M,)
    problem: Problem
    matrix: Augmented
    std: Floats  # (N,)
    unseen: Mask  # (D,) devices whose power the measurements leave open


class WLS(Estimator):
    """The voltages that best fit the readings and the forecasts, under the AC equations.

    Where Gauss-Newton does not converge, or missing readings leave the feeder unobservable, the
    estimate is the prior and `converged` is false. No reading is set aside as bad.

    Args:
        setup: "best" starts from the prior, keeps the correlation of the load errors, and
            estimates the source, taps and capacitors. "paper" starts flat, with noise of 0.05 p.u.,
            takes the load errors as independent, and holds the controls where the prior has them.
        pseudo: Which load forecasts are pseudo-measurements: "all", only those that are "needed"
            for observability, or "none".
        seed: Draws the noise on the flat start.
    """

    def __init__(
        self,
        *,
        setup: Literal["best", "paper"] = "best",
        pseudo: Literal["all", "needed", "none"] = "all",
        seed: int = 0,
    ) -> None:
        options = ("setup", setup, ("best", "paper")), ("pseudo", pseudo, ("all", "needed", "none"))
        for name, value, choices in options:
            if value not in choices:
                raise InputError(f"The {name} of wls is '{value}'. {suggest(str(value), choices)}")
        self._best, self._pseudo, self._seed = setup == "best", pseudo, seed
        self._prior: Prior | None = None

    def setup(self, network: Network, channels: Sequence[Channel]) -> None:
        self._network, self._equations, controls = network, Equations.of(network), network.controls
        self._relays = [
            k for k, c in enumerate(controls) if self._best and c.relay and c.controllers
        ]
        self._observe = Observation(self._equations, channels, [controls[k] for k in self._relays])
        if invalid := [channel for channel in channels if not channel.std >= 0]:
            raise InputError(f"{invalid[0]} needs a std of zero or more.")
        self._noise = np.array([max(c.std, _LEAST_NOISE[c.quantity]) for c in channels])
        inputs = 2 * len(network.devices.names)
        if self._pseudo != "all" and len(channels) * inputs > _MOST_VALUES:
            raise NotApplicableError(
                f"The observability check needs a dense matrix of {len(channels):,} by {inputs:,}, "
                f"and its limit is {_MOST_VALUES:,} values. Use pseudo=all, which needs none."
            )
        self._present = np.ones(len(channels), dtype=bool)
        if self._pseudo == "none":
            self._check_observable()
        self._prior = None

    def _check_observable(self) -> None:
        """Refuse sensors that cannot fix the state even when all of them report."""
        network, devices = self._network, self._network.devices
        idle = np.zeros((1, 2, len(devices.names)))
        forecast = LoadForecast(pd.DatetimeIndex([0]), idle, idle)
        self.predict(*voltage_priors(network, forecast, controls="frozen"))
        if names := [devices.names[k] for k in np.flatnonzero(self._step.unseen)]:
            raise NotApplicableError(
                f"{network.name} is not observable from these sensors, which leave open the power "
                f"of {listed(names)}. Add sensors, or use pseudo=needed or pseudo=all."
            )

    def predict(self, prior: Prior) -> None:
        self._prior, self._state = prior, self._equations.state(prior.voltage, prior.controls)
        self._expected = self._observe(self._state, prior.loads.mean)
        # The channels that reported last are the best guess at those that will.
        self._step = self._prepare(prior, self._present)

    def update(self, readings: Floats) -> Estimate:
        prior, readings = self._prior, np.asarray(readings, dtype=float)
        if prior is None:
            raise InputError("Call predict with this step's prior before update.")
        if readings.shape != self._noise.shape:
            raise InputError(
                f"Expected {len(self._noise)} readings, and got shape {readings.shape}."
            )
        self._present = present = np.isfinite(readings)
        if not np.array_equal(present, self._step.present):
            self._step = self._prepare(prior, present)
        step, values = self._step, self._expected.copy()  # a relay reads as it does in the prior
        values[: len(readings)][present] = readings[present]
        if step.unseen.any():
            return self._fallback(prior)
        start, matrix = (self._state, step.matrix) if self._best else (self._flat(prior), None)
        try:
            with np.errstate(all="ignore"):
                x, w = gauss_newton(step.problem, values, start, matrix)
        except ConvergenceError:
            return self._fallback(prior)
        return self._estimate(x, step.std, step.problem.inputs(w)[0], converged=True)

    def _fallback(self, prior: Prior) -> Estimate:
        blind = self._prepare(prior, np.zeros_like(self._present))
        return self._estimate(self._state, blind.std, prior.loads.mean, converged=False)

    def _estimate(self, x: Phasors, std: Floats, loads: Floats, *, converged: bool) -> Estimate:
        phasors = self._equations.nodes @ x
        angle = np.angle(phasors, deg=True)
        return Estimate(np.abs(phasors), std, angle=angle, loads=loads, converged=converged)

    def _prepare(self, prior: Prior, present: Mask) -> _Prepared:
        loads, control_std = prior.loads, prior.control_std * self._best
        weight = np.append(present / self._noise, 1 / prior.relay_std[self._relays])
        spread = Spread.of(loads, control_std, correlated=self._best)
        measured = np.ones(spread.size, dtype=bool)
        problem = Problem(
            self._equations, self._observe, weight, loads.mean, prior.controls, spread, measured
        )
        by_state, by_input = problem.jacobians(self._state, np.zeros(spread.size))

        size = np.maximum(self._network.devices.rating, np.abs(loads.mean) + loads.std)
        free = (size > 0) & (self._pseudo != "all")
        columns = np.flatnonzero(free)
        needed = np.zeros_like(free)
        needed[free] = undetermined(by_state, by_input[:, columns] @ sparse.diags_array(size[free]))
        if (free := free & ~needed).any():
            measured[: free.size] = ~free.ravel()
            kept = LoadPrior(
                loads.mean,
                np.where(free, size, loads.std),
                loads.loadings * ~free[:, :, None],
                loads.pq_correlation * ~free.any(axis=0),
            )
            spread = Spread.of(kept, control_std, correlated=self._best)
            problem = replace(problem, spread=spread, measured=measured)
        matrix = Augmented(problem, by_state, by_input)
        unseen = (needed[0] | needed[1]) & (self._pseudo == "none")
        return _Prepared(present, problem, matrix, matrix.std(self._state), unseen)

    def _flat(self, prior: Prior) -> Phasors:
        """Return 1 p.u. plus noise at each conductor, at its no-load angle, and no current."""
        conductors, nodes = self._network.conductors, self._network.nodes
        level = np.ones(len(self._network.buses.names))
        level[nodes.bus] = np.abs(nodes.phasors(conductors.no_load))
        flat = conductors.no_load / self._equations.base / level[conductors.bus]
        noise = stream(self._seed, "flat start", str(prior.time)).normal(0, _START_NOISE, len(flat))
        return np.pad(flat * (1 + noise), (0, self._equations.size - len(flat)))

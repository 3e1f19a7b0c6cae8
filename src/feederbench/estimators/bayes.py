"""The recommended estimator: the Bayesian update on the full AC model. See docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import isamax

from feederbench.arrays import Floats, Mask, Phasors
from feederbench.errors import InputError
from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.calibration import Calibration, Retapped, calibrate
from feederbench.estimators.gain import Gain
from feederbench.estimators.health import Health
from feederbench.estimators.screening import THRESHOLD, Fit, screen
from feederbench.estimators.sharing import Recent
from feederbench.models import Prior
from feederbench.models.equations import Equations
from feederbench.models.linearisation import Linearisation, lindistflow_point
from feederbench.models.observation import Observation
from feederbench.network import Channel, Network

_VOLTAGE_DRIFT = 0.03  # p.u. that a forecast may move before the feeder is linearised again
_ITERATIONS = 20
_CONVERGED = 5e-6  # p.u.
_MOST_MISSING = 128  # beyond this, a gain without those channels is cheaper than freeing each
_MISFIT = 2.0  # error bars are widened when the innovations are this much too large


@dataclass(eq=False)
class _Step:
    """The forecast for the current step, and the readings that it was last given."""

    prior: Prior
    state: Phasors
    voltage: Floats  # (N,)
    expected: Floats  # (M + relays,)
    centre: Floats  # (M,) the expected readings, with the meters' offsets
    noise: Floats  # (M + relays,)
    gain: Gain
    readings: Floats | None = None
    predicted: Floats | None = None  # (M,) each reading as the other ones imply it

    def linear_angle(self, innovation: Floats) -> Floats:
        """Return the (N,) angles of the linear update, in degrees."""
        linear = self.gain.linear
        state = self.state + linear.response(self.gain.change(innovation))
        return np.angle(linear.equations.nodes @ state, deg=True)

    def linear_loads(self, innovation: Floats) -> Floats:
        """Return the (2, D) loads of the linear update."""
        mean = self.prior.loads.mean
        return mean + self.gain.change(innovation)[: mean.size].reshape(mean.shape)


class Bayes(Estimator):
    """The posterior voltages, given a load forecast and any mix of readings.

    The first four options switch off its additions to the paper's LLSE, for ablation.

    Args:
        noise: Allow for sensor noise and linearisation error.
        jacobian: Linearise the AC model at the forecast, and iterate; else use LinDist3Flow.
        controls: Take source voltage, taps and capacitor states as uncertain.
        correlation: Use the correlation between load errors.
        bad_data: Test the readings, and set aside those that fail.
        share: Steps share a gain while their loads' standard deviations agree to this fraction.
    """

    def __init__(
        self,
        *,
        noise: bool = True,
        jacobian: bool = True,
        controls: bool = True,
        correlation: bool = True,
        bad_data: bool = True,
        share: float = 0.2,
    ) -> None:
        self._with_noise, self._jacobian, self._controls = noise, jacobian, controls
        self._correlation, self._share = correlation, share
        # Without the noise term the test has no scale.
        self._bad_data = bad_data and noise

    def setup(self, network: Network, channels: Sequence[Channel]) -> None:
        self._network, self._channels = network, tuple(channels)
        self._std = np.array([channel.std for channel in channels], dtype=float)
        if not (self._std >= 0).all():
            raise InputError(f"{channels[np.argmin(self._std >= 0)]} needs a std of zero or more.")
        self._use(Calibration(np.zeros(len(channels)), np.zeros(len(channels))))

    def calibrate(self, priors: Sequence[Prior], readings: Floats) -> None:
        """Learn steady meter offsets and wrong fixed taps. The result is in `calibration`."""
        self._use(calibrate(self._network, self._channels, priors, np.asarray(readings, float)))

    def _use(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._model = Retapped(self._network, calibration.taps)
        self._equations, controls = Equations.of(self._model.network), self._network.controls
        self._relays = [k for k, c in enumerate(controls) if c.relay and c.controllers]
        self._observe = Observation(
            self._equations, self._channels, [controls[k] for k in self._relays]
        )
        self._linear: Recent[Linearisation] = Recent()
        self._gains: Recent[Gain] = Recent()
        self._health = Health(self._channels)
        self._step: _Step | None = None

    def predict(self, prior: Prior, *, std: Floats | None = None) -> None:
        """Prepare the gain. `std` (M,) replaces the channels' noise for this step."""
        last, count = self._step, len(self._channels)
        if last is not None and last.readings is not None:
            self._health.advance(last.readings, last.predicted, last.gain.noise[:count])
        prior = self._model.adapt(prior)
        if not self._controls:
            prior = replace(
                prior, control_std=0 * prior.controls, relay_std=np.inf + prior.controls
            )
        std = self._std if std is None else np.where(np.isnan(std), self._std, std)
        std = np.hypot(std, self.calibration.std) * self._with_noise
        noise = np.concatenate([std, prior.relay_std[self._relays]])

        if self._jacobian:
            state = self._equations.state(prior.voltage, prior.controls)
            voltage = np.abs(self._equations.nodes @ state)
            expected = self._observe(state, prior.loads.mean)
            gain = self._gain(prior, noise)
        else:
            gain = self._gain(prior, noise)
            state, voltage, expected = gain.linear.extrapolate(prior.loads.mean)
        if last is not None and last.gain is not gain:
            last.gain.posterior.forget()
        centre = expected[:count] + self.calibration.offsets
        self._step = _Step(prior, state, voltage, expected, centre, noise, gain)

    def _gain(self, prior: Prior, noise: Floats) -> Gain:
        def is_near(linear: Linearisation) -> bool:
            if not self._jacobian:
                return np.array_equal(linear.prior.controls, prior.controls)
            nodes = self._network.nodes
            drift = np.abs(nodes.phasors(prior.voltage) - linear.phasors).max()
            return bool(drift < _VOLTAGE_DRIFT)

        def linearise() -> Linearisation:
            point = prior if self._jacobian else lindistflow_point(self._equations, prior)
            return Linearisation(self._equations, self._observe, point)

        return self._gains.get(
            lambda gain: gain.fits(prior, noise, self._share) and is_near(gain.linear),
            lambda: Gain(
                self._linear.get(is_near, linearise),
                prior,
                noise,
                len(self._channels),
                correlated=self._correlation,
                model_error=self._with_noise,
            ),
        )

    def update(self, readings: Floats) -> Estimate:
        step = self._step
        if step is None:
            raise InputError("Call predict with this step's prior before update.")
        step.readings = readings = np.array(readings, dtype=float)
        if readings.shape != step.centre.shape:
            raise InputError(
                f"Expected {len(step.centre)} readings, and got shape {readings.shape}."
            )
        matrix = step.gain.matrix
        if matrix is not None and len(readings):
            innovation = readings - step.centre
            with np.errstate(all="ignore"):  # an absurd reading overflows, and so fails its test
                product = matrix.dot(innovation.astype(np.float32))
            change, tests = product[: len(step.voltage)], product[len(step.voltage) :]
            # A missing reading makes every test NaN, which fails here too.
            if abs(tests.item(isamax(tests))) < THRESHOLD and not np.count_nonzero(
                readings == self._health.previous
            ):
                voltage = change.astype(float)
                voltage += step.voltage
                return Estimate(
                    voltage,
                    step.gain.std,
                    angle=lambda: step.linear_angle(innovation),
                    loads=lambda: step.linear_loads(innovation),
                )
        return self._thorough(step, readings)

    def _thorough(self, step: _Step, readings: Floats) -> Estimate:
        """The update with missing and bad readings, iterated on the AC equations."""
        count, gain, prior = len(readings), step.gain, step.prior
        unfit = self._health.unfit(readings) if self._bad_data else np.isinf(readings)
        sensed: Mask = ~np.isnan(readings) & ~unfit
        absent = np.flatnonzero(~sensed).tolist()
        if len(absent) > _MOST_MISSING:
            noise = step.noise.copy()
            noise[absent], absent = np.inf, []
            gain = self._gain(prior, noise)
        posterior, linear, observe = gain.posterior, gain.linear, self._observe
        absent = [k for k in absent if posterior.weight[k] > 0]
        target = step.expected.copy()
        target[:count] = np.where(sensed, readings - self.calibration.offsets, target[:count])

        x, voltage, seen = step.state, step.voltage, step.expected
        w, loads, converged = np.zeros(posterior.spread.size), prior.loads.mean, False
        for iteration in range(_ITERATIONS):
            residual = posterior.information(
                np.concatenate([posterior.weight * observe.residual(target, seen), w])
            )
            fit, misfit = Fit.of(posterior, residual, absent), 1.0
            if self._bad_data:
                # The first pass is still linear, so only what is far off is judged on it.
                lenient = 10 if self._jacobian and iteration == 0 else 1
                fit, misfit = screen(fit, residual, gain.prices, sensed, lenient * THRESHOLD)
            change, w = posterior.spread @ fit.inputs, fit.inputs
            loads = prior.loads.mean + change[: loads.size].reshape(loads.shape)
            controls = prior.controls + change[loads.size :]
            if iteration == 0:
                moved = linear.response(change)
                x = x + moved
                first = fit, misfit, x, voltage + linear.by_node @ moved.view(float), loads
            if not self._jacobian:
                break
            x = linear.step(linear.step(x, loads, controls), loads, controls)
            before, voltage, seen = voltage, np.abs(self._equations.nodes @ x), observe(x, loads)
            size = np.abs(voltage - before).max()
            if (converged := iteration > 0 and size < _CONVERGED) or not size < 1:
                break
        if not self._jacobian or not size < 1e-3:
            fit, misfit, x, voltage, loads = first
            converged = not self._jacobian

        step.predicted = self._predicted(fit, observe(x, loads)[:count], readings, sensed)
        aside = [
            *np.flatnonzero(unfit).tolist(),
            *(k for k in fit.freed if k < count and sensed[k]),
        ]
        variance = gain.variance + (fit.added_variance() if fit.freed else 0)
        return Estimate(
            voltage,
            np.sqrt(variance) * (misfit if misfit > _MISFIT else 1),
            angle=np.angle(self._equations.nodes @ x, deg=True),
            loads=loads,
            flags={
                k: self._health.reason(k, readings[k], step.predicted[k]) for k in sorted(aside)
            },
            converged=bool(converged),
        )

    def _predicted(self, fit: Fit, fitted: Floats, readings: Floats, sensed: Mask) -> Floats:
        """Return each reading as the prior and all the other readings imply it."""
        count = len(readings)
        used = sensed.copy()
        used[[k for k in fit.freed if k < count]] = False
        left_out = (fit.residual / fit.precision())[:count][used] / fit.posterior.weight[:count][
            used
        ]
        predicted = fitted + self.calibration.offsets
        predicted[used] = readings[used] - left_out
        return predicted

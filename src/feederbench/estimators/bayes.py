"""The recommended estimator: the Bayesian update on the full AC model. See docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import isamax

from feederbench.arrays import Floats, Mask, Phasors
from feederbench.errors import InputError
from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.calibration import Calibration, Retapped, calibrate
from feederbench.estimators.gain import Gain
from feederbench.estimators.health import Health, Verdict
from feederbench.estimators.iteration import Point, iterate
from feederbench.estimators.screening import (
    SUSPECT_PRICE,
    THRESHOLD,
    Fit,
    Screen,
    meters_of,
    sensor_keys,
)
from feederbench.estimators.sharing import Recent
from feederbench.models import Prior
from feederbench.models.equations import Equations
from feederbench.models.linearisation import Linearisation, lindistflow_point
from feederbench.models.observation import Observation
from feederbench.models.posterior import row_squares
from feederbench.network import Channel, Network

_VOLTAGE_DRIFT = 0.03  # p.u. that a forecast may move before the feeder is linearised again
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
    matrix: NDArray[np.float32] | None  # the gain's, unless a meter is in doubt
    readings: Floats | None = None
    verdict: Verdict | None = None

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
        self._sensors, self._meters = sensor_keys(channels), meters_of(channels)
        self._std = np.array([channel.std for channel in channels], dtype=float)
        if not (self._std >= 0).all():
            raise InputError(
                f"{channels[int(np.argmin(self._std >= 0))]} needs a std of zero or more."
            )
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
        if self._bad_data and last is not None and last.readings is not None:
            is_last = last.verdict is not None and last.verdict.readings is last.readings
            self._health.advance(last.readings, last.centre, last.verdict if is_last else None)
            last.readings = None
        prior = self._model.adapt(prior)
        if not self._controls:
            prior = replace(
                prior, control_std=0 * prior.controls, relay_std=np.inf + prior.controls
            )
        std = self._std if std is None else np.where(np.isnan(std), self._std, std)
        std = np.hypot(np.hypot(std, self.calibration.std), self._health.noise) * self._with_noise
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
        matrix = None if self._health.doubted.any() else gain.matrix
        self._step = _Step(prior, state, voltage, expected, centre, noise, gain, matrix)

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
                self._sensors,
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
        matrix = step.matrix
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
        count, gain, health = len(readings), step.gain, self._health
        unfit = health.unfit(readings) if self._bad_data else np.isinf(readings)
        sensed: Mask = ~np.isnan(readings) & ~unfit
        absent = np.flatnonzero(~sensed).tolist()
        if len(absent) > _MOST_MISSING:
            noise = step.noise.copy()
            noise[absent], absent = np.inf, []
            gain = self._gain(step.prior, noise)
        absent = [k for k in absent if gain.posterior.weight[k] > 0]
        target = step.expected.copy()
        target[:count] = np.where(sensed, readings - self.calibration.offsets, target[:count])

        screen = None
        if self._bad_data:
            prices = gain.prices.copy()
            prices[:count][health.suspects(readings, step.centre)] = SUSPECT_PRICE
            tolerance = health.tolerance(readings) / gain.noise[:count]
            screen = Screen(prices, gain.groups, sensed, tolerance, self._meters)
        start = Point(step.state, step.voltage, step.expected, step.prior.loads.mean)
        found = iterate(gain, step.prior, start, target, absent, screen, linear=not self._jacobian)
        fit, point = found.fit, found.point

        failed = [k for k in fit.freed if k < count and sensed[k] and k not in fit.slack]
        aside = sorted([*np.flatnonzero(unfit).tolist(), *failed])
        predicted, std = _left_out(fit, point.seen[:count] + self.calibration.offsets, readings)
        step.verdict = Verdict(readings, predicted, std, aside, lambda: gain.load_swing)
        variance = gain.variance + (fit.added_variance() if fit.freed else 0)
        return Estimate(
            point.voltage,
            np.sqrt(variance) * (found.misfit if found.misfit > _MISFIT else 1),
            angle=np.angle(self._equations.nodes @ point.state, deg=True),
            loads=point.loads,
            flags={k: health.reason(k, readings[k], predicted[k]) for k in aside},
            converged=found.converged,
        )


def _left_out(fit: Fit, fitted: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """Return each reading as the prior and the other readings imply it, and that gap's std."""
    count = len(readings)
    weight = fit.posterior.weight[:count]
    used, spread = weight > 0, np.full(fit.posterior.size, np.inf)
    used[[k for k in fit.freed if k < count]] = False
    spread[fit.freed] = np.sqrt(row_squares(fit.whiten.T))
    precision, predicted, std = fit.precision[:count][used], fitted.copy(), spread[:count]
    predicted[used] = readings[used] - fit.residual[:count][used] / precision / weight[used]
    std[used] = precision**-0.5
    return predicted, np.divide(std, weight, out=std, where=weight > 0)

"""What the estimator benchmarks share: a scenario, and a bare loop over it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.estimators import Estimate, Estimator
from feederbench.forecast import GaussianProcess, LoadForecast, draw_around, forecast_loads
from feederbench.loads import MeasuredHouseholds, SyntheticHouseholds, build_loads, citylearn
from feederbench.metrics import VoltageScores, voltage_scores
from feederbench.models import Prior, voltage_priors
from feederbench.network import Channel, Network, Truth, load_feeder, simulate
from feederbench.sensors import Siting, SpreadPlacement, channels_at, place, read, unmeasured
from feederbench.sensors.readings import SensorKind

feeder = cache(load_feeder)


@dataclass(frozen=True)
class Sensors:
    channels: tuple[Channel, ...]
    readings: Floats  # (T, M)
    scored: Mask  # (N,)


@dataclass(frozen=True)
class Scenario:
    """A feeder's forecast and truth, as a study with the same settings makes them."""

    network: Network
    forecast: LoadForecast
    priors: list[Prior]
    truth: Truth
    seed: int

    @classmethod
    def of(
        cls,
        network: Network,
        *,
        loads: str = "synthetic",
        ratio: float | None = None,
        steps: int = 96,
        seed: int = 0,
    ) -> "Scenario":
        homes = MeasuredHouseholds(citylearn()) if loads == "citylearn" else SyntheticHouseholds()
        series = build_loads(network.devices, homes, steps=steps, seed=seed)
        forecast = forecast_loads(GaussianProcess(), series.history, series.actual)
        kw, kvar = series.actual.kw, series.actual.kvar
        if ratio is not None:
            kw, kvar, forecast = draw_around(forecast, ratio, seed)
        truth = simulate(network, np.stack([kw, kvar], axis=1))
        return cls(network, forecast, voltage_priors(network, forecast), truth, seed)

    def sensors(
        self, count: int, *, kind: SensorKind = "magnitude", primary_only: bool = False
    ) -> Sensors:
        """Spread `count` sensors over the feeder, and read them with a noise of 1e-4."""
        network = self.network
        buses = place(SpreadPlacement(), Siting.of(network, primary_only=primary_only), count)
        channels = channels_at(network, buses, kind=kind)
        readings = read(network, channels, self.truth, seed=self.seed)
        return Sensors(channels, readings, unmeasured(network, buses, primary_only=primary_only))

    def run(self, estimator: Estimator, sensors: Sensors) -> list[Estimate]:
        estimator.setup(self.network, sensors.channels)
        estimates = []
        for prior, readings in zip(self.priors, sensors.readings, strict=True):
            estimator.predict(prior)
            estimates.append(estimator.update(readings))
        return estimates

    def score(self, estimates: list[Estimate], scored: Mask) -> VoltageScores:
        truth = np.abs(self.network.nodes.phasors(self.truth.voltage))
        voltage, std = (
            np.array([getattr(e, key) for e in estimates]) for key in ("voltage", "std")
        )
        return voltage_scores(truth, voltage, std, mask=scored)

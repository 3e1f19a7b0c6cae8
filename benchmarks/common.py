"""What the estimator benchmarks share: a scenario, and a bare loop over it."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.estimators import Estimate, Estimator
from feederbench.forecast import GaussianProcess, LoadForecast, draw_around, forecast_loads
from feederbench.loads import (
    LoadSeries,
    MeasuredHouseholds,
    SyntheticHouseholds,
    build_loads,
    citylearn,
)
from feederbench.metrics import VoltageScores, voltage_scores
from feederbench.models import Prior, voltage_priors
from feederbench.network import Channel, Network, Truth, load_feeder, simulate
from feederbench.network.opendss_solve import ControlMode
from feederbench.seeds import stream
from feederbench.sensors import Siting, SpreadPlacement, channels_at, place, read, unmeasured
from feederbench.sensors.readings import SensorKind

feeder = cache(load_feeder)


@lru_cache(maxsize=1)
def _forecast(
    network: Network, loads: str, steps: int, seed: int
) -> tuple[LoadSeries, LoadForecast]:
    homes = MeasuredHouseholds(citylearn()) if loads == "citylearn" else SyntheticHouseholds()
    series = build_loads(network.devices, homes, steps=steps, seed=seed)
    return series.actual, forecast_loads(GaussianProcess(), series.history, series.actual)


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
        controls: ControlMode = "active",
        source_std: float = 0.0,
    ) -> "Scenario":
        series, forecast = _forecast(network, loads, steps, seed)
        kw, kvar = series.kw, series.kvar
        if ratio is not None:
            kw, kvar, forecast = draw_around(forecast, ratio, seed)
        source = [c.value if c.kind == "source" else np.nan for c in network.controls]
        settings = source + source_std * stream(seed, "source").standard_normal((steps, 1))
        power = np.stack([kw, kvar], axis=1)
        truth = simulate(network, power, controls=controls, settings=settings)
        priors = voltage_priors(network, forecast, controls=controls, source_std=source_std)
        return cls(network, forecast, priors, truth, seed)

    def sensors(
        self,
        count: int,
        *,
        kind: SensorKind = "magnitude",
        noise: float = 1e-4,
        primary_only: bool = False,
    ) -> Sensors:
        """Spread `count` sensors over the feeder, and read them."""
        network = self.network
        buses = place(SpreadPlacement(), Siting.of(network, primary_only=primary_only), count)
        channels = channels_at(network, buses, kind=kind, noise=noise)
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


def verdict(
    value: float, *, least: float | None = None, most: float | None = None, form: str = ".2f"
) -> str:
    """Return a figure beside its target, and say if it misses."""
    bounds = {"at least": least, "at most": most}
    target = ", ".join(f"{k} {bound:{form}}" for k, bound in bounds.items() if bound is not None)
    met = (least is None or value >= least) and (most is None or value <= most)
    return f"{value:{form}}" + (f" ({'' if met else 'MISSED: '}{target})" if target else "")

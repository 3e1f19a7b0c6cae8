"""A synthetic stand-in for the paper's test at a utility."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.errors import InputError
from feederbench.estimators import LLSE, Bayes, Estimator, Forecast, Nearest
from feederbench.estimators.trace import trace
from feederbench.figures.style import TRUTH, Plot, canvas, legend, look
from feederbench.forecast import GaussianProcess, forecast_loads
from feederbench.loads import LoadSeries, SyntheticHouseholds, build_loads
from feederbench.metrics import voltage_scores
from feederbench.models import voltage_priors
from feederbench.network import Network, load_feeder, simulate
from feederbench.network.balanced import single_phase
from feederbench.seeds import stream
from feederbench.sensors import channels_at, unmeasured
from feederbench.studies.base import Findings, Procedure

_SENSORS = ("transformer", "battery")
_METERED = 12
_NOISE = 1e-4  # p.u.


class Utility(Procedure):
    """A balanced single-phase model of `lv142`, whose truth is unbalanced, at 1-minute steps.

    Twelve homes and the battery are metered, and the other homes share the rest of the load
    equally, losses aside. The two sensors read the mean of their three phases. Each bus's truth is
    the mean of the phases that it has, so a home's is its own phase, which the model cannot know.
    """

    def __init__(
        self,
        *,
        seeds: Sequence[int] = (0, 1, 2),
        steps: int = 1440,
        training_days: int = 21,
        bus: str = "joint40",
    ) -> None:
        if not seeds:
            raise InputError("seeds must list at least one seed.")
        self._seeds, self._steps, self._days, self._bus = seeds, steps, training_days, bus

    def run(self) -> Findings:
        real = load_feeder("lv142")
        model = single_phase(real)
        outcomes = [self._one(real, model, seed) for seed in self._seeds]
        return Findings([row for rows, _ in outcomes for row in rows], {"drop": outcomes[0][1]})

    def _one(
        self, real: Network, model: Network, seed: int
    ) -> tuple[list[dict[str, Any]], pd.DataFrame]:
        homes = SyntheticHouseholds(minutes=1)
        loads = build_loads(
            real.devices, homes, steps=self._steps, training_days=self._days, seed=seed
        )
        history = _as_recorded(loads.history, real, seed)
        priors = voltage_priors(model, forecast_loads(GaussianProcess(), history, loads.actual))

        phases = np.abs(real.nodes.phasors(simulate(real, loads.actual.power).voltage))
        by_bus = pd.DataFrame(phases.T).groupby(np.array(real.buses.names)[real.nodes.bus]).mean()
        truth = by_bus.loc[list(model.buses.names)].to_numpy().T  # the model has a node a bus
        channels = channels_at(model, _SENSORS, noise=_NOISE)
        readings = truth[:, [model.bus(channel.bus) for channel in channels]]
        readings = readings + _NOISE * stream(seed, "noise").standard_normal(readings.shape)

        head, bus = model.bus(_SENSORS[0]), model.bus(self._bus)
        volts = model.buses.base[bus]
        drop = {"time": loads.actual.times, "bus": self._bus}
        drop["truth"] = volts * (truth[:, head] - truth[:, bus])
        methods: dict[str, Estimator] = {
            "forecast": Forecast(),
            "nearest": Nearest(),
            "llse": LLSE(),
            "bayes": Bayes(),
        }
        phase_counts = np.array([len(real.nodes_at(real.bus(name))) for name in model.buses.names])
        three_phase, rows = unmeasured(model, _SENSORS) & (phase_counts == 3), []
        for name, estimator in methods.items():
            found = trace(estimator, model, channels, priors, readings)
            drop[name] = volts * (found.voltage[:, head] - found.voltage[:, bus])
            scores = voltage_scores(
                truth, found.voltage, found.std, mask=unmeasured(model, _SENSORS)
            )
            joints = voltage_scores(truth, found.voltage, mask=three_phase)
            where = {"case": f"seed={seed}", "feeder": "lv142", "placement": "given", "seed": seed}
            times = {"setup_seconds": found.setup_seconds, "update_seconds": found.update_seconds}
            rows.append(where | {"estimator": name, "sensor_count": 2} | asdict(scores) | times)
            rows[-1]["rmse_three_phase_buses"] = joints.rmse
        return rows, pd.DataFrame(drop)

    @staticmethod
    def plots(tables: Mapping[str, pd.DataFrame]) -> list[Plot]:
        drop = tables["drop"]
        busiest = int(drop.truth.rolling(120, center=True, min_periods=1).mean().argmax())
        with canvas(2, height=5) as (figure, panels):
            for axes, shown in zip(
                panels, (drop, drop[max(busiest - 90, 0) : busiest + 90]), strict=True
            ):
                axes.plot(shown.time, shown.truth, color=TRUTH, linewidth=1.3, label="OpenDSS")
                for name in ("forecast", "llse", "bayes"):
                    axes.plot(shown.time, shown[name], linewidth=0.9, **look(name, marker=""))
                axes.set_ylabel("Voltage drop (V)")
            legend(figure)
        caption = (
            f"A synthetic stand-in. The drop from the transformer to {drop.bus[0]}, which has no "
            "sensor; below, the busiest three hours."
        )
        return [Plot("voltage_drop", "Voltage drop over time", caption, figure, drop)]


def _as_recorded(history: LoadSeries, network: Network, seed: int) -> LoadSeries:
    homes = np.flatnonzero(np.array(network.devices.kinds) == "load")
    unmetered = stream(seed, "metered homes").permutation(homes)[_METERED:]

    def shared(power: Floats) -> Floats:
        power = power.copy()
        power[:, unmetered] = power[:, unmetered].mean(axis=1, keepdims=True)
        return power

    return replace(history, kw=shared(history.kw), kvar=shared(history.kvar))

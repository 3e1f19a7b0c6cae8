"""How the time and memory of `bayes` grow from `radial` at 2,500 buses to 25,000. Linux only.

    python benchmarks/scale.py

Every 25th bus has a sensor. The synthetic loads follow a daily wave over 24 hourly steps, with a
ratio of 0.3. A fresh process does all the work from the feeder's arrays on: equations, priors,
gains and updates. Memory is its peak, less what it held before that work began.
"""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import Scenario, Sensors, verdict
from threadpoolctl import threadpool_limits

from feederbench.estimators import Bayes
from feederbench.forecast import LoadForecast, draw_around
from feederbench.models import voltage_priors
from feederbench.network import Network, load_feeder, simulate
from feederbench.sensors import channels_at, read, unmeasured

SIZES, STEPS, MOST_GROWTH = (2_500, 25_000), 24, 20


def prepare(network: Network) -> tuple[Scenario, Sensors]:
    """Return the truth and the readings. The priors are left to the process that is measured."""
    wave = 0.7 - 0.3 * np.cos(np.linspace(0, 2 * np.pi, STEPS, endpoint=False))
    mean = wave[:, None, None] * np.stack([network.devices.kw, network.devices.kvar])
    times = pd.date_range("2024-01-01", periods=STEPS, freq="h")
    kw, kvar, forecast = draw_around(LoadForecast(times, mean, 0 * mean), 0.3, seed=0)
    truth = simulate(network, np.stack([kw, kvar], axis=1))
    buses = network.buses.names[::25]
    channels = channels_at(network, buses)
    sensors = Sensors(channels, read(network, channels, truth), unmeasured(network, buses))
    return Scenario(network, forecast, [], truth, 0), sensors


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(scenario: Scenario, sensors: Sensors) -> tuple[float, float, float, float]:
    """Return CPU seconds, megabytes, RMSE and coverage."""
    with threadpool_limits(1):
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        before, start = megabytes("VmRSS"), time.process_time()
        scenario = replace(scenario, priors=voltage_priors(scenario.network, scenario.forecast))
        estimates = scenario.run(Bayes(), sensors)
        seconds, memory = time.process_time() - start, megabytes("VmHWM") - before
    scores = scenario.score(estimates, sensors.scored)
    return seconds, memory, scores.rmse, scores.coverage_95


def main() -> None:
    print("| Buses | Channels | Reading the model, s | bayes, s | bayes, MB | RMSE | 95% held |")
    print("|---|---|---|---|---|---|---|")
    costs = []
    for buses in SIZES:
        start = time.process_time()
        network = load_feeder("radial", buses=buses)
        reading = time.process_time() - start
        scenario, sensors = prepare(network)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, memory, rmse, held = fresh.submit(measure, scenario, sensors).result()
        costs.append((reading, seconds, memory))
        print(
            f"| {buses:,} | {len(sensors.channels):,} | {reading:.2f} | {seconds:.2f} "
            f"| {memory:.0f} | {rmse:.1e} | {held:.1%} |",
            flush=True,
        )
    print()
    for name, small, large in zip(("reading", "time", "memory"), *costs, strict=True):
        print(f"growth of {name}: {verdict(large / small, most=MOST_GROWTH)}")


if __name__ == "__main__":
    main()

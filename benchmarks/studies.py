"""What Prefect, the cache, MLflow and the report add to a study, as ratios in one run.

    python benchmarks/studies.py

Each study is the whole command on a fresh cache and store. The bare loop calls the library for the
same rows on one thread, shares the same work, and keeps only each row's RMSE.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from feederbench.estimators import WLS, Bayes
from feederbench.estimators.trace import trace
from feederbench.forecast import GaussianProcess, draw_around, forecast_loads
from feederbench.loads import SyntheticHouseholds, build_loads
from feederbench.metrics import voltage_scores
from feederbench.models import voltage_priors
from feederbench.network import load_feeder, simulate
from feederbench.sensors import Siting, SpreadPlacement, channels_at, place, read, unmeasured
from feederbench.tables import read_csv

FEEDER, STEPS = "ieee37", 96
SEEDS, RATIOS, COUNTS = range(5), (0.1, 0.2, 0.3, 0.4), range(1, 11)
ESTIMATORS = {"bayes": Bayes, "wls": WLS}


def bare_loop() -> list[float]:
    network, errors = load_feeder(FEEDER), []
    for seed in SEEDS:
        loads = build_loads(network.devices, SyntheticHouseholds(), steps=STEPS, seed=seed)
        forecast = forecast_loads(GaussianProcess(), loads.history, loads.actual)
        for ratio in RATIOS:
            kw, kvar, told = draw_around(forecast, ratio, seed)
            priors = voltage_priors(network, told)
            truth = simulate(network, np.stack([kw, kvar], axis=1))
            true = np.abs(network.nodes.phasors(truth.voltage))
            for count, make in product(COUNTS, ESTIMATORS.values()):
                buses = place(SpreadPlacement(), Siting.of(network), count)
                channels = channels_at(network, buses)
                readings = read(network, channels, truth, seed=seed)
                found = trace(make(), network, channels, priors, readings)
                scored = unmeasured(network, buses)
                errors.append(voltage_scores(true, found.voltage, mask=scored).rmse)
    return errors


def study(folder: Path, *changes: str) -> tuple[float, float]:
    """Return the command's seconds, and the peak memory in GB of all its processes together."""
    grid = {"seed": SEEDS, "variance_ratio": RATIOS, "sensors.count": COUNTS}
    keys = [f"{key}={','.join(map(str, values))}" for key, values in grid.items()]
    keys += [f"feeder={FEEDER}", f"steps={STEPS}", f"estimators=[{','.join(ESTIMATORS)}]"]
    keys += [f"out={folder / 'out'}", f"tracking.uri={folder / 'mlflow.db'}", *changes]
    command = [sys.executable, "-m", "feederbench.flows.cli", "run", *keys]
    environment = os.environ | {"FEEDERBENCH_CACHE": str(folder / "cache")}
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    root = psutil.Process(process.pid)
    while True:
        with suppress(psutil.Error):
            family = [root, *root.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        with suppress(subprocess.TimeoutExpired):
            if code := process.wait(2):  # looking more often would slow the study
                sys.exit(f"The study ended with code {code}.")
            return time.perf_counter() - start, peak / 1e9


def main(scratch: Path) -> None:
    cells = len(SEEDS) * len(RATIOS) * len(COUNTS)
    start = time.perf_counter()
    with threadpool_limits(1):
        errors = bare_loop()
    bare = time.perf_counter() - start
    one, memory = study(scratch / "one", "workers=1")
    print(f"{cells} cells: bare loop {bare:.0f} s, one worker {one:.0f} s")
    print(f"  one worker / bare loop: {one / bare:.2f} (target: at most 1.25)", flush=True)
    two, _ = study(scratch / "two", "workers=2")
    print(f"two workers {two:.0f} s\n  speed-up: {one / two:.2f} (target: at least 1.6)")
    first, second = (
        read_csv(scratch / name / "out" / "results.csv").rmse for name in ("one", "two")
    )
    print(f"  same numbers: {first.equals(second)}; as the loop's: {np.allclose(first, errors)}")
    again, _ = study(scratch / "one", "workers=1")
    print(f"again {again:.1f} s\n  rerun / first run: {again / one:.3f} (target: at most 0.1)")
    _, few = study(scratch / "few", "workers=1", "seed=0", "variance_ratio=0.1,0.2")
    print(f"peak memory {memory:.2f} GB, and {few:.2f} GB with a tenth of the cells")
    print(f"  ratio: {memory / few:.2f} (target: about 1)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))

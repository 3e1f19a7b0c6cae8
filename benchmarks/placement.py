"""Greedy placement against random sets, against its own promise, and against the best set.

    python benchmarks/placement.py [speed] [best] [ieee123] [ieee8500] [ieee8500-primary]

A measured error is that of `bayes` against OpenDSS, at the buses with no sensor, over one day with
the defaults of `feederbench run`: synthetic loads, a GP forecast, active controls, noise 1e-4.
"""

import resource
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from common import Scenario, Sensors, feeder, verdict

from feederbench.estimators import Bayes
from feederbench.loads import SyntheticHouseholds, build_loads
from feederbench.network import Truth, load_feeder
from feederbench.sensors import (
    GreedyPlacement,
    RandomPlacement,
    Siting,
    SpreadPlacement,
    channels_at,
    expected_rmse,
    place,
    read,
    unmeasured,
)
from feederbench.sensors.conditions import expected_variance

RANDOM_SETS = 20
# Feeder, sensors, primary side only, and every how many steps of the day one is scored.
CASES = {
    "ieee123": ("ieee123", 10, False, 1),
    "ieee8500": ("ieee8500", 50, False, 12),
    "ieee8500-primary": ("ieee8500", 50, True, 12),
}


@cache
def day(name: str) -> Scenario:
    return Scenario.of(feeder(name))


def measured(scenario: Scenario, siting: Siting, buses: Sequence[str]) -> float:
    channels = channels_at(siting.network, buses)
    scored = unmeasured(siting.network, buses, primary_only=siting.primary_only)
    sensors = Sensors(channels, read(siting.network, channels, scenario.truth), scored)
    return scenario.score(scenario.run(Bayes(), sensors), scored).rmse


def against_random(name: str, count: int, primary_only: bool, stride: int) -> None:
    whole = day(name)
    truth = Truth(*(part[::stride] for part in vars(whole.truth).values()))
    scenario = replace(whole, priors=whole.priors[::stride], truth=truth)
    siting = Siting.of(whole.network, scenario.priors, primary_only=primary_only)

    def random(size: int, seed: int) -> tuple[str, ...]:
        return place(RandomPlacement(), replace(siting, seed=seed), size)

    buses = place(GreedyPlacement(), replace(siting, priors=whole.priors), count)
    greedy, promised = measured(scenario, siting, buses), expected_rmse(siting, buses)
    spread = measured(scenario, siting, place(SpreadPlacement(), siting, count))
    errors = [measured(scenario, siting, random(count, seed)) for seed in range(RANDOM_SETS)]
    median = float(np.median(errors))
    print(f"\n{name}{' primary' * primary_only}, {count} sensors, {len(truth.voltage)} steps")
    print(f"  Measured RMSE: greedy {greedy:.2e}, spread {spread:.2e}, random {median:.2e}")
    print(f"    (the median of {RANDOM_SETS} sets, from {min(errors):.2e} to {max(errors):.2e})")
    print(f"  Greedy over random: {verdict(greedy / median, most=0.5)}")
    print(f"  Expected over measured: {verdict(promised / greedy, least=0.75, most=1.25)}")

    # With one seed the random sets are nested, so their error falls with their size.
    seeds = range(9 if stride == 1 else 1)
    sizes = np.unique(np.geomspace(count, len(siting.candidates), 64).astype(int)).tolist()[:-1]

    def matches(size: int) -> bool:
        sets = [random(size, seed) for seed in seeds]
        if stride == 1:
            return bool(np.median([measured(scenario, siting, each) for each in sets]) <= greedy)
        return expected_rmse(siting, sets[0]) <= promised  # quicker on a large feeder

    size = sizes[bisect_left(sizes, True, hi=len(sizes) - 1, key=matches)]
    check = np.median([measured(scenario, siting, random(size, seed)) for seed in seeds])
    by = "measured" if stride == 1 else "expected"
    print(f"  Random sensors that match greedy's {by} RMSE: {size}, which measure {check:.2e}")
    if greedy > median / 2 and not primary_only:
        bound = service_bound(siting, count)
        print(f"  Expected RMSE: greedy {promised:.2e}; the services keep any set over {bound:.2e}")


def service_bound(siting: Siting, count: int) -> float:
    """Return the expected RMSE if the whole primary were measured, and the worst services exact."""
    network = siting.network
    buses = network.buses
    variance = expected_variance(siting, [buses.names[b] for b in np.flatnonzero(buses.primary)])
    service = np.arange(len(buses.names))
    for bus in np.flatnonzero(~buses.primary & ~buses.primary[buses.parent]):  # parents come first
        service[bus] = service[buses.parent[bus]]
    totals = np.sort(np.bincount(service[network.nodes.bus], variance))
    return float(np.sqrt(totals[:-count].sum() / len(variance)))


def against_best() -> None:
    print("\nThree sensors: greedy's expected RMSE over that of the best of all sets")
    for network in (feeder("ieee13"), load_feeder("radial", buses=14)):
        for source_std in (0.0, 0.01):
            priors = Scenario.of(network, steps=2, source_std=source_std).priors
            siting = Siting.of(network, priors)
            errors = [expected_rmse(siting, each) for each in combinations(siting.candidates, 3)]
            greedy, plain = (
                expected_rmse(siting, place(GreedyPlacement(exchange=exchange), siting, 3))
                for exchange in (True, False)
            )
            print(
                f"  {network.name}, source_std {source_std}, {len(errors)} sets: "
                f"{verdict(greedy / min(errors), most=1.1)}; "
                f"without exchange {plain / min(errors):.2f}"
            )


def speed() -> None:
    """Time the whole command. It runs first, as a child's peak memory includes its parent's."""
    past = build_loads(feeder("ieee8500").devices, SyntheticHouseholds(), steps=1).history
    history = pd.DataFrame(past.kw, past.times, past.names).resample("h").mean().round(3)
    with tempfile.TemporaryDirectory() as folder:
        history.to_csv(Path(folder) / "loads.csv", index_label="time")
        arguments = ["place", "feeder=ieee8500", "history=loads.csv", "sensors.count=100"]
        start = time.perf_counter()
        command = [sys.executable, "-m", "feederbench.flows.cli", *arguments]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(f"\nfeederbench {' '.join(arguments)}, with {len(history) // 24} days of hourly history")
    cpu = usage.ru_utime + usage.ru_stime
    print(f"  Seconds: {verdict(seconds, most=60, form='.0f')}, of the CPU {cpu:.0f}")
    print(f"  Peak GB: {verdict(peak, most=3)}")


def main(only: list[str]) -> None:
    parts = ["speed", "best", *CASES]
    if set(only) - set(parts):
        sys.exit(f"Choose from: {', '.join(parts)}.")
    for part in parts:
        if not only or part in only:
            if part in CASES:
                against_random(*CASES[part])
            else:
                {"speed": speed, "best": against_best}[part]()
            sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])

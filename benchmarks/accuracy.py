"""How much `bayes` cuts the forecast's RMSE, and how often its 95% intervals hold.

    python benchmarks/accuracy.py [FEEDER ...]

Controls are active, sensors are spread and have a noise of 1e-4, and each row pools five seeds.
"Worst" is the smallest cut of any one seed at any of the sensor counts that were tried.
"""

import sys

import numpy as np
from common import Scenario, feeder

from feederbench.estimators import Bayes, Forecast

SEEDS = range(5)
# Feeder, loads, variance ratio, primary side only, steps, and sensor counts; the last is reported.
CASES = [
    ("ieee37", "synthetic", 0.3, False, 96, (1, 2, 3, 5, 9)),
    ("ieee123", "synthetic", 0.3, False, 96, (1, 2, 5, 10, 30)),
    ("ieee8500", "synthetic", 0.3, True, 48, (1, 10, 60, 612)),
    ("ieee8500", "citylearn", None, False, 48, (612,)),
    ("european_lv", "citylearn", None, False, 96, (10,)),
    ("ieee123", "citylearn", None, False, 96, (30,)),
    ("ieee37", "citylearn", None, False, 96, (9,)),
    ("epri_ckt5", "citylearn", None, False, 48, (100,)),
    ("ieee13", "citylearn", None, False, 96, (4,)),
    ("ieee34", "citylearn", None, False, 96, (9,)),
    ("british_lv", "citylearn", None, False, 96, (5,)),
]


def main(only: list[str]) -> None:
    print("| Feeder | Loads | Sensors | Forecast RMSE | bayes RMSE | Cut | Worst | 95% held |")
    print("|---|---|---|---|---|---|---|---|")
    for name, loads, ratio, primary_only, steps, counts in CASES:
        if only and name not in only:
            continue
        rmse, held = np.zeros((len(SEEDS), len(counts), 2)), np.zeros(len(SEEDS))
        for seed in SEEDS:
            scenario = Scenario.of(feeder(name), loads=loads, ratio=ratio, steps=steps, seed=seed)
            blind = scenario.run(Forecast(), scenario.sensors(0))
            for k, count in enumerate(counts):
                sensors = scenario.sensors(count, primary_only=primary_only)
                scores = scenario.score(scenario.run(Bayes(), sensors), sensors.scored)
                rmse[seed, k] = scenario.score(blind, sensors.scored).rmse, scores.rmse
                held[seed] = scores.coverage_95
        before, after = np.sqrt(np.mean(rmse[:, -1] ** 2, axis=0))
        worst = 1 - (rmse[..., 1] / rmse[..., 0]).max()
        print(
            f"| {name}{' primary' * primary_only} | {f'ratio {ratio}' if ratio else loads} "
            f"| {counts[-1]} | {before:.1e} | {after:.1e} | {1 - after / before:.1%} "
            f"| {worst:.1%} | {held.mean():.1%} ({held.min():.1%} to {held.max():.1%}) |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])

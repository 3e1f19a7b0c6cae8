"""How much `bayes` cuts the forecast's RMSE, and how often its 95% intervals hold.

    python benchmarks/accuracy.py [FEEDER ... | settings]

Controls are active, sensors are spread and have a noise of 1e-4, and each row pools five seeds.
"Worst cut" is that of any one seed at any of the sensor counts. The second table, `settings`,
changes one setting at a time, and gives the coverage of `bayes` and then that of the forecast.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from common import Scenario, Sensors, feeder, verdict
from threadpoolctl import threadpool_limits

from feederbench.estimators import Bayes, Forecast
from feederbench.network import Channel
from feederbench.sensors import read

SEEDS = range(10, 15)  # the priors' constants were chosen on seeds 0 to 4


@dataclass(frozen=True)
class Case:
    feeder: str
    counts: tuple[int, ...]  # of sensors; the last is reported
    least_cut: float | None = None
    ratio: float | None = None  # around a forecast of synthetic loads; None for CityLearn homes
    primary_only: bool = False
    steps: int = 96


CASES = [
    Case("ieee37", (1, 2, 3, 5, 9), 0.95, ratio=0.3),
    Case("ieee123", (1, 2, 5, 10, 30), 0.95, ratio=0.3),
    Case("ieee8500", (1, 10, 60, 612), 0.95, ratio=0.3, primary_only=True, steps=48),
    Case("ieee8500", (612,), 0.8, steps=24),
    Case("european_lv", (10,), 0.8),
    Case("ieee123", (30,), 0.6),
    Case("ieee37", (9,), 0.6),
    Case("epri_ckt5", (100,), steps=24),
    Case("ieee13", (4,)),
    Case("ieee34", (9,)),
    Case("british_lv", (5,)),
]

SMALL = {"ieee37": 9, "ieee123": 30, "lv142": 4, "radial": 5}  # feeder: sensors
# Changes to the scenario and to the sensors, from synthetic loads at a ratio of 0.3.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "forecast by the GP": ({"ratio": None}, {}),
    "ratio 0.01": ({"ratio": 0.01}, {}),
    "ratio 1": ({"ratio": 1.0}, {}),
    "controls frozen": ({"controls": "frozen"}, {}),
    "source_std 0.01": ({"source_std": 0.01}, {}),
    "noise 0": ({}, {"noise": 0.0}),
    "noise 0.01": ({}, {"noise": 0.01}),
    "phasor sensors": ({}, {"kind": "phasor"}),
    "P and Q meters": ({}, {}),
}


def accuracy(case: Case) -> str:
    loads = "synthetic" if case.ratio else "citylearn"
    rmse, held = np.zeros((len(SEEDS), len(case.counts), 2)), np.zeros(len(SEEDS))
    for turn, seed in enumerate(SEEDS):
        scenario = Scenario.of(
            feeder(case.feeder), loads=loads, ratio=case.ratio, steps=case.steps, seed=seed
        )
        blind = scenario.run(Forecast(), scenario.sensors(0))
        for k, count in enumerate(case.counts):
            sensors = scenario.sensors(count, primary_only=case.primary_only)
            scores = scenario.score(scenario.run(Bayes(), sensors), sensors.scored)
            rmse[turn, k] = scenario.score(blind, sensors.scored).rmse, scores.rmse
            held[turn] = scores.coverage_95
    before, after = np.sqrt(np.mean(rmse[:, -1] ** 2, axis=0))
    return row(
        case.feeder + " primary" * case.primary_only,
        f"ratio {case.ratio}" if case.ratio else loads,
        str(case.counts[-1]),
        f"{before:.1e}",
        f"{after:.1e}",
        verdict(1 - after / before, least=case.least_cut, form=".1%"),
        verdict(1 - (rmse[..., 1] / rmse[..., 0]).max(), least=0, form=".2%"),
        verdict(held.mean(), least=0.9, most=0.98, form=".1%"),
        f"{held.min():.1%} to {held.max():.1%}",
    )


def coverage(name: str, setting: str) -> str:
    of_scenario, of_sensors = SETTINGS[setting]
    scenario = Scenario.of(feeder(name), **{"ratio": 0.3, **of_scenario})
    sensors = scenario.sensors(SMALL[name], **of_sensors)
    if setting == "P and Q meters":  # at the head, and at the last load
        network = scenario.network
        buses = (network.buses.names[bus] for bus in (network.head, network.devices.bus[-1]))
        meters = [Channel(bus, "", kind, 0.1) for bus in buses for kind in ("p_kw", "q_kvar")]
        channels = (*sensors.channels, *meters)
        sensors = Sensors(channels, read(network, channels, scenario.truth), sensors.scored)
    ours, blind = (
        scenario.score(scenario.run(method, sensors), sensors.scored).coverage_95
        for method in (Bayes(), Forecast())
    )
    return f"{ours:.1%}{'' if 0.9 <= ours <= 0.98 else ' MISSED'}; {blind:.1%}"


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def header(*cells: str) -> str:
    return f"\n{row(*cells)}\n{'|---' * len(cells)}|"


def main(only: list[str]) -> None:
    if cases := [case for case in CASES if not only or case.feeder in only]:
        scores = "Forecast RMSE", "bayes RMSE", "Cut", "Worst cut", "95% held", "By seed"
        print(header("Feeder", "Loads", "Sensors", *scores))
        for case in cases:
            print(accuracy(case), flush=True)
    if not only or "settings" in only:
        columns = [[coverage(name, setting) for setting in SETTINGS] for name in SMALL]
        print(header("95% held (target for bayes: 90 to 98%)", *SMALL))
        print(*map(row, SETTINGS, *columns), sep="\n")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])

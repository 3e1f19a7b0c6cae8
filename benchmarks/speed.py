"""The speed of `bayes` against power-grid-model's asymmetric state estimation, on one thread.

    python benchmarks/speed.py

European LV, ten phasor sensors, 96 steps, and the same pseudo-measurements (ratio 0.3). Both start
from their own in-memory description of the feeder, and both are asked for magnitudes.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from common import Scenario, feeder
from peer import Peer
from threadpoolctl import threadpool_limits

from feederbench.estimators import Bayes
from feederbench.metrics import voltage_scores
from feederbench.models import voltage_priors


def medians(*jobs: Callable[[], object], calls: int = 1, rounds: int = 9) -> list[float]:
    """Time jobs in turn, so that a change in the machine's pace affects them alike."""
    seconds = np.zeros((rounds, len(jobs)))
    for round_, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        for _ in range(calls):
            jobs[k]()
        seconds[round_, k] = (time.perf_counter() - start) / calls
    return list(np.median(seconds, axis=0))


def main() -> None:
    scenario = Scenario.of(feeder("european_lv"), ratio=0.3)
    sensors = scenario.sensors(10, kind="phasor")
    peer, steps = Peer(scenario, sensors), len(scenario.priors)
    truth = np.abs(scenario.network.nodes.phasors(scenario.truth.voltage))
    model, bayes = peer.build(), Bayes()
    ours = scenario.score(scenario.run(bayes, sensors), sensors.scored).rmse
    theirs = voltage_scores(truth, peer.estimate(model), mask=sensors.scored).rmse

    def our_day() -> None:
        network = replace(scenario.network)  # a copy, so that nothing built before is reused
        priors = voltage_priors(network, scenario.forecast)
        replace(scenario, network=network, priors=priors).run(Bayes(), sensors)

    day, their_day, their_steps = medians(
        our_day, lambda: peer.estimate(peer.build()), lambda: peer.estimate(model)
    )
    readings = sensors.readings[-1]
    shape = truth.shape[1], len(readings)
    gains = [np.random.default_rng(0).random(shape).copy(order) for order in "CF"]
    update, *products = medians(
        lambda: bayes.update(readings), *(lambda g=g: g.dot(readings) for g in gains), calls=500
    )
    step, product = their_steps / steps, min(products)

    print(f"update {1e6 * update:.0f} us; the peer's step {1e3 * step:.2f} ms")
    print(f"  peer's step / update: {step / update:.0f} (target: at least 100)")
    print(f"  update / bare {shape} product: {update / product:.2f} (target: at most 2)")
    print(f"day {day:.3f} s; the peer's {their_day:.3f} s")
    print(f"  day / peer's day: {day / their_day:.2f} (target: at most 1)")
    print(f"RMSE {ours:.2e} p.u.; the peer's {theirs:.2e}")
    print(f"  RMSE / peer's RMSE: {ours / theirs:.2f} (target: at most 1.1)")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""The speed of `bayes` against power-grid-model's asymmetric state estimation, on one thread.

    python benchmarks/speed.py

European LV, ten phasor sensors, 96 steps, and the same pseudo-measurements (ratio 0.3). Both start
from their own in-memory description of the feeder, and both are asked for magnitudes. Times are
CPU times. Our day includes the equations, the voltage priors and every gain.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from common import Scenario, feeder, verdict
from peer import Peer
from threadpoolctl import threadpool_limits

from feederbench.estimators import Bayes
from feederbench.metrics import voltage_scores
from feederbench.models import voltage_priors


def medians(*jobs: Callable[[], object], calls: int = 1, rounds: int = 9) -> list[float]:
    """Time jobs in turn, so that a change in the machine's pace affects them alike."""
    seconds = np.zeros((rounds, len(jobs)))
    for round_, k in np.ndindex(seconds.shape):
        start = time.process_time()
        for _ in range(calls):
            jobs[k]()
        seconds[round_, k] = (time.process_time() - start) / calls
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
    step, readings = their_steps / steps, sensors.readings[-1]
    shape = truth.shape[1], len(readings)
    gain = np.random.default_rng(0).random(shape)
    bare = [
        partial(np.array(gain, kind, order=order).dot, readings.astype(kind))
        for kind in (np.float64, np.float32)
        for order in ("C", "F")
    ]
    update, *products = medians(partial(bayes.update, readings), *bare, calls=1000)
    double, single = min(products[:2]), min(products[2:])

    print(f"update {1e6 * update:.0f} us; the peer's step {1e3 * step:.2f} ms")
    print(f"  peer's step / update: {verdict(step / update, least=100, form='.0f')}")
    print(f"  update / bare {shape} product: {verdict(update / double, most=2)}")
    print(f"  update / that product in single precision, as ours is: {update / single:.2f}")
    print(f"day {day:.3f} s; the peer's {their_day:.3f} s")
    print(f"  day / peer's day: {verdict(day / their_day, most=1)}")
    print(f"RMSE {ours:.2e} p.u.; the peer's {theirs:.2e}")
    print(f"  RMSE / peer's RMSE: {verdict(ours / theirs, most=1.1)}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

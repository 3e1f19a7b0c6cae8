"""The stage that runs one estimator on one cell's readings, and scores it."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from feederbench.arrays import Mask
from feederbench.conf.methods import build
from feederbench.conf.run import Faults
from feederbench.conf.schema import Method
from feederbench.errors import ConvergenceError, NotApplicableError
from feederbench.estimators.trace import trace
from feederbench.metrics import coverage, node_rmse, voltage_scores
from feederbench.models import Prior
from feederbench.network import Network
from feederbench.sensors import channels_at, read, unmeasured
from feederbench.sensors.faults import corrupt
from feederbench.sensors.readings import SensorKind
from feederbench.tasks.forecast import Forecasted
from feederbench.tasks.truth import Solved

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Scored:
    """One row of a study."""

    scores: dict[str, float]
    tables: dict[str, pd.DataFrame]  # errors, forecast, and any calibration and flags
    notices: tuple[str, ...]


def estimation(
    network: Network,
    forecasted: Forecasted,
    priors: list[Prior],
    solved: Solved,
    buses: tuple[str, ...],
    method: Method,
    kind: SensorKind,
    noise: float,
    faults: Faults,
    calibration_steps: int,
    primary_only: bool,
    seed: int,
) -> Scored:
    """Read the sensors, estimate each step, and compare with the truth."""
    scored, split = unmeasured(network, buses, primary_only=primary_only), calibration_steps
    if not scored.any():
        raise NotApplicableError("Every bus has a sensor, so no node is left to score.")
    channels = channels_at(network, buses, kind=kind, noise=noise)
    clean = read(network, channels, solved.truth, seed=seed)
    readings, faulty = corrupt(
        clean, channels, faults.kind, count=faults.count, size=faults.size, start=split, seed=seed
    )
    estimator = build(method, "estimator")
    found = trace(estimator, network, channels, priors, readings, calibration_steps=split)

    true = np.abs(network.nodes.phasors(solved.truth.voltage[split:]))
    scores = asdict(voltage_scores(true, found.voltage, found.std, mask=scored)) | {
        "setup_seconds": found.setup_seconds,
        "update_seconds": found.update_seconds,
        "unconverged_steps": int(np.sum(~found.converged)),
        "flagged": len(found.flags),
        **(_detection(found.flags, faulty[split:]) if faults.kind != "none" else {}),
        **forecasted.scores,
        **solved.scores,
    }
    if not scores["max_error"] < 1e100:
        raise ConvergenceError(f"The estimate diverged, by {scores['max_error']:.3g} p.u.")
    # The example is the same for every estimator: the step at which the prior is typically wrong.
    expected = np.abs([network.nodes.phasors(prior.voltage) for prior in priors[split:]])
    step = np.argsort(np.linalg.norm((expected - true)[:, scored], axis=1))[len(true) // 2]
    nodes = network.nodes
    errors = {
        "bus": np.array(network.buses.names, dtype=object)[nodes.bus],
        "phase": nodes.phase,
        "sensor": ~unmeasured(network, buses),
        "scored": scored,
        "distance": network.buses.distance[nodes.bus],
        "rmse": node_rmse(true, found.voltage),
        "example_truth": true[step],
        "example_estimate": found.voltage[step],
    }
    tables = {"errors": pd.DataFrame(errors), "forecast": forecasted.example}
    if found.std is not None:
        held = coverage(true, found.voltage, found.std, levels=LEVELS, mask=scored)
        tables["calibration"] = pd.DataFrame({"level": LEVELS, "held": held})
    if found.flags:
        labels = [(channel.bus, channel.phase, channel.quantity) for channel in channels]
        flags = [(priors[split + t].time, *labels[k], reason) for t, k, reason in found.flags]
        tables["flags"] = pd.DataFrame(
            flags, columns=["time", "bus", "phase", "quantity", "reason"]
        )
    return Scored(scores, tables, (*network.notices, *forecasted.notices))


def _detection(flags: list[tuple[int, int, str]], faulty: Mask) -> dict[str, float]:
    """Return the shares of the (T, M) faulty and of the clean readings that were flagged."""
    flagged = np.zeros_like(faulty)
    for step, channel, _ in flags:
        flagged[step, channel] = True
    groups = {"faulty_flagged_share": flagged[faulty], "clean_flagged_share": flagged[~faulty]}
    return {name: float(group.mean()) for name, group in groups.items() if group.size}

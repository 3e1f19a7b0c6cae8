"""The stage in which OpenDSS solves the true loads."""

from dataclasses import dataclass

import numpy as np

from feederbench.models.lindistflow import model_error
from feederbench.network import Network, Truth, simulate
from feederbench.network.opendss_solve import ControlMode
from feederbench.network.perturb import perturb
from feederbench.seeds import stream
from feederbench.tasks.forecast import Forecasted


@dataclass(frozen=True, eq=False)
class Solved:
    """The truth, and how far LinDist3Flow is from it."""

    truth: Truth
    scores: dict[str, float]


def truth(
    network: Network,
    forecasted: Forecasted,
    ratio: float | None,
    controls: ControlMode,
    source_std: float,
    impedance: float,
    tap: float,
    seed: int,
) -> Solved:
    """Solve the feeder as it really is, which faults may make differ from its model."""
    real = perturb(network, impedance=impedance, tap=tap, seed=seed)
    _, loads = forecasted.under(ratio, seed)
    settings = None
    if source_std:
        level = [c.value if c.kind == "source" else np.nan for c in real.controls]
        wander = stream(seed, "source").standard_normal((len(loads), len(level)))
        settings = np.array(level) + source_std * wander
    solved = simulate(real, loads, controls=controls, settings=settings)
    errors = {} if real.loops else model_error(real, solved)
    return Solved(solved, {f"model_error_{name}": value for name, value in errors.items()})

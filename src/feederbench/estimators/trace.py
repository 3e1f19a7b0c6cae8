"""Run an estimator through a period, as a study does."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.errors import InputError
from feederbench.estimators.base import Estimate, Estimator
from feederbench.models import Prior
from feederbench.network import Channel, Network


@dataclass(frozen=True, eq=False)
class Trace:
    """What an estimator said at T steps, and how long it took."""

    voltage: Floats  # (T, N) p.u.
    std: Floats | None  # (T, N) p.u.
    converged: Mask  # (T,)
    flags: list[tuple[int, int, str]]  # step, channel, reason
    setup_seconds: float  # in all: `setup`, `calibrate` and every `predict`
    update_seconds: float  # the median of one `update`


def trace(
    estimator: Estimator,
    network: Network,
    channels: Sequence[Channel],
    priors: Sequence[Prior],
    readings: Floats,
    *,
    calibration_steps: int = 0,
) -> Trace:
    """Calibrate on the first of the (T, M) readings, and estimate the others one by one."""
    start, split = perf_counter(), calibration_steps
    estimator.setup(network, channels)
    if split:
        estimator.calibrate(priors[:split], readings[:split].copy())
    setup, updates, flags = perf_counter() - start, [], []
    voltage, std = np.full((2, len(priors) - split, len(network.nodes.bus)), np.nan)
    converged = np.ones(len(voltage), dtype=bool)
    for step, (prior, row) in enumerate(zip(priors[split:], readings[split:], strict=True)):
        row = row.copy()  # a view would lead to later readings
        start = perf_counter()
        estimator.predict(prior)
        ready = perf_counter()
        estimate = estimator.update(row)
        updates.append(perf_counter() - ready)
        setup += ready - start
        _check(estimate, f"{type(estimator).__name__}.update", voltage.shape[1], len(channels))
        voltage[step], converged[step] = estimate.voltage, estimate.converged
        if estimate.std is not None:
            std[step] = estimate.std
        flags += [(step, channel, str(reason)) for channel, reason in estimate.flags.items()]
    known = None if np.isnan(std).all() else std
    return Trace(voltage, known, converged, flags, setup, float(np.median(updates)))


def _check(estimate: object, name: str, nodes: int, channels: int) -> None:
    if not isinstance(estimate, Estimate):
        raise InputError(f"{name} must return an Estimate, not a {type(estimate).__name__}.")
    for field in ("voltage",) if estimate.std is None else ("voltage", "std"):
        values = np.asarray(getattr(estimate, field))
        if values.shape != (nodes,):
            raise InputError(f"{name} gave a {field} of shape {values.shape}, not ({nodes},).")
        if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise InputError(f"{name} gave a {field} that is complex or not finite.")
    if estimate.std is not None and np.min(estimate.std) < 0:
        raise InputError(f"{name} gave a negative std.")
    if not all(0 <= channel < channels for channel in estimate.flags):
        raise InputError(f"{name} must key its flags by channel, from 0 to {channels - 1}.")

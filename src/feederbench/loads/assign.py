"""Households summed into a feeder's loads."""

from dataclasses import dataclass

import numpy as np

from feederbench.arrays import Floats, Indices, Mask
from feederbench.errors import InputError
from feederbench.limits import MAX_STEPS, MAX_VALUES, check_limit
from feederbench.loads.households import Households, Population
from feederbench.loads.plant import plant_shapes
from feederbench.loads.series import LoadSeries, hourly_mean
from feederbench.loads.weather import sunshine
from feederbench.network.model import Devices
from feederbench.seeds import stream

MAX_HOMES = 300  # in one load; more would hardly change its shape
_CHUNK = 500_000  # samples drawn at once


@dataclass(frozen=True, eq=False)
class Loads:
    """The loads of one study."""

    history: LoadSeries  # as recorded: all that a forecaster may see
    actual: LoadSeries  # the scored period, which follows the history
    homes: Indices  # (D,) households in each device; 0 for one that is not a load
    notices: tuple[str, ...]


def build_loads(
    devices: Devices,
    source: Households,
    *,
    steps: int,
    training_days: int = 60,
    seed: int = 0,
    scale: float = 1.0,
    recorded_share: float = 1.0,
) -> Loads:
    """Give every device a series whose peak, in kW and in kvar, is `scale` times its spot value.

    Only `recorded_share` of the homes are in the history as they were. The others are imputed
    with the average of those, and `history.imputation_std` says how wrong that is.
    """
    _check(steps, training_days, scale, recorded_share)
    population = source.population(training_days=training_days, steps=steps, seed=seed)
    times, split, count = population.times, population.split, len(devices.names)
    check_limit(len(times) * count, MAX_VALUES, "load values", "Use fewer training days or steps.")

    kinds = np.array(devices.kinds, dtype=str)
    spot = scale * np.stack([devices.kw, devices.kvar])
    homes = np.where(kinds == "load", _home_counts(devices.kw, population, seed), 0)
    recorded = _recorded_homes(homes.sum(), recorded_share, seed)
    power, imputation_std = _sum_homes(population, homes, recorded, spot, seed)

    sun = sunshine(times, stream(seed, "sun")) if population.sun is None else population.sun
    for kind in sorted(set(devices.kinds) - {"load"}):
        members = np.flatnonzero(kinds == kind)
        peak = spot[:, members]
        if kind == "storage":
            peak[0] = -scale * devices.rating[members]
        elif kind == "pvsystem":
            peak[0] = np.where(peak[0] == 0, -scale * devices.rating[members], peak[0])
        shapes = plant_shapes(kind, len(members), times, sun, stream(seed, "plant", kind))
        power[:, members] = peak[:, :, None] * shapes

    weather = population.weather

    def period(rows: slice, std: Floats | None = None) -> LoadSeries:
        # The scored part is copied, so that no view of the history leads to it.
        kw, kvar = (part[:, rows].T.copy() for part in power)
        seen = None if weather is None else weather.iloc[rows].copy()
        return LoadSeries(times[rows], devices.names, kw, kvar, seen, std)

    history, actual = period(slice(split), imputation_std), period(slice(split, None))
    return Loads(history, actual, homes, population.notices)


def _check(steps: int, training_days: int, scale: float, recorded_share: float) -> None:
    for name, value in (("steps", steps), ("training_days", training_days)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {value}.")
    check_limit(steps, MAX_STEPS, "steps", "Score a shorter period.")
    check_limit(training_days, 3660, "training days", "Train on a shorter period.")
    if not 0 < scale < np.inf:
        raise InputError(f"scale must be a positive number, not {scale}.")
    if not 0 < recorded_share <= 1:
        raise InputError(f"recorded_share must be above 0 and at most 1, not {recorded_share}.")


def _home_counts(kw: Floats, population: Population, seed: int) -> Indices:
    """Invert Velander's rule, that n homes peak at a n + b sqrt(n), fitted to a sample of homes."""
    sample = population.draw(np.arange(32), stream(seed, "sample homes"))[0, :, : population.split]
    one, together = np.abs(sample).max(axis=1).mean(), np.abs(sample.mean(axis=0)).max()
    b = (one - together) / (1 - len(sample) ** -0.5)
    a = max(one - b, 0.05 * one, 1e-9)
    root = (np.sqrt(b**2 + 4 * a * np.abs(kw)) - b) / (2 * a)
    return np.clip(np.rint(root**2), 1, MAX_HOMES).astype(np.intp)


def _recorded_homes(count: int, share: float, seed: int) -> Mask:
    # Two are the fewest that show how homes differ.
    return stream(seed, "recorded homes").permutation(count) < max(round(share * count), 2)


def _sum_homes(
    population: Population, homes: Indices, recorded: Mask, spot: Floats, seed: int
) -> tuple[Floats, Floats | None]:
    """Return (2, D, T) power, as recorded before the split, and the error of imputing it."""
    split, length = population.split, len(population.times)
    power = np.zeros((2, len(homes), length))
    factor = np.zeros_like(spot)
    moments = np.zeros((2, 2, split))  # the sum of the recorded homes, and of their squares
    owner = np.repeat(np.arange(len(homes)), homes)
    first = np.cumsum(homes) - homes
    loads = np.flatnonzero(homes)
    random = stream(seed, "homes")
    chunks = np.split(loads, np.flatnonzero(np.diff(first[loads] * length // _CHUNK)) + 1)
    for chunk in filter(len, chunks):
        members = np.arange(first[chunk[0]], first[chunk[-1]] + homes[chunk[-1]])
        drawn = population.draw(members, random)
        belongs = (chunk[:, None] == owner[members]).astype(float)
        total = drawn if len(members) == len(chunk) else belongs @ drawn
        peak = np.maximum(total.max(axis=2), -total.min(axis=2))
        factor[:, chunk] = spot[:, chunk] / np.where(peak > 0, peak, np.inf)
        if not recorded.all():
            seen = drawn[:, recorded[members], :split]
            moments += seen.sum(axis=1), np.square(seen).sum(axis=1)
            total[:, :, :split] = belongs[:, recorded[members]] @ seen
        power[:, chunk] = total * factor[:, chunk, None]
    if recorded.all():
        return power, None

    known, unknown = recorded.sum(), np.bincount(owner[~recorded], minlength=len(homes))
    average = moments[0] / known
    for part, weight, profile in zip(power, factor * unknown, average, strict=True):
        part[:, :split] += np.outer(weight, profile)
    spread = np.maximum(moments[1] - known * average**2, 0) / (known - 1)
    hourly = hourly_mean(population.times[:split], spread.T)
    # The average's own error is in the history already, where a forecaster takes it for noise.
    return power, np.abs(factor) * np.sqrt(hourly[:, :, None] * unknown)

"""The correlation of forecast errors, as a few factors and a P-Q term for each device."""

import numpy as np

from feederbench.arrays import Floats, Indices
from feederbench.seeds import stream

RANKS = (6, 2)  # the most factors of kW, and of the kvar that kW does not explain
MAX_CORRELATION = 0.99
MAX_SHARED = 0.98  # of a variance
_SAMPLES_PER_DAY = 6  # errors persist for hours, so a day holds only about so many independent ones


def error_correlation(errors: Floats, std: Floats, day: Indices) -> tuple[Floats, Floats]:
    """Return the (2, D, R) loadings and the (D,) P-Q correlation of a `LoadPrior`.

    `errors` (T, 2, D) are out of sample and in units of their own std, with NaN in gaps. `std`
    (2, D) is their typical size in kW and kvar, and `day` (T,) numbers the days.
    """
    seen = ~np.isnan(errors)
    errors = np.where(seen, errors, 0)
    p, q = _unit(errors[:, 0]), _unit(errors[:, 1])
    r = np.clip(np.mean(p * q, axis=0), -1, 1)
    rest = np.sqrt(1 - r**2)
    sign = np.where(r < 0, -1.0, 1.0)
    cover = seen.mean(axis=0)
    active = _factors(p, std[0], cover[0], day, RANKS[0])
    unexplained = _unit(sign * (q - r * p)) * (rest > 0.01)
    reactive = _factors(unexplained, std[1] * rest, cover[1], day, RANKS[1])
    loadings = np.stack(
        [
            np.hstack([active, np.zeros_like(reactive)]),
            np.hstack([r[:, None] * active, (sign * rest)[:, None] * reactive]),
        ]
    )
    own = 1 - np.sum(loadings**2, axis=2)
    return loadings, np.clip(r * np.sqrt(own[0] / own[1]), -MAX_CORRELATION, MAX_CORRELATION)


def _unit(errors: Floats) -> Floats:
    size = np.sqrt(np.mean(errors**2, axis=0))
    return errors / np.where(size > 1e-6, size, np.inf)


def _factors(z: Floats, std: Floats, cover: Floats, day: Indices, rank: int) -> Floats:
    """Return (D, R) loadings of (T, D) errors: a factor for the total, then patterns that recur."""
    live = z.any(axis=0)
    if live.sum() < 2:
        return np.zeros((len(std), 0))
    z, weights = z[:, live], std[live] / std[live].sum()
    # Zeros in the gaps dilute each correlation by the root of the two series' coverage.
    undilute = np.maximum(cover[live], 0.25) ** -0.5
    samples = min(len(z), _SAMPLES_PER_DAY * len(np.unique(day)))

    def between(loadings: Floats) -> float:
        """The part of the total's variance that is due to pairs of different devices."""
        return float(np.sum((weights @ loadings) ** 2) - np.sum(weights**2 @ loadings**2))

    scaled = weights * undilute
    total = z @ scaled
    excess = np.mean(total**2) - scaled @ scaled
    noise = np.sqrt(2 * ((scaled @ scaled) ** 2 - np.sum(scaled**4)) / samples)
    common = np.zeros((len(weights), 0))
    if excess > 1.5 * noise:
        # Each device's covariance with all the others, shrunk to their mean by its sampling error.
        others = np.maximum(1 - weights, 1e-12)
        pull = undilute * (z.T @ total / len(z) - scaled) / others
        error = np.maximum(np.mean(total**2) - scaled**2, 0) / others**2 / samples
        spread = max(pull.var() - error.mean(), 0.1 * error.mean(), 1e-12)
        common = (pull.mean() + (pull - pull.mean()) * spread / (spread + error))[:, None]
        if between(common) <= 0:
            common = np.ones_like(common)
        direction = common / np.linalg.norm(common)
        z = z - (z @ direction) @ direction.T
    patterns = undilute[:, None] * _patterns(z, day, rank - common.shape[1], samples)
    if common.size:
        common *= np.sqrt(max(excess - between(patterns), 0) / between(common))
    found = np.hstack([common, patterns])
    found /= np.sqrt(np.maximum(np.sum(found**2, axis=1, keepdims=True) / MAX_SHARED, 1))
    loadings = np.zeros((len(std), found.shape[1]))
    loadings[live] = found
    return loadings


def _patterns(z: Floats, day: Indices, rank: int, samples: int) -> Floats:
    """Return principal components, sized by their variance on days that did not shape them."""
    early = day <= np.median(day)
    rank = min(rank, z.shape[1] // 2, early.sum(), (~early).sum())
    if rank < 1:
        return np.zeros((z.shape[1], 0))
    gain = np.zeros(rank)
    for half in (early, ~early):
        axes, test = _principal_axes(z[half], rank), z[~half]
        # What independent errors of the same sizes would show along these axes is no factor.
        gain += np.mean((test @ axes) ** 2, axis=0) - np.mean(test**2, axis=0) @ axes**2
    gain /= 2
    real = gain > 4 * np.sqrt(2 / samples)
    axes = _principal_axes(z, rank)[:, real]
    return axes * np.sqrt(gain[real] / np.maximum(1 - np.sum(axes**4, axis=0), 0.5))


def _principal_axes(z: Floats, rank: int) -> Floats:
    """Return (D, rank) leading right singular vectors, by subspace iteration: linear in D."""
    basis = stream(0, "principal axes").standard_normal((z.shape[1], rank + 8))
    for _ in range(4):
        basis = np.linalg.qr(z.T @ (z @ basis))[0]
    axes = basis @ np.linalg.svd(z @ basis, full_matrices=False)[2][:rank].T
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(rank)])

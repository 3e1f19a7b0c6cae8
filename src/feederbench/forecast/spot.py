"""A forecaster for all of a feeder's devices, whichever of them have a history."""

from dataclasses import replace

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.errors import InputError
from feederbench.forecast.base import Forecaster
from feederbench.forecast.gp import GaussianProcess
from feederbench.forecast.prior import LoadForecast
from feederbench.loads import LoadSeries
from feederbench.network.model import Devices

SPOT_RATIO = 0.5  # the std of a device without history, over its size
PLANT_RATIO = 0.75  # the same for PV, a generator or a battery, which are often off
SPOT_LOADING = 0.6  # on the factor that such devices of one kind share
SPOT_PQ_CORRELATION = 0.7
KVAR_DOUBT = 0.1  # kvar per kW, of a load whose kvar only follows the model's power factor
_SHARED_DOUBT = 0.5  # its loading on a factor of all such loads


def fit_forecaster(
    devices: Devices, history: LoadSeries | None = None, *, forecaster: Forecaster | None = None
) -> tuple[Forecaster, tuple[str, ...]]:
    """Return a fitted forecaster of every device, and notices of what had to be assumed.

    `forecaster`, by default a `GaussianProcess`, learns the devices that have readings. The others
    are imputed from their spot values. With no history, the spot values are the mean.
    """
    if forecaster is not None and forecaster.live:
        raise InputError("Lags need live load readings, and there are none. Leave out 'lags'.")
    feeder = _FeederForecaster(devices, forecaster or GaussianProcess())
    if history is not None:
        feeder.fit(history)
    unknown = [name for name, known in zip(devices.names, feeder.known, strict=True) if not known]
    if not unknown:
        return feeder, ()
    if not feeder.known.any():
        return feeder, (
            "With no load history, the model's own loads are the forecast, with a standard "
            f"deviation of {SPOT_RATIO:.0%} of each.",
        )
    names = ", ".join(unknown[:5]) + (f" and {len(unknown) - 5} more" if len(unknown) > 5 else "")
    return feeder, (
        f"No history for {names}: imputed from the spot value and the other devices' shape, "
        "with a wider variance.",
    )


class _FeederForecaster(Forecaster):
    def __init__(self, devices: Devices, inner: Forecaster) -> None:
        self.devices, self.inner = devices, inner
        self.spot = np.stack([devices.kw, devices.kvar]).astype(float)
        self.kinds = np.array(devices.kinds, dtype=str)
        self.known = np.zeros(len(devices.names), dtype=bool)

    def fit(self, history: LoadSeries) -> None:
        index = {name: column for column, name in enumerate(history.names)}
        if strangers := sorted(index.keys() - set(self.devices.names)):
            raise InputError(f"The history has '{strangers[0]}', which the feeder does not.")
        read = np.isfinite(history.kw).sum(axis=0) > 0
        self.known = np.array([n in index and read[index[n]] for n in self.devices.names], bool)
        if not self.known.any():
            return
        names = tuple(self.devices.names[device] for device in np.flatnonzero(self.known))
        columns = [index[name] for name in names]
        kw, kvar = history.kw[:, columns], history.kvar[:, columns]
        p, q = self.spot[:, self.known]
        ratio = q / np.where(p == 0, np.inf, p)
        assumed = ~np.any(np.abs(kvar - kw * ratio) > 1e-9 * np.abs(kvar), axis=0)
        kvar[:, assumed] = kw[:, assumed] * ratio[assumed]
        self.inner.fit(replace(history, names=names, kw=kw, kvar=kvar, imputation_std=None))

        # The doubt is kept in proportion to the kW's std, so that correlations hold at all hours.
        day = self.inner.predict(pd.date_range(history.times[-1], periods=25, freq="h")[1:])
        size, error = (np.linalg.norm(part[:, 0], axis=0) for part in (day.mean, day.std))
        doubted = assumed & (self.kinds[self.known] == "load")
        self.doubt = doubted * KVAR_DOUBT * np.hypot(size / np.maximum(error, 1e-9), 1)
        typical = np.hypot(ratio, self.doubt)
        self.kept = np.where(doubted, np.abs(ratio) / np.where(doubted, typical, 1), 1)

    def predict(self, times: pd.DatetimeIndex, weather: pd.DataFrame | None = None) -> LoadForecast:
        known, count = self.known, len(self.known)
        size = np.abs(self.spot)
        size[0] = np.where(size[0] == 0, self.devices.rating, size[0])
        size[0] = np.where(self.kinds == "storage", self.devices.rating, size[0])
        size[1] = np.maximum(size[1], 0.1 * size[0])  # no power factor is certain
        mean = np.tile(self.spot, (len(times), 1, 1))
        ratio = np.where(self.kinds == "load", SPOT_RATIO, PLANT_RATIO)
        std = np.tile(ratio * size, (len(times), 1, 1))
        sign = np.where(self.spot < 0, -1.0, 1.0)
        correlation = SPOT_PQ_CORRELATION * np.prod(np.sign(self.spot), axis=0)
        factors = []
        if known.any():
            learnt = _doubt_kvar(self.inner.predict(times, weather), self.doubt, self.kept)
            mean[:, :, known], std[:, :, known] = learnt.mean, learnt.std
            correlation[known] = 0 if learnt.pq_correlation is None else learnt.pq_correlation
            if learnt.loadings is not None:
                factors.append(np.zeros((2, count, learnt.loadings.shape[2])))
                factors[0][:, known] = learnt.loadings
        for kind in np.unique(self.kinds[~known]):
            unknown = ~known & (self.kinds == kind)
            peers = known & (self.kinds == kind) & (self.spot[0] != 0)
            if peers.any():
                shape, spread = _shape(mean[:, 0, peers], std[:, 0, peers], self.spot[0, peers])
                mean[:, :, unknown] *= shape[:, None, None]
                std[:, :, unknown] = spread[:, None, None] * size[:, unknown]
            factors.append((SPOT_LOADING * sign * unknown)[:, :, None])
        loadings = np.concatenate(factors, axis=2) if factors else None
        return LoadForecast(times, mean, std, loadings, correlation)


def _doubt_kvar(forecast: LoadForecast, doubt: Floats, kept: Floats) -> LoadForecast:
    """Add `doubt` (D,) times the kW's std to the kvar's, whose old error is then `kept` of it."""
    if not doubt.any():
        return forecast
    std, before = forecast.std.copy(), forecast[0]
    std[:, 1] = np.hypot(std[:, 1], doubt * std[:, 0])
    loadings = np.pad(before.loadings, [(0, 0), (0, 0), (0, 1)])
    loadings[1] *= kept[:, None]
    loadings[1, :, -1] = _SHARED_DOUBT * np.sqrt(1 - kept**2)
    old, new = (
        np.maximum(1 - np.sum(each[1] ** 2, 1), 1e-12) for each in (before.loadings, loadings)
    )
    correlation = before.pq_correlation * kept * np.sqrt(old / new)
    return LoadForecast(forecast.times, forecast.mean, std, loadings, correlation)


def _shape(mean: Floats, std: Floats, spot: Floats) -> tuple[Floats, Floats]:
    """Return the (T,) mean and std, per unit of the spot value, of a device like these peers."""
    weights = np.abs(spot) / np.abs(spot).sum()
    shape = (mean / spot) @ weights
    variance = ((mean / spot - shape[:, None]) ** 2 + (std / spot) ** 2) @ weights
    # Few peers say little about the level of another device.
    level = SPOT_RATIO**2 * (shape**2 + 1 / (1 + len(spot)) ** 2)
    return shape, np.sqrt(variance + level)

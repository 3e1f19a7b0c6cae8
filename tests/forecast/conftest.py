import numpy as np
import pandas as pd
import pytest

from feederbench.loads import LoadSeries


@pytest.fixture(scope="session")
def series():
    """Five weeks of four loads from a known law, whose noise has a std of 1 kW."""
    random = np.random.default_rng(0)
    times = pd.date_range("2024-04-01", periods=35 * 24, freq="h")
    spells = np.interp(np.arange(len(times)), np.arange(0, len(times), 24), random.normal(0, 4, 35))
    temperature = 12 + spells
    shape = 30 + 8 * np.cos(2 * np.pi * (times.hour - 18) / 24) + 6 * (times.day_of_week >= 5)
    kw = (shape.to_numpy() - 0.8 * temperature)[:, None] + random.standard_normal((len(times), 4))
    kvar = 0.4 * kw + 0.2 * random.standard_normal(kw.shape)
    names = ("load.a", "load.b", "load.c", "load.d")
    return LoadSeries(times, names, kw, kvar, pd.DataFrame({"temperature": temperature}, times))


@pytest.fixture(scope="session")
def history(series):
    return series[: 28 * 24]


@pytest.fixture(scope="session")
def actual(series):
    return series[28 * 24 :]


@pytest.fixture(scope="session")
def covariance():
    """The (2 D, 2 D) covariance that a `LoadPrior` states, kW first."""

    def build(prior):
        shared = np.concatenate(prior.loadings)
        own = np.sqrt(1 - np.sum(shared**2, axis=1))
        pairs = np.kron([[0, 1], [1, 0]], np.diag(prior.pq_correlation)) + np.eye(len(own))
        std = prior.std.ravel()
        return np.outer(std, std) * (shared @ shared.T + np.outer(own, own) * pairs)

    return build

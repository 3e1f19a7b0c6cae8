from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError
from feederbench.forecast import HourlyAverage
from feederbench.loads import LoadSeries

TIMES = pd.date_range("2024-01-01", periods=60 * 24, freq="h")
NEXT_DAY = pd.date_range("2024-03-01", periods=24, freq="h")


def forecast(kw, kvar):
    average = HourlyAverage()
    average.fit(LoadSeries(TIMES, tuple(map(str, range(kw.shape[1]))), kw, kvar))
    return average.predict(NEXT_DAY)


def test_the_average_is_the_mean_at_that_hour(history, actual):
    average = HourlyAverage()
    average.fit(history)
    expected = pd.DataFrame(history.kw).groupby(history.times.hour).mean().to_numpy()
    assert average.predict(actual.times[:24]).mean[:, 0] == pytest.approx(expected)


def test_the_std_follows_the_hour():
    std = np.where(TIMES.hour < 12, 1.0, 4.0)[:, None]
    kw = 50 + std * np.random.default_rng(0).standard_normal((len(TIMES), 10))
    found = forecast(kw, kw).std[[5, 18], 0].mean(axis=1)
    assert 1 < found[0] < 1.5  # drawn a little towards the other hours'
    assert found[1] == pytest.approx(4, rel=0.1)


def test_pv_is_certain_to_be_off_at_night():
    sun = np.maximum(np.cos(2 * np.pi * (TIMES.hour.to_numpy() - 12) / 24) - 0.1, 0)[:, None]
    kw = -10 * sun * np.random.default_rng(0).random((len(TIMES), 1))
    found = forecast(kw, 0 * kw)
    assert found.mean[0, 0] == 0
    assert found.std[0, 0] < 0.02 * found.std[12, 0]


@pytest.mark.parametrize("shared", [0.0, 0.6])
def test_the_covariance_is_that_of_the_errors(covariance, shared):
    random, count = np.random.default_rng(0), 20
    own, other = random.standard_normal((2, len(TIMES), count))
    p = shared * random.standard_normal((len(TIMES), 1)) + np.sqrt(1 - shared**2) * own
    found = covariance(forecast(50 + p, 20 + 0.8 * p + 0.6 * other)[12])
    of_kw = shared**2 + (1 - shared**2) * np.eye(count)
    assert found[:count, :count].sum() == pytest.approx(of_kw.sum(), rel=0.25)
    assert np.diag(found, count).mean() == pytest.approx(0.8, abs=0.12)
    assert np.linalg.eigvalsh(found).min() > 0


def test_times_in_another_zone_are_forecast_on_the_historys_clock(history, actual):
    average = HourlyAverage()
    average.fit(replace(history, times=history.times.tz_localize("Asia/Tokyo")))
    local = actual.times.tz_localize("Asia/Tokyo")
    assert np.array_equal(
        average.predict(local.tz_convert("UTC")).mean, average.predict(local).mean
    )


def test_it_needs_readings_and_a_fit(history):
    with pytest.raises(InputError, match="fit before predict"):
        HourlyAverage().predict(NEXT_DAY)
    with pytest.raises(InputError, match="no readings"):
        HourlyAverage().fit(replace(history, kw=np.nan * history.kw))

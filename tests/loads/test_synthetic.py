import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError
from feederbench.loads import SyntheticHouseholds


def demand(days=28, **options):
    """The mean kW of 100 homes."""
    homes = SyntheticHouseholds(**{"minutes": 60, "pv_share": 0, "start": "2023-04-01"} | options)
    population = homes.population(training_days=days, steps=1, seed=0)
    kw = population.draw(np.arange(100), np.random.default_rng(0))[0]
    return pd.Series(kw.mean(axis=0), population.times)


def test_homes_follow_the_day_the_week_and_the_season():
    kw = demand(days=365)
    assert 17 <= kw.groupby(kw.index.hour).mean().idxmax() <= 20
    noon = kw.at_time("12:00")
    assert noon[noon.index.day_of_week >= 5].mean() > 1.1 * noon[noon.index.day_of_week < 5].mean()
    assert kw["2023-01"].mean() > 1.1 * kw["2022-05"].mean()


def test_pv_lowers_the_day_and_not_the_night():
    change = demand(pv_share=1) - demand()
    assert change.at_time("12:00").max() < 0
    assert not change.at_time("01:00").any()


def test_surprising_days_spread_the_daily_energy():
    calm, wild = (demand(surprise_share=share).resample("D").mean()[:-1] for share in (0, 1))
    assert wild.std() > 1.5 * calm.std()


def test_the_step_changes_the_rate_and_hardly_the_energy():
    fine = demand(days=14, minutes=15, surprise_share=0)
    assert len(fine) == 14 * 96 + 1
    assert fine.index[-1] == pd.Timestamp("2023-04-01")
    assert fine.mean() == pytest.approx(demand(days=14, surprise_share=0).mean(), rel=0.15)


@pytest.mark.parametrize("options", [{"minutes": 7}, {"pv_share": 2}, {"start": "soon"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        demand(**options)

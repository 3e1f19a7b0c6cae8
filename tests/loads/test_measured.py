import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError
from feederbench.loads import LoadSeries, MeasuredHouseholds, citylearn, read_households, sydney
from feederbench.tables import TableOptions

TIMES = pd.date_range("2024-01-01", periods=40 * 24, freq="h")
SPLIT = 20 * 24


@pytest.fixture
def kw():
    return np.random.default_rng(0).uniform(0.1, 2, (len(TIMES), 3))


def draw(kw, count, *, start="2024-01-21", training_days=20, steps=48):
    series = LoadSeries(TIMES, ("a", "b", "c"), kw, np.full_like(kw, np.nan))
    homes = MeasuredHouseholds(series, start)
    population = homes.population(training_days=training_days, steps=steps, seed=0)
    return population, population.draw(np.arange(count), np.random.default_rng(0))


def test_the_measured_homes_come_first_and_further_ones_differ(kw):
    _, power = draw(kw, 30)
    assert sorted(power[0, :3].tolist()) == sorted(kw[: SPLIT + 48].T.tolist())
    assert len(np.unique(power[0], axis=0)) == 30
    assert (power[1] > 0).all()


def test_no_sample_crosses_the_start_of_the_scored_period(kw):
    kw[SPLIT:] += 100
    kw[SPLIT - 30 : SPLIT + 30, 0] = np.nan  # nor does it when a gap is filled
    population, power = draw(kw, 200)
    assert population.split == SPLIT
    assert power[0, :, :SPLIT].max() < 2
    assert power[0, :, SPLIT:].min() > 100


def test_gaps_empty_homes_and_a_short_table_are_counted(kw):
    kw[5:12, 0] = kw[:, 1] = np.nan
    population, power = draw(kw, 10, training_days=60)
    assert np.isfinite(power).all()
    said = " ".join(population.notices)
    for part in ("20 training days, not 60", "1 households have no readings", "7 missing"):
        assert part in said


def test_a_period_outside_the_table_is_refused(kw):
    with pytest.raises(InputError, match="start must be from"):
        draw(kw, 1, start="2025-01-01")
    with pytest.raises(InputError, match="longer table or fewer steps"):
        draw(kw, 1, steps=len(TIMES))


def test_a_users_table_is_read_as_its_options_say(tmp_path, kw):
    table = pd.DataFrame(1000 * kw[:, :2], TIMES.strftime("%d/%m/%Y %H:%M"), ["No 1", "No 2"])
    path = tmp_path / "homes.csv"
    table.assign(temperature=4.5).to_csv(path, sep=";", decimal=",", index_label="time")
    options = TableOptions(unit="W", timezone="Europe/Amsterdam", ignore=("No 2",))
    homes = read_households(path, options=options).homes
    assert homes.names == ("no 1",)
    assert homes.kw[:, 0] == pytest.approx(kw[:, 0])
    assert list(homes.times) == list(TIMES.tz_localize("Europe/Amsterdam"))
    assert (homes.weather["temperature"] == 4.5).all()


def test_metered_kvar_is_kept(tmp_path, kw):
    path = tmp_path / "homes.csv"
    pd.DataFrame(kw[:, :2], TIMES, ["home", "home.kvar"]).to_csv(path, index_label="time")
    homes = read_households(path, start="2024-01-21")
    population = homes.population(training_days=20, steps=24, seed=0)
    power = population.draw(np.arange(1), np.random.default_rng(0))
    assert np.allclose(power[:, 0].T, kw[: SPLIT + 24, :2])


def test_citylearns_dates_agree_with_its_own_calendar_columns(public_data):
    homes = citylearn()
    given = pd.read_csv(next(public_data.glob("*/CityLearn/**/Building_1.csv")))
    assert homes.kw.shape == (8760, 17)
    assert np.array_equal(homes.times.month, given["month"])
    assert np.array_equal(homes.times.hour + 1, given["hour"])
    assert np.array_equal(homes.times.day_of_week + 1, given["day_type"])


def test_sydney_is_three_even_years(public_data):
    series = sydney()
    assert set(np.diff(series.times)) == {pd.Timedelta(minutes=30)}
    assert len(series) / 48 == pytest.approx(3 * 365, abs=2)
    assert list(series.weather) == ["temperature", "humidity"]

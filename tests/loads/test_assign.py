from dataclasses import replace

import numpy as np
import pytest

from feederbench.errors import InputError
from feederbench.loads import SyntheticHouseholds, build_loads
from feederbench.network import load_feeder

HOURLY = SyntheticHouseholds(minutes=60)


@pytest.fixture(scope="module")
def devices():
    return load_feeder("ieee37").devices


def build(devices, **options):
    return build_loads(devices, HOURLY, **{"steps": 48, "training_days": 14} | options)


def whole(loads):
    return np.concatenate([loads.history.power, loads.actual.power])


@pytest.mark.parametrize("scale", [1.0, 0.4])
def test_each_peak_equals_the_spot_value_in_kw_and_kvar(devices, scale):
    peak = np.abs(whole(build(devices, scale=scale))).max(axis=0)
    assert peak == pytest.approx(scale * np.stack([devices.kw, devices.kvar]))


def test_a_larger_load_has_more_homes_and_is_smoother(devices):
    loads = build(devices)
    order = np.argsort(devices.kw)
    assert (np.diff(loads.homes[order]) >= 0).all()
    roughness = np.diff(loads.history.kw, axis=0).std(axis=0) / devices.kw
    assert roughness[order[-5:]].mean() < roughness[order[:5]].mean()


def test_the_history_ends_before_the_scored_period_and_holds_no_view_of_it(devices):
    loads = build(devices)
    assert (len(loads.history), len(loads.actual)) == (14 * 24, 48)
    assert loads.history.times[-1] < loads.actual.times[0]
    assert loads.history.kw.base is None
    assert loads.history.kvar.base is None


def test_a_seed_fixes_the_loads(devices):
    first, again, other = (whole(build(devices, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_imputing_changes_the_history_alone_and_says_by_how_much(devices):
    full, part = build(devices), build(devices, recorded_share=0.3)
    assert full.history.imputation_std is None
    assert np.array_equal(full.actual.power, part.actual.power)
    error = full.history.power - part.history.power
    stated = part.history.imputation_std[part.history.times.hour]
    assert np.sqrt(np.mean((error / stated) ** 2)) == pytest.approx(1, abs=0.25)


def test_plant_generates_and_only_a_battery_also_consumes(devices):
    names = ("pvsystem.roof", "generator.diesel", "storage.battery")
    kw, rating = np.array([-10.0, -20, 0]), np.array([10.0, 20, 30])
    plant = replace(devices, names=names, kw=kw, kvar=np.zeros(3), rating=rating)
    loads = build(plant)
    kw = whole(loads)[:, 0]
    assert np.abs(kw).max(axis=0) == pytest.approx(rating)
    assert list(kw.max(axis=0) > 0) == [False, False, True]
    assert not loads.history.kw[loads.history.times.hour == 1, 0].any()
    assert not loads.homes.any()


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"training_days": 1.5}, {"scale": -1}, {"recorded_share": 0}]
)
def test_a_bad_option_is_named(devices, options):
    with pytest.raises(InputError, match=next(iter(options))):
        build(devices, **options)

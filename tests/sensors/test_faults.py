import numpy as np
import pytest

from feederbench.errors import InputError
from feederbench.network import Channel
from feederbench.sensors.faults import corrupt

CHANNELS = [
    Channel(bus, phase, quantity)
    for bus in ("one", "two", "three")
    for phase in "abc"
    for quantity in ("v_pu", "angle_deg")
]
CLEAN = 1 + 0.01 * np.random.default_rng(0).standard_normal((30, len(CHANNELS)))
KINDS = ["gross", "offset", "frozen", "stale", "dead", "missing", "sign", "unit"]


def faulty_part(kind, **options):
    """The readings of the one faulty sensor, after and before."""
    readings, mask = corrupt(CLEAN, CHANNELS, kind, **options)
    return readings[:, mask.any(axis=0)], CLEAN[:, mask.any(axis=0)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_changes_the_magnitudes_of_some_sensors_and_says_which(kind):
    given = CLEAN.copy()
    readings, mask = corrupt(given, CHANNELS, kind, count=2, start=5)
    touched = [CHANNELS[k] for k in np.flatnonzero(mask.any(axis=0))]
    assert len({channel.bus for channel in touched}) == 2
    assert {channel.quantity for channel in touched} == {"v_pu"}
    assert np.array_equal(readings == CLEAN, ~mask)
    assert mask[:5].any() == (kind == "offset")
    assert np.array_equal(given, CLEAN)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("offset", lambda clean: clean + 0.02),
        ("frozen", lambda clean: clean[[0] * 30]),
        ("stale", lambda clean: np.repeat(clean[::8], 8, axis=0)[:30]),
        ("dead", np.zeros_like),
        ("missing", lambda clean: np.full_like(clean, np.nan)),
        ("sign", np.negative),
        ("unit", lambda clean: 1000 * clean),
    ],
)
def test_what_each_kind_reads(kind, expected):
    faulty, clean = faulty_part(kind, size=0.02)
    assert faulty.shape == (30, 3)
    np.testing.assert_array_equal(faulty, expected(clean))


def test_a_gross_error_hits_one_phase_at_a_time_with_either_sign():
    error = np.subtract(*faulty_part("gross", size=0.03))
    assert (np.count_nonzero(error, axis=1) == 1).all()
    assert set(error.sum(axis=1).round(9)) == {-0.03, 0.03}


def test_the_seed_chooses_the_sensor_whatever_the_kind():
    def chosen(kind, seed):
        return corrupt(CLEAN, CHANNELS, kind, seed=seed)[1].any(axis=0).argmax()

    assert len({chosen(kind, 3) for kind in KINDS}) == 1
    assert len({chosen("dead", seed) for seed in range(20)}) == 3


def test_a_gap_is_no_fault():
    gaps = np.where(CLEAN > 1.01, np.nan, CLEAN)
    assert not corrupt(gaps, CHANNELS, "none")[1].any()
    assert not corrupt(gaps, CHANNELS, "sign")[1][np.isnan(gaps)].any()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("stuck", {}, "frozen"),
        ("dead", {"count": 4}, "there are 3 sensors"),
        ("gross", {"size": np.nan}, "faults.size"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises(InputError, match=message):
        corrupt(CLEAN, CHANNELS, kind, **options)

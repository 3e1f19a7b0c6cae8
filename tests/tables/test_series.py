"""Units, layouts, rates and repeats in tables of power."""

import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError


@pytest.mark.parametrize(
    ("head", "row", "options"),
    [
        ("time,a (kW)", "{t},2", {}),
        ("time,a [W]", "{t},2000", {}),
        ("time,a_kwh", "{t},0.5", {}),
        ("time,a in MWh", "{t},0.0005", {}),
        ("time,a", "{t},500", {"unit": "Wh"}),
        ("time,a (kW)", "{t},2", {"unit": "W"}),
        ("time,a\n,kWh", "{t},0.5", {}),
        ("time,a\ndatetime,kWh", "{t},0.5", {}),
        (",kWh\ntime,a", "{t},0.5", {}),
        (",a\ntime,kWh", "{t},0.5", {}),
        ("Demand, kWh per quarter hour\ntime,a", "{t},0.5", {}),
        ("Behind the 5 MW plant\ntime,a", "{t},2", {}),
        ("time,a,unit", "{t},2000,W", {}),
        ("meter,time,kWh", "a,{t},0.5", {}),
        ("meter,time,energy", "a,{t},0.5", {}),
        ("meter,time,value,unit", "a,{t},2000,W", {}),
        ("meter,time,value,quality", "a,{t},2,W", {}),
        ("meter,time,kWh,kW", "a,{t},9,2", {"value_column": "kW"}),
        ("LCLid,tariff,DateTime,KWH/hh (per half hour) ", "a,Std,{t}, 0.5 ", {}),
    ],
)
def test_units_become_kilowatts(head, row, options, read, text):
    frame = read(text(head, row, freq="15min"), **options).frame
    assert list(frame) == ["a"]
    np.testing.assert_allclose(frame["a"], np.full(48, 2))


@pytest.mark.parametrize(
    ("head", "row", "options"),
    [
        ("time,a,a.kvar", "{t},2,1", {}),
        ("time,a (kWh),A (kvarh)", "{t},1,0.5", {}),
        ("time,a.p_kw,a.q_kvar", "{t},2,1", {}),
        ("time,meter,kW,kvar", "{t},a,2,1", {}),
        ("time,meter,P,Q", "{t},a,2000,1000", {"unit": "W"}),
        ("time,meter,value", "{t},a,2\n{t},a.kvar,1", {}),
        ("time,meter,quantity,value,unit", "{t},a,P,2000,W\n{t},a,Q,1000,var", {}),
        ("time,meter,value,unit", "{t},a,2,kW\n{t},a,1,kvar\n{t},a,230,V", {}),
    ],
)
def test_reactive_power(head, row, options, read, text):
    frame = read(text(head, row, freq="30min"), **options).frame
    assert frame.drop_duplicates().to_dict("records") == [{"a": 2, "a.kvar": 1}]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,a,Outdoor Temp (°F),RH", "{t},2,50,60"),
        ("time,meter,kWh,temperature,humidity", "{t},a,1,10,60"),
        ("time,name,value,unit", "{t},a,1,kWh\n{t},temperature,50,F\n{t},humidity,60,%"),
    ],
)
def test_weather_is_neither_a_load_nor_energy(head, row, read, text):
    frame = read(text(head, row, freq="30min")).frame
    assert frame.drop_duplicates().to_dict("records") == [
        {"a": 2, "temperature": 10, "humidity": 60}
    ]


def test_a_running_total_is_differenced(read):
    kwh = np.random.default_rng(0).integers(1, 9, 47) / 4
    times = pd.date_range("2024-03-12", periods=48, freq="30min", name="time")
    register = pd.Series(5000 + np.r_[0, kwh.cumsum()], times, name="a (kWh)")
    table = read(register.to_csv())
    np.testing.assert_allclose(table.frame["a"], [*(2 * kwh), np.nan])
    assert "meter registers" in table.notices[0]


def test_meters_at_different_rates_keep_their_mean_power(read, text):
    fast = text("time,meter,kWh", "{t},fast,0.5", freq="15min", periods=96)
    usual = text("", "{t},a,1\n{t},b,1", freq="30min")
    slow = text("", "{t},slow,2", periods=24)
    table = read(fast + usual + slow)
    np.testing.assert_array_equal(table.frame, np.full((48, 4), 2))
    assert any("48 value(s) lay between" in notice for notice in table.notices)
    assert any("24 step(s) of 0:30:00 were filled" in notice for notice in table.notices)


def test_a_gap_in_energy_stays_a_gap(read, text):
    lines = text("time,a (kWh)", "{t},1", freq="30min").splitlines()
    table = read("\n".join(lines[:20] + lines[23:]))
    np.testing.assert_array_equal(table.frame["a"], [2] * 19 + [np.nan] * 3 + [2] * 26)
    assert "3 of 48 values are missing" in table.notices[-1]


def test_a_clock_that_jitters(read):
    times = pd.date_range("2024-03-12", periods=48, freq="15min", name="time")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-9, 9, 48), "s")
    frame = read(pd.Series(range(48), times + jitter, name="a").to_csv()).frame
    assert frame["a"].to_dict() == dict(zip(times, range(48), strict=True))


@pytest.mark.parametrize(("rule", "value"), [("first", 5), ("last", 9), ("mean", 7)])
def test_duplicates_that_differ_need_the_key(rule, value, read, text):
    content = text() + "2024-03-12 05:00,9"
    with pytest.raises(InputError, match=r"row 50: .* also in row 7.*tables\.duplicates"):
        read(content)
    table = read(content, duplicates=rule)
    assert table.frame["a"].iloc[5] == value
    assert f"taking the {rule} at 1 time(s)" in table.notices[0]


@pytest.mark.parametrize(
    ("head", "row", "names"),
    [
        ("time,701,0701", "{t},1,2", ["701", "0701"]),
        ("meter,time,value", "701,{t},1\n0701,{t},2", ["701", "0701"]),
        ("time,Anlage,Leistung", "{t},701.0,1\n{t},702.0,2", ["701", "702"]),
        ("time,home,kW", "{t},NA,1\n{t},7,2", ["NA", "7"]),
        ("time,block_w,block_e", "{t},1,2", ["block_w", "block_e"]),
        ("time,load,pv_kw", "{t},1,2", ["load", "pv"]),
        ("id,time,a,b,Total,Wind speed", "{i},{t},1,2,3,9", ["a", "b"]),
        ("time,home,kW", "{t},a,1\n{t},b,2\n{t},Total,3", ["a", "b"]),
        (",North,\ntime,a,b", "{t},1,2", ["a", "b"]),
        ('"a","b"', "{t},1,2", ["a", "b"]),
        ("time    a    b", "{t}  1  2", ["a", "b"]),
    ],
)
def test_names(head, row, names, read, text):
    frame = read(text(head, row)).frame
    assert list(frame) == names
    np.testing.assert_array_equal(frame, np.tile([1, 2], (48, 1)))


def test_times_across_the_top(read, text):
    wide = read(text("time,a,b", "{t},{i},0.5")).frame
    pd.testing.assert_frame_equal(read(wide.T.to_csv()).frame, wide)
    long = wide.melt(var_name="meter", ignore_index=False)
    days = long.assign(date=long.index.date, clock=long.index.strftime("%H:%M"))
    days = days.pivot(index=["meter", "date"], columns="clock", values="value")
    pd.testing.assert_frame_equal(read(days.to_csv()).frame, wide)


@pytest.mark.parametrize(
    ("head", "row"), [("time,a,b", "{t},1,x3"), ("time,id,kW", "{t},a,1\n{t},b,2")]
)
def test_ignore(head, row, read, text):
    table = read(text(head, row), ignore=("B",))
    assert list(table.frame) == ["a"]
    assert "tables.ignore" in table.notices[0]


def test_homes_that_look_like_watts_get_a_notice(read, text):
    assert "tables.unit=W" in read(text(row="{t},450")).notices[0]
    assert not read(text(row="{t},450"), unit="W").notices


@pytest.mark.parametrize(
    ("head", "row", "stamp", "message"),
    [
        ("time,a,A", "{t},1,2", "%Y-%m-%d %H:%M", "two series stand for 'a'"),
        ("meter,time,kWh,kW", "a,{t},1,4", "%Y-%m-%d %H:%M", r"tables\.value_column"),
        ("time,kW", "{t},1.5\n{t},2.5", "%Y-%m-%d %H:%M", "head it `meter`"),
        ("date,a", "{t},{i}.5", "%Y-%m-%d", "head it `time`"),
        ("time,a", "{t},Null", "%Y-%m-%d %H:%M", "no column holds numbers"),
    ],
)
def test_refusals_name_the_remedy(head, row, stamp, message, read, text):
    with pytest.raises(InputError, match=message):
        read(text(head, row, stamp))


def test_joined_files_with_other_columns_are_refused(read, text):
    with pytest.raises(InputError, match="row 50: a second header has 'b' where the first has 'a'"):
        read(text("time,a,b", "{t},1,2") + text("time,b,a", "{t},2,1", start="2024-03-14"))

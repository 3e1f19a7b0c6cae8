import numpy as np
import pandas as pd
import pytest

from feederbench.errors import InputError
from feederbench.loads.history import read_history
from feederbench.network.feeders import from_commands
from feederbench.tables import TableOptions

TIMES = pd.date_range("2024-03-12", periods=4, freq="h")


@pytest.fixture(scope="module")
def network():
    devices = [
        "load.shop kw=40 kvar=10",
        "load.0702 kw=10 kvar=5",
        "load.pump_kw kw=10 kvar=0",
        "load.farm kw=10 kvar=0",
        "generator.farm kw=10 pf=1",
        "generator.roof kw=10 kvar=2",
    ]
    lines = ["new circuit.small basekv=11 bus1=src", "new line.first bus1=src bus2=end"]
    return from_commands("small", [*lines, *(f"new {each} bus1=end kv=11" for each in devices)])


@pytest.fixture
def read(network):
    """Read columns, and return the first kW and kvar of each device that has them."""

    def read(columns, **options):
        frame = pd.DataFrame({"time": TIMES, **columns})
        series, notices = read_history(frame, network, TableOptions(**options))
        assert series.names == network.devices.names
        pairs = zip(series.names, series.kw[0], series.kvar[0], strict=True)
        return {name: (kw, kvar) for name, kw, kvar in pairs if not np.isnan(kw)}, notices

    return read


@pytest.mark.parametrize(
    ("columns", "device", "power"),
    [
        ({"shop": 8}, "load.shop", (8, 2)),
        ({" Load.SHOP ": 8, "shop.kvar": 3}, "load.shop", (8, 3)),
        ({"shop_P": 8, "shop_Q": 3}, "load.shop", (8, 3)),
        ({"shop (W)": 8000}, "load.shop", (8, 2)),
        ({"shop_w": 8000, "shop_Q": 3}, "load.shop", (8, 3)),
        ({702: 8}, "load.0702", (8, 4)),
        ({"load.702": 8}, "load.0702", (8, 4)),
        ({"702.0": 8, "0702": 8}, "load.0702", (8, 4)),
        ({"pump_kw": 8}, "load.pump_kw", (8, 0)),
        ({"pump_kw (W)": 8000}, "load.pump_kw", (8, 0)),
        ({"roof": 5}, "generator.roof", (-5, -1)),
        ({"roof": 5, "roof.kvar": 3}, "generator.roof", (-5, -3)),
        ({"generator.farm": 5}, "generator.farm", (-5, 0)),
        ({"load": ["702", "0702", "702.0", "702"], "kW": 8}, "load.0702", (8, 4)),
    ],
)
def test_columns_become_net_consumption(columns, device, power, read):
    assert read(columns)[0] == {device: pytest.approx(power)}


def test_weather_is_kept(network):
    frame = pd.DataFrame({"time": TIMES, "shop": 8, "Temperature": [3, 4, 5, 6]})
    series, notices = read_history(frame, network)
    assert series.weather.to_dict("list") == {"temperature": [3, 4, 5, 6]}
    assert not notices


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"shoq": 8, "x": 1}, r"no energised load or generator 'shoq'.*shop.*Also unknown: 'x'"),
        ({"farm": 8}, r"'farm' can be load\.farm or generator\.farm"),
        ({"702": 8, "0702": 9}, r"two series stand for 'load\.0702'"),
        ({"shop": 8000}, r"200 times their ratings.*tables\.unit=W"),
    ],
)
def test_refusals(columns, message, read):
    with pytest.raises(InputError, match=message):
        read(columns)


@pytest.mark.parametrize(
    ("columns", "options", "notice"),
    [
        ({"shop.kvar": [1, None, None, 1]}, {}, "filled 2 missing kvar"),
        ({"roof": -5}, {}, "check the sign of 'generator.roof'"),
        ({"702": 8, "pump_kw": 8000}, {}, "check the unit of 'load.pump_kw'"),
        ({"wind": 3}, {"ignore": ("wind",)}, "left out 1 column(s)"),
        ({"notes": ""}, {}, "left out 1 empty column(s)"),
    ],
)
def test_notices(columns, options, notice, read):
    power, notices = read({"shop": 8, **columns}, **options)
    assert power["load.shop"][0] == 8
    assert any(notice in each for each in notices)


def test_a_loggers_overflow_is_left_out_and_megawatts_are_named(network):
    frame = pd.DataFrame({"time": pd.date_range("2024-03-12", periods=48, freq="h"), "shop": 20.0})
    assert any(
        "tables.unit=MW" in note for note in read_history(frame.assign(shop=0.02), network)[1]
    )
    frame.loc[7, "shop"] = 999999
    series, notices = read_history(frame, network)
    assert np.flatnonzero(np.isnan(series.kw[:, 0])).tolist() == [7]
    assert any("left out 1 value" in note for note in notices)

"""Each kind of file, wide and long, gives the numbers that went into it, however it is saved."""

import csv
import gzip
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feederbench.loads import read_households
from feederbench.loads.history import read_history
from feederbench.network.feeders import from_commands
from feederbench.sensors.measurements import read_measurements

TIMES = pd.date_range("2024-03-12 12:00", periods=30, freq="30min", name="time", unit="us")
RANDOM = np.random.default_rng(0)
LOADS = pd.DataFrame(
    RANDOM.uniform([500, 900, -2], [1200, 1800, 9], (len(TIMES), 3)).round(3),
    TIMES,
    ["s701a", "0702", "bäckerei"],
)
CHANNELS = [("src", "", "p_kw"), ("701", "a", "v_pu"), ("0702", "b", "angle_deg")]
READINGS = pd.DataFrame(
    RANDOM.normal([2400, 1, -120], [99, 0.01, 0.1], (len(TIMES), 3)).round(4),
    TIMES,
    pd.MultiIndex.from_tuples(CHANNELS, names=["bus", "phase", "quantity"]),
)
WIDE, LONG = LOADS.reset_index(), LOADS.reset_index().melt("time", var_name="meter")
KINDS = {
    "history wide": WIDE,
    "history long": LONG,
    "households wide": WIDE,
    "households long": LONG,
    "measurements wide": READINGS.set_axis(
        [".".join(filter(None, channel)) for channel in CHANNELS], axis=1
    ).reset_index(),
    "measurements long": READINGS.melt(ignore_index=False).reset_index(),
}


@dataclass(frozen=True)
class Form:
    """One way to save a table. Its edits are applied to the cells, and then to the text."""

    suffix: str = "csv"
    encoding: str = "utf-8"
    sep: str = ","
    decimal: str = "."
    stamp: str | None = None
    number: str | None = None
    quoting: int = csv.QUOTE_MINIMAL
    end: str = "\n"
    above: str = ""
    edits: tuple = ()
    lines: tuple = ()

    def save(self, frame, folder):
        frame = reduce(lambda frame, edit: edit(frame), self.edits, frame)
        path = folder / f"table.{self.suffix}"
        if self.suffix == "parquet":
            frame.to_parquet(path)
        elif self.suffix == "xlsx":
            with pd.ExcelWriter(path) as book:
                if self.above:
                    pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes")
                shift = 2 * bool(self.above)
                frame.to_excel(book, index=False, startrow=shift, startcol=shift)
                if self.above:
                    book.sheets["Sheet1"]["A1"] = self.above
        else:
            text = frame.to_csv(
                index=False,
                sep=self.sep,
                decimal=self.decimal,
                date_format=self.stamp,
                float_format=self.number,
                quoting=self.quoting,
                lineterminator="\n",
            )
            lines = reduce(lambda lines, edit: edit(lines), self.lines, text.splitlines())
            text = self.above + "\n".join(lines) + "\n"
            data = text.replace("\n", self.end).encode(self.encoding)
            path.write_bytes(gzip.compress(data) if self.suffix == "gz" else data)
        return path


def names(change):
    """Change every header, and every name in the cells."""

    def edit(frame):
        texts = [name for name in frame if frame[name].dtype.kind == "O"]
        return frame.assign(**{n: frame[n].map(change) for n in texts}).rename(columns=change)

    return edit


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def duplicated(frame):
    return pd.concat([frame, frame[::4]])


def mirrored(frame):
    return frame.iloc[:, ::-1]


def commented(frame):
    return frame.assign(comment="checked")


def split_times(frame):
    time = frame["time"].dt
    return frame.assign(date=time.strftime("%d/%m/%Y"), time=time.strftime("%H:%M"))


def stamped(change):
    return (lambda frame: frame.assign(time=change(frame["time"])),)


upper, padded = names(str.upper), names(" {} ".format)
STAMPS = ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M"]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
FORMS = {
    "clean": Form(),
    **{each: Form(encoding=each) for each in ENCODINGS},
    **{each: Form(stamp=each) for each in STAMPS},
    **{f"separator {each!r}": Form(sep=each) for each in ";\t|"},
    "decimal comma": Form(sep=";", decimal=","),
    "decimal comma in quotes": Form(decimal=","),
    "thousands": Form(number="{:,.4f}".format),
    "exponents": Form(number="%.9E"),
    "all quoted": Form(quoting=csv.QUOTE_ALL),
    "lines quoted": Form(lines=(lambda lines: [f'"{line}"' for line in lines],)),
    "windows": Form(end="\r\n"),
    "old mac": Form(end="\r"),
    "gzip": Form(suffix="gz"),
    "parquet": Form(suffix="parquet"),
    "parquet with an index": Form(suffix="parquet", edits=(lambda f: f.set_index("time"),)),
    "xlsx": Form(suffix="xlsx"),
    "xlsx with a title and notes": Form(suffix="xlsx", above="Export, March 2024"),
    "xlsx with text for times": Form(suffix="xlsx", edits=(split_times,)),
    "title": Form(above="Export, March 2024\n\n"),
    "details above": Form(above="Site,North\nExported,2024-04-01 08:00\n,,\n"),
    "declared separator": Form(sep=";", above="sep=;\n"),
    "empty rows": Form(lines=(lambda lines: [*lines[:3], "", ",,", "  ", *lines[3:], ""],)),
    "footer": Form(lines=(lambda lines: [*lines, "Total,,12.5", "End of report"],)),
    "header repeated": Form(lines=(lambda lines: [*lines[:9], lines[0], *lines[9:]],)),
    "trailing separator": Form(lines=(lambda lines: [f"{line}," for line in lines],)),
    "row numbers": Form(edits=(lambda frame: frame.reset_index(names=""),)),
    "upper case": Form(edits=(upper,)),
    "stray spaces": Form(edits=(padded,)),
    "unsorted": Form(edits=(shuffled,)),
    "duplicate rows": Form(edits=(duplicated,)),
    "columns reversed": Form(edits=(mirrored,)),
    "a column of text": Form(edits=(commented,)),
    "date and time apart": Form(edits=(split_times,)),
    "day numbers": Form(
        edits=stamped(lambda time: (time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1))
    ),
}


@pytest.fixture(scope="module")
def network():
    return from_commands(
        "small",
        [
            "new circuit.small basekv=11 bus1=src",
            "new line.first bus1=src bus2=701 length=1 units=km",
            "new line.second bus1=701 bus2=0702 length=1 units=km",
            "new load.s701a bus1=701.1 phases=1 kv=6.35 kw=900",
            "new load.0702 bus1=0702 kv=11 kw=1500",
            "new load.bäckerei bus1=0702 kv=11 kw=9",
        ],
    )


def contents(kind, path, network):
    """Return what is read, as a frame laid out like the one that it was written from."""
    if kind.startswith("measurements"):
        read = read_measurements(path, network)
        assert [(each.bus, each.phase, each.quantity) for each in read.channels] == CHANNELS
        return pd.DataFrame(read.values, read.times, READINGS.columns), read.notices
    if kind.startswith("history"):
        series, notices = read_history(path, network)
    else:
        households = read_households(path)
        series, notices = households.homes, households.notices
    names = [name.removeprefix("load.") for name in series.names]
    assert sorted(names) == sorted(LOADS)
    return pd.DataFrame(series.kw, series.times, names)[LOADS.columns], notices


def expected(kind):
    return READINGS if kind.startswith("measurements") else LOADS


def assert_same(found, wanted):
    assert list(found.index) == list(wanted.index)
    np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", FORMS)
def test_a_form_changes_nothing(form, kind, network, tmp_path):
    found, _ = contents(kind, FORMS[form].save(KINDS[kind], tmp_path), network)
    assert_same(found, expected(kind))


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    kind=st.sampled_from(list(KINDS)),
    form=st.builds(
        Form,
        encoding=st.sampled_from(ENCODINGS),
        sep=st.sampled_from(",;\t|"),
        decimal=st.sampled_from(".,"),
        stamp=st.sampled_from(STAMPS),
        quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        end=st.sampled_from(["\n", "\r\n"]),
        above=st.sampled_from(["", "Meter export\n", "North; 12/03/2024, all meters\n\n"]),
        edits=st.lists(st.sampled_from([shuffled, duplicated, mirrored, commented]), unique=True),
    ),
    spelling=st.lists(st.sampled_from([upper, padded]), unique=True),
)
def test_forms_can_be_combined(kind, form, spelling, network, tmp_path_factory):
    form = replace(form, edits=(*form.edits, *spelling))
    path = form.save(KINDS[kind], tmp_path_factory.mktemp("form"))
    assert_same(contents(kind, path, network)[0], expected(kind))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("missing", ["", "Null", "#N/A", "-"])
def test_a_missing_value_is_a_counted_gap(missing, suffix, kind, network, tmp_path):
    frame = KINDS[kind].copy()
    column = "value" if kind.endswith("long") else frame.columns[1]
    frame[column] = frame[column].astype(str)
    frame.loc[3, column] = missing
    found, notices = contents(kind, Form(suffix).save(frame, tmp_path), network)
    wanted = expected(kind).copy()
    wanted.iloc[3, 0] = np.nan
    assert_same(found, wanted)
    assert any("1 of 90" in notice for notice in notices)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_times_keep_their_zone(suffix, kind, network, tmp_path):
    form = Form(suffix, edits=stamped(lambda time: time.dt.tz_localize("Australia/Adelaide")))
    found, _ = contents(kind, form.save(KINDS[kind], tmp_path), network)
    assert_same(found, expected(kind).tz_localize("Australia/Adelaide"))
    assert list(found.index.hour) == list(TIMES.hour)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("form", "count"),
    [
        ("title", "skipped 1 row(s) above"),
        ("empty rows", "skipped 4 empty row(s)"),
        ("footer", "left out 2 row(s)"),
        ("duplicate rows", "duplicate row(s)"),
        ("a column of text", "left out 1 column(s)"),
    ],
)
def test_what_is_left_out_is_counted(form, count, kind, network, tmp_path):
    _, notices = contents(kind, FORMS[form].save(KINDS[kind], tmp_path), network)
    assert any(count in notice for notice in notices)


@pytest.mark.parametrize("kind", KINDS)
def test_a_data_frame_is_read_like_a_file(kind, network):
    assert_same(contents(kind, KINDS[kind], network)[0], expected(kind))

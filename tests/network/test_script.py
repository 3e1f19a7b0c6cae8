"""Model files as people save them, and scripts that do more than define a circuit."""

import codecs
import os
import shutil
import subprocess
import sys
import unicodedata

import numpy as np
import pytest

from feederbench.errors import FeederError
from feederbench.network import paths, read_feeder, simulate
from feederbench.network.feeders import flatten

LOAD = "New Load.süd bus1=d kv=12.47 kw=77"


def put(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def kw(network, name):
    return network.devices.kw[network.devices.names.index(name)]


@pytest.fixture
def text(feeders):
    return (feeders / "trunk.dss").read_text() + LOAD + "\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_give_the_same_script(tmp_path, text, encoding, newline):
    clean = flatten(put(tmp_path / "clean.dss", text))
    saved = flatten(put(tmp_path / "saved.dss", text.replace("\n", newline), encoding))
    assert saved.digest == clean.digest
    assert bool(saved.notices) == (encoding == "cp1252")


def test_a_windows_letter_in_a_utf8_file_spoils_no_other(tmp_path, text):
    (tmp_path / "mixed.dss").write_bytes(text.encode() + b"New Load.\xe9t\xe9 bus1=a kv=12.47")
    assert read_feeder(tmp_path / "mixed.dss").devices.names[-2:] == ("load.süd", "load.été")


def test_stray_control_characters_are_ignored(tmp_path, text):
    untidy = text.replace("kw=77", "kw=77\0").replace("New Load.a", "\ufeff\tNew\xa0Load.a")
    saved = put(tmp_path / "saved.dss", untidy + "\x1a" + "\0" * 500)
    assert flatten(saved).digest == flatten(put(tmp_path / "clean.dss", text)).digest


def test_comments_abbreviations_and_continuations(trunk):
    network = trunk(
        "/* New Load.blocked bus1=a kw=1",
        "Redirect missing.dss",
        "*/",
        "/* on one line */",
        "// Redirect missing.dss",
        "new object=Load.x, bus1 = a ! it's a comment with file=missing.csv",
        "~kv=12.47 // and another",
        "Show Voltages",
        "more kw=(2 3 *)",
        "Load.b.kW = 11",
        "var @size=13",
        "ED load.c kw=@size",
        "calcv",
    )
    assert [kw(network, f"load.{name}") for name in "xbc"] == [6, 11, 13]
    assert "load.blocked" not in network.devices.names


def test_a_comment_that_never_closes_is_reported(trunk):
    assert "Master.dss, line 2: a comment runs" in trunk("/* oops", LOAD).notices[0]


@pytest.mark.parametrize(
    "command",
    [
        r'Redirect "my data\größen\LOADS.dss"',
        r"redirect (.\My Data\Größen\Loads.DSS)",
        r"Redirect My Data\Größen\Loads.DSS",
        r"redirect file='My Data/Größen/Loads'",
        r'Compile "C:\Users\Someone\Model\My Data\Größen\Loads.DSS"',
        r'Redirect "\\server\share\MY DATA\Größen\Loads.DSS"',
        r'Redirect "..\MODEL é\my data\Größen\Loads.DSS"',
        unicodedata.normalize("NFD", 'Redirect "My Data/Größen/Loads.DSS"'),
        'cd "my data"\nRedirect Größen\\Loads.dss',
        "cd My Data\nRedirect Größen\\Loads.dss",
        'Set DataPath="D:\\Old\\My Data\\Größen\\"\nRedirect Loads.dss',
        'Set DataPath=D:\\Results\nRedirect "My Data/Größen/Loads.DSS"',
        'var @loads="My Data/Größen/Loads.DSS"\nRedirect @loads',
    ],
)
def test_windows_names_find_their_files(tmp_path, feeders, command):
    folder = tmp_path / "model é"
    loads = r"New Loadshape.s npts=2 mult=(File=..\SHAPE.csv)" + f"\n{LOAD} daily=s"
    put(folder / "My Data" / "Größen" / "Loads.DSS", loads)
    put(folder / "My Data" / "shape.CSV", "0.5\r\n1\r\n\r\n", "utf-16")
    master = put(folder / "Master.dss", (feeders / "trunk.dss").read_text() + command)
    assert kw(read_feeder(master), "load.süd") == 77


def test_compile_stays_in_its_folder_and_redirect_returns(tmp_path, text):
    put(tmp_path / "sub" / "base.dss", text)
    put(tmp_path / "sub" / "more.dss", "load.a.kw=1")
    put(tmp_path / "more.dss", "load.a.kw=2")
    for verb, expected in (("Compile", 1), ("Redirect", 2)):
        master = put(tmp_path / "run.dss", f"{verb} sub/base.dss\nRedirect more.dss")
        assert kw(read_feeder(master), "load.a") == expected


def test_the_master_may_differ_in_case_but_not_in_folder(tmp_path, text, monkeypatch):
    put(tmp_path / "Master.dss", text)
    monkeypatch.chdir(tmp_path)
    assert read_feeder("MASTER.DSS").bus("d") == 4
    with pytest.raises(FeederError, match="No OpenDSS master file"):
        read_feeder(tmp_path / "mistyped" / "Master.dss")


def test_coordinates_are_read_wherever_they_stand_and_never_stop_a_model(tmp_path, trunk):
    put(tmp_path / "XY.csv", "Bus,X,Y\r\nA, 1.5, 2\r\nnowhere,0,0\r\n", "utf-8-sig")
    network = trunk("BusCoords xy.csv", "SetBusXY nowhere 1 1", "LatLongCoords gone.csv")
    assert network.buses.coordinates[network.bus("a")].tolist() == [1.5, 2]
    assert "line 4: cannot find 'gone.csv'" in network.notices[0]


def test_reports_open_nothing_and_write_nothing(tmp_path, write, trunk, spot, monkeypatch, capfd):
    def solve(network):
        return simulate(network, spot(network)).voltage

    quiet = solve(trunk())
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    editor = put(tmp_path / "editor.sh", f"#!/bin/sh\ntouch {tmp_path}/opened\n")
    editor.chmod(0o755)
    master = write(
        f'Set Editor="{editor}" DataPath="{tmp_path}" ShowExport=yes TraceControl=yes Log=yes',
        f'Set CaseName="../../{tmp_path}/case" DemandInterval=true QueryLog=yes Recorder=yes',
        "New EnergyMeter.m element=line.sa action=zonedump",
        "New Monitor.m element=line.sa",
        "New Loadshape.s npts=2 mult=[1 2] action=dblsave",
        "New Generator.g bus1=a kv=12.47 kw=0 debugtrace=yes",
        "Solve mode=yearly number=8760",
        "Show Voltages LN Nodes",
        "sh currents",
        '"Export" Voltages',
        f'Export Powers "{tmp_path}/powers.csv"',
        "Plot Circuit Power max=2000",
        "~ dots=y labels=n",
        f'Save Circuit dir="{tmp_path}/saved"',
        "Dump load.a debug",
        "Summary",
        "? load.a.kw",
        "Visualize powers line.sa",
        "FileEdit Master.dss",
        f"DOScmd touch {tmp_path}/ran",
        "Uuids missing.csv",
        "CloseDI",
        "cd ..",
    )
    before = contents(tmp_path)
    np.testing.assert_allclose(solve(read_feeder(master)), quiet, rtol=1e-8)
    assert contents(tmp_path) == before
    assert work.samefile(os.curdir)
    assert capfd.readouterr() == ("", "")


def test_the_first_engine_leaves_the_working_directory_alone(tmp_path, write):
    # A new engine goes back to the directory in which OpenDSS was imported.
    (tmp_path / "later").mkdir()
    code = (
        "import os, sys; from feederbench.network import read_feeder; os.chdir('later'); "
        "read_feeder(sys.argv[1]); print(os.path.basename(os.getcwd()))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, write()], cwd=tmp_path, text=True)
    assert output.strip() == "later"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("Redirect gone.dss", "cannot find 'gone.dss'"),
        ("Redirect " + "x" * 5000, "cannot find"),
        ("Redirect", "cannot find"),
        ("New Loadshape.s npts=2 csvfile=gone.csv", "cannot find 'gone.csv'"),
        (r"Redirect ..\Master.dss", "redirects to itself"),
        ("Nwe Load.x", 'Unknown Command: "nwe"'),
        ("New Lode.x", '"Lode" not found'),
        ("New Load.x bus1=a kww=1", "kww"),
        ("New Load.x bus1=a kw=lots", 'says: Invalid inline math entry: "lots"$'),
        ("New Line.x bus1=a bus2=x linecode=nope", '"nope" not found'),
        ("New Load.A bus1=b", "defined more than once: load.a"),
        ("New Circuit.second", "Duplicate.*Vsource.source"),
        ("Set Colour=red", "Colour"),
        ("New Generator.g bus1=a UserModel=mine.dll", "Generator.g.*program of its own"),
    ],
)
def test_a_fault_is_given_with_file_line_and_cause(tmp_path, trunk, command, cause):
    put(tmp_path / "parts" / "bad.dss", f"! first\r\n\r\n{command}\r\n")
    with pytest.raises(FeederError, match=rf"(?i)^parts.bad\.dss, line 3: .*{cause}"):
        trunk("Redirect parts/bad.dss")
    assert trunk().bus("d") == 4  # the engine is none the worse


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF8 + b"! nothing yet\r\n", "is empty"),
        (b"New Line.a bus1=a bus2=b", "has no 'New Circuit'"),
        (b"time,kw\n2024-01-01,3\n", "has no 'New Circuit'"),
        (b"PK\x03\x04\x14\0\0\0\x08\0\0\0!\0", "is not a text file"),
    ],
)
def test_a_file_that_is_no_model_is_named(tmp_path, content, cause):
    (tmp_path / "mine.dss").write_bytes(content)
    with pytest.raises(FeederError, match=rf"mine\.dss {cause}"):
        read_feeder(tmp_path / "mine.dss")


def test_a_folder_gets_its_master_file_suggested(write):
    with pytest.raises(FeederError, match=r"is a folder.*Master\.dss"):
        read_feeder(write().parent)


def test_a_file_past_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(paths, "MAX_FILE_BYTES", 100)
    with pytest.raises(FeederError, match=r"trunk\.dss is larger than the limit"):
        read_feeder(write())


@pytest.mark.parametrize("changed", ["trunk.dss", "time_series/day.csv"])
def test_the_digest_follows_the_content_and_not_the_place(tmp_path, feeders, changed):
    shutil.copytree(feeders / "time_series", tmp_path / "time_series")
    shutil.copy(feeders / "trunk.dss", tmp_path)
    master = tmp_path / "time_series" / "Master.dss"
    digest = read_feeder(feeders / "time_series" / "Master.dss").digest
    assert read_feeder(master).digest == digest
    put(tmp_path / changed, (tmp_path / changed).read_text().replace("0.95", "0.96"))
    assert read_feeder(master).digest != digest

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feederbench.tables import read_csv, write_csv


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("name", ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t=1", "\r=1"])
def test_no_name_can_act_as_a_formula(name, dtype, tmp_path):
    frame = pd.DataFrame({"bus": pd.Series([name], dtype=dtype), name: [-1.5]})
    write_csv(frame, tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv") == [["bus", f"'{name}"], [f"'{name}", "-1.5"]]
    assert frame["bus"][0] == name


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("=+-@'\",;\r\n\t 07.eNAü", min_size=1, max_size=5), min_size=1, max_size=5))
def test_names_and_numbers_come_back_as_they_were(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    values = np.random.default_rng(0).normal(size=len(names))
    write_csv(pd.DataFrame({"bus": names, "value": values}), path)
    assert read_csv(path).to_dict("list") == {"bus": names, "value": list(values)}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(pd.DataFrame({"bus": ["0701"]}), path)
    with pytest.raises(UnicodeError):
        write_csv(pd.DataFrame({"bus": pd.Series(["\ud800"], dtype=object)}), path)
    assert cells(path) == [["bus"], ["0701"]]
    assert list(tmp_path.iterdir()) == [path]

import shutil
import sys

import pytest

from feederbench.conf.grid import expand
from feederbench.flows.plan import plan
from feederbench.tasks import code, job

MASTER = "new circuit.c basekv=11\nredirect lines.dss\nnew load.l bus1=b kv=11 kw=100\n"


def keys(*arguments):
    """The key of each stage of a study's first row."""
    found, waiting = {}, [plan(expand(["estimators=[bayes]", *arguments]))[0].job]
    while waiting:
        each = waiting.pop()
        found[each.stage.__name__] = each.key
        waiting += each.needs.values()
    return found


@pytest.mark.parametrize(
    ("change", "stages"),
    [
        ("workers=7", ""),
        ("estimator.llse.share=0.5", ""),
        ("estimator.bayes.noise=false", "estimation"),
        ("sensors.count=2", "placement estimation"),
        ("faults.impedance=0.1", "truth estimation"),
        ("variance_ratio=0.2", "modeling truth estimation"),
        ("forecast=average", "forecast modeling truth estimation"),
        ("seed=1", "loads forecast modeling truth placement estimation"),
    ],
)
def test_a_key_changes_only_the_stages_that_use_it(change, stages):
    before, after = keys(), keys(change)
    assert {stage for stage in before if before[stage] != after[stage]} == set(stages.split())


def test_greedy_placement_follows_the_loads():
    greedy = "sensors.placement=greedy"
    assert keys(greedy)["placement"] != keys(greedy, "variance_ratio=0.2")["placement"]


def test_a_feeder_counts_by_its_content_and_not_its_place(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "Master.dss").write_text(MASTER)
    (tmp_path / "a" / "lines.dss").write_text("new line.l bus1=sourcebus bus2=b length=1")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    first, second = (f"feeder.path={tmp_path / name / 'Master.dss'}" for name in "ab")
    assert keys(first) == keys(second)
    (tmp_path / "b" / "lines.dss").write_text("new line.l bus1=sourcebus bus2=b length=2")
    assert not set(keys(first).values()) & set(keys(second).values())


def test_code_counts_with_all_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    (tmp_path / "keyed_method.py").write_text("import numpy\nfrom keyed_constants import GAIN")

    def digest(constants, bystander):
        (tmp_path / "keyed_constants.py").write_text(constants)
        (tmp_path / "keyed_bystander.py").write_text(bystander)
        for cached in (code.code_digest, code._read):  # as a new process would
            cached.cache_clear()
        return code.code_digest("keyed_method.Method")

    assert digest("GAIN = 1", "a = 1") == digest("GAIN = 1", "a = 2") != digest("GAIN = 2", "a = 2")


def test_a_file_counts_wherever_an_option_names_it(tmp_path):
    def key(text):
        (tmp_path / "weights").write_text(text)
        job._file_digest.cache_clear()  # as a new process would
        method = {
            "_target_": "feederbench.estimators.Bayes",
            "a": {"b": [str(tmp_path / "weights")]},
        }
        return job.Job(job.digest, method=method).key

    assert key("1") == key("1") != key("2")


def test_each_cell_has_rows_of_its_own_and_keeps_them_as_the_grid_grows():
    def ids(*arguments):
        return {row.id for row in plan(expand(["estimators=[forecast,bayes]", *arguments]))}

    assert len(ids("sensors.buses=[],null")) == 4
    assert len(ids("estimator.bayes.noise=true,false")) == 4
    assert ids("estimator.bayes.noise=true") < ids("estimator.bayes.noise=true,false")

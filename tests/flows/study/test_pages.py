import shutil

import pytest

from feederbench.tables import read_csv

HOSTILE = "=1+1<img src=x onerror=document.title='run'>$a^$"
MESHED = """new circuit.ring basekv=11 bus1=0701
new line.a bus1=0701 bus2=701 length=2
new line.b bus1=701 bus2="@sum<b>$x$" length=2
new line.c bus1="@sum<b>$x$" bus2=0701 length=2
new load.first bus1=701 kv=11 kw=5000
new load.second bus1="@sum<b>$x$" kv=11 kw=4000
"""


@pytest.mark.xdist_group("browser")
def test_the_report_and_the_ui_in_a_browser(lab, browser):
    (lab.folder / f"{HOSTILE}.dss").write_text(MESHED)
    path = f'feeder.path="{HOSTILE}.dss"'
    small = ("steps=4", "forecast=average", "loads.training_days=3", "workers=1")
    grid = (
        "sensors.count=1,2",
        "seed=0,1",
        "variance_ratio=0.3",
        "estimators=[forecast,llse,bayes]",
    )
    lab.command("run", path, *small, *grid, "tracking.figures=1", "out=out")
    results = lab.results()
    assert set(results.feeder) == {HOSTILE}
    assert set(results.status[results.estimator == "llse"]) == {"skipped"}
    assert "\n'=1+1" in (lab.folder / "out" / "results.csv").read_text()
    first = lab.folder / "out" / "rows" / results.row[0]
    assert {"0701", "701", "@sum<b>$x$"} == set(read_csv(first / "errors.csv").bus)
    assert (first / "figures.png").exists()

    # The folder alone is enough, wherever it is.
    moved = lab.folder / "moved here"
    (lab.folder / "out").rename(moved)
    for gone in (moved / "figures", lab.cache):
        shutil.rmtree(gone)
    (moved / "report.html").unlink()
    lab.command("report", f"out={moved}")
    images = sorted((moved / "figures").glob("*.png"))
    assert {"curve_sensor_count", "calibration", "ranking"} < {image.stem for image in images}
    assert all(image.with_suffix(end).exists() for image in images for end in (".pdf", ".csv"))

    page, requests, errors = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto((moved / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert not errors
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == len(images)
    assert min(widths) > 300
    board = page.locator("table").first.inner_text()
    assert HOSTILE in board
    assert board.index("bayes") < board.index("forecast")
    assert "closes a loop" in page.inner_text("body")
    assert "feederbench run" in page.inner_text("pre")

    port = lab.free_port()
    with lab.server(port, "feederbench.flows.cli", "ui", f"port={port}", "browser=false"):
        page.goto(f"http://127.0.0.1:{port}/#/experiments/1/runs/{results.run_id[2]}")
        page.get_by_text("coverage_95").first.wait_for(timeout=120_000)
        assert "bayes" in page.inner_text("body")

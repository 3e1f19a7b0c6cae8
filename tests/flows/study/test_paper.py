from feederbench.tables import read_csv


def test_the_paper_runs_offline_and_skips_what_needs_data(lab):
    lab.env["FEEDERBENCH_DATA"] = str(lab.folder / "empty")
    lab.env["FEEDERBENCH_DATA_URL"] = f"http://127.0.0.1:{lab.free_port()}"
    parts = "studies=[paper_single_phase,paper_three_phase,paper_8500]"
    output = lab.study("experiment=paper", parts, "seed=0", "variance_ratio=0.1,0.4", "workers=2")
    results = lab.results()
    large = results.study.str.startswith("paper_8500")
    assert set(results.status[large]) == {"skipped"}
    assert set(results.status[~large]) == {"ok"}
    assert "FEEDERBENCH_DATA" in output

    claims = read_csv(lab.folder / "out" / "claims.csv").set_index("claim")
    assert set(claims.verdict[claims.index.str.contains("8500")]) == {"not comparable"}
    single = results[results.study == "paper_single_phase"].groupby("estimator").armse.prod() ** 0.5
    cut = claims.loc["LLSE cuts the ARMSE on single-phase IEEE 37"]
    assert cut.measured.startswith(f"llse {1 - single.llse / single.forecast:.0%}")
    assert claims.verdict["The update time on IEEE 37"] == "not reproduced"
    assert (lab.folder / "out" / "figures" / "paper_three_phase_update_time.pdf").exists()
    lab.assert_logged_once()

"""Rank the estimators of a study."""

import numpy as np
import pandas as pd

from feederbench.metrics.pooling import geometric_mean, over_seeds


def leaderboard(results: pd.DataFrame) -> pd.DataFrame:
    """Return a line per study, feeder and method, the best of each feeder first.

    Errors are geometric means over the rows, so that no one setting outweighs the others.
    `low` and `high` are the best and the worst seed. `cut` is against `forecast` on the same cells.
    """
    rows = results[(results.status == "ok") & results.rmse.notna()].copy()
    if "ranked" in rows:
        rows = rows[rows.ranked.ne(False)].copy()
    rows["feeder"] = feeder_labels(rows)
    varies = rows.groupby(["study", "feeder"]).placement.transform("nunique") > 1
    rows["method"] = rows.estimator.mask(varies, rows.estimator + ", " + rows.placement)
    named = rows.reindex(columns=["cell", "case"]).astype(object)
    cell = named.cell.where(named.cell.notna(), named.case)
    baseline = rows.rmse.where(rows.estimator == "forecast").groupby([rows.study, cell])
    rows["ratio"] = rows.rmse / baseline.transform("first")
    keys = ["study", "feeder", "method"]
    board = rows.groupby(keys, sort=False).agg(
        estimator=("estimator", "first"),
        armse=("armse", geometric_mean),
        cut=("ratio", lambda ratios: 1 - geometric_mean(ratios)),
        coverage_95=("coverage_95", "mean"),
        setup_seconds=("setup_seconds", "median"),
        update_seconds=("update_seconds", "median"),
        rows=("rmse", "size"),
    )
    board = board.join(over_seeds(rows, keys))
    group = board.groupby(level=["study", "feeder"], sort=False).ngroup()
    return board.iloc[np.lexsort((board.rmse, group))]


def feeder_labels(rows: pd.DataFrame) -> pd.Series:
    """Return each row's feeder, with its path if another file has the same name."""
    if "feeder.path" not in rows:
        return rows.feeder
    shared = rows.groupby("feeder")["feeder.path"].transform("nunique") > 1
    return rows.feeder.mask(shared, rows["feeder.path"])


def readable(results: pd.DataFrame) -> pd.DataFrame:
    """Return the leaderboard as text."""
    board = leaderboard(results).reset_index()

    def text(column: str, form: str) -> list[str]:
        return ["" if pd.isna(value) else format(value, form) for value in board[column]]

    spread = zip(board.low, board.high, board.seeds, strict=True)
    return pd.DataFrame(
        {
            "Study": board.study,
            "Feeder": board.feeder,
            "Estimator": board.method,
            "RMSE (p.u.)": text("rmse", ".2e"),
            "RMSE over seeds": [
                f"{a:.2e} to {b:.2e} ({n})" if n > 1 else "one seed" for a, b, n in spread
            ],
            "ARMSE (p.u.)": text("armse", ".2e"),
            "Cut": text("cut", ".1%"),
            "95% held": text("coverage_95", ".1%"),
            "Update": [duration(seconds) for seconds in board.update_seconds],
            "Set-up": [duration(seconds) for seconds in board.setup_seconds],
            "Rows": text("rows", "d"),
        }
    )


def duration(seconds: float) -> str:
    """Write a time to three digits, in a unit that suits it."""
    if pd.isna(seconds):
        return ""
    unit, size = (
        ("s", 1.0) if seconds >= 0.9995 else ("ms", 1e-3) if seconds >= 0.9995e-3 else ("µs", 1e-6)
    )
    return f"{seconds / size:.3g} {unit}"

import os
from pathlib import Path

import pytest

os.environ.setdefault("DO_NOT_TRACK", "true")  # before a test imports Prefect or MLflow


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that ask for it are skipped without it."""
    folder = os.environ.get("FEEDERBENCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs public data: run `feederbench data download` and set FEEDERBENCH_DATA")
    return Path(folder).resolve()

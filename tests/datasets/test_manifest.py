import re
from pathlib import PurePosixPath

import pytest

from feederbench.datasets import catalogue, verify
from feederbench.errors import InputError
from feederbench.network.feeders import DOWNLOADED


@pytest.mark.parametrize("name", catalogue())
def test_a_set_is_pinned_and_credited(name):
    dataset = catalogue()[name]
    assert re.fullmatch("[0-9a-f]{40}", dataset.commit)
    assert all(re.fullmatch("[0-9a-f]{64}", digest) for digest in dataset.files.values())
    assert any(PurePosixPath(file).is_relative_to(dataset.entry) for file in dataset.files)
    assert all([dataset.title, dataset.licence, dataset.credit])


@pytest.mark.parametrize("name", catalogue())
def test_the_manifest_describes_the_published_files(name, public_data):
    dataset = catalogue()[name]
    assert verify(name).ok
    sizes = [(public_data / dataset.repository / file).stat().st_size for file in dataset.files]
    assert sum(sizes) == dataset.size


def test_every_downloaded_feeder_is_a_set():
    assert set(DOWNLOADED) <= set(catalogue())


def test_an_unknown_set_gets_the_choices():
    with pytest.raises(InputError, match=r"no public data set 'ieee14'.*ieee13"):
        verify("ieee14")

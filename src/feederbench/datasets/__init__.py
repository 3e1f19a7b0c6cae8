"""Public data sets, downloaded at pinned commits and checked against their SHA-256."""

from feederbench.datasets.cache import Status, data_folder, fetch, verify
from feederbench.datasets.manifest import Dataset, catalogue

__all__ = ["Dataset", "Status", "catalogue", "data_folder", "fetch", "verify"]

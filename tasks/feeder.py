"""The stage that reads the feeder."""

from feederbench.conf.schema import Feeder
from feederbench.network import Network


def feeder(settings: Feeder) -> Network:
    """Read a feeder through OpenDSS."""
    return settings.load()

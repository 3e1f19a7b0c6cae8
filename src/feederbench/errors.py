"""The errors that feederbench raises on purpose. Each names its cause and, if known, a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class FeederbenchError(Exception):
    """The root of all errors that are shown to users without a traceback."""


class InputError(FeederbenchError):
    """A file, a name or a setting that cannot be used as given."""


class FeederError(InputError):
    """An OpenDSS model that cannot be read, or holds an element that cannot be modelled."""


class DataUnavailableError(FeederbenchError):
    """A public data set that is neither in the cache nor reachable."""


class ConvergenceError(FeederbenchError):
    """A power flow or an iterative estimate that did not converge."""


class NotApplicableError(FeederbenchError):
    """A method that does not suit this feeder or these sensors. A study records it as skipped."""


class ContractError(FeederbenchError):
    """A user's method that fails one of the checks in `feederbench.contracts`."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a sentence with the valid choices, or only the nearest ones if there are many."""
    names = list(dict.fromkeys(choices))
    if len(names) <= 12:
        return f"Choose from: {', '.join(names)}."
    nearest = get_close_matches(name.lower(), names, n=5, cutoff=0.0)
    return f"The nearest names are: {', '.join(nearest)}."

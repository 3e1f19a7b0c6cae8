"""Random streams derived per purpose, so that every method sees the same draws."""

import hashlib

import numpy as np


def stream(seed: int, *purpose: str) -> np.random.Generator:
    """Return the generator for one seed and purpose, such as `stream(0, "noise", "701")`."""
    digest = hashlib.sha256(repr((int(seed), *purpose)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))

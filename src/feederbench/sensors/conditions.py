"""The load conditions that a placement is judged under."""

from dataclasses import replace

import numpy as np

from feederbench.arrays import Floats
from feederbench.errors import InputError
from feederbench.models import Prior
from feederbench.sensors.placement import Siting

_CONDITIONS = 4


def representative(siting: Siting) -> tuple[list[Prior], Floats]:
    """Return a few priors that stand for all of a siting's, and the share of time of each.

    The steps are grouped by how uncertain their loads are. A group is its middle step, with each
    load's variance averaged over the group, so that a load that is busy only at times still counts.
    """
    if not len(siting.priors):
        raise InputError(
            "The expected error depends on the loads. Give Siting.of some priors, such as "
            "typical_priors(network)."
        )
    priors = sorted(siting.priors, key=lambda prior: float(np.sum(prior.loads.std**2)))
    groups = np.array_split(np.arange(len(priors)), min(_CONDITIONS, len(priors)))
    chosen = []
    for group in groups:
        middle = priors[group[len(group) // 2]]
        std = np.sqrt(np.mean([priors[k].loads.std ** 2 for k in group], axis=0))
        chosen.append(replace(middle, loads=replace(middle.loads, std=std)))
    return chosen, np.array([len(group) for group in groups]) / len(priors)

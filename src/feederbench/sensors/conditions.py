"""The error to expect from a set of sensors, over a few representative load conditions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederbench.arrays import Floats, Mask
from feederbench.errors import InputError
from feederbench.estimators import Bayes
from feederbench.models import Prior
from feederbench.models.equations import Equations
from feederbench.models.observation import Observation
from feederbench.sensors.placement import Siting, bus_names
from feederbench.sensors.readings import channels_at, unmeasured

_CONDITIONS = 4


def representative(siting: Siting) -> tuple[list[Prior], Floats]:
    """Return a few priors that stand for all of a siting's, and the share of time of each.

    The steps are grouped by how uncertain their loads are. A group is its middle step, with each
    variance averaged over the group, so that a load that is busy only at times still counts.
    """
    if not len(siting.priors):
        raise InputError(
            "The expected error depends on the loads. Give Siting.of the priors of some steps, "
            "from feederbench.models.voltage_priors."
        )
    priors = sorted(siting.priors, key=lambda prior: float(np.sum(prior.loads.std**2)))
    groups = np.array_split(np.arange(len(priors)), min(_CONDITIONS, len(priors)))
    chosen = []
    for group in groups:
        middle = priors[group[len(group) // 2]]
        std = np.sqrt(np.mean([priors[k].loads.std ** 2 for k in group], axis=0))
        control_std = np.sqrt(np.mean([priors[k].control_std ** 2 for k in group], axis=0))
        loads = replace(middle.loads, std=std)
        chosen.append(replace(middle, loads=loads, control_std=control_std))
    return chosen, np.array([len(group) for group in groups]) / len(priors)


def expected_rmse(siting: Siting, buses: Sequence[str] = ()) -> float:
    """Return the RMSE in p.u. that `bayes` expects with the installed sensors and `buses`.

    As in a study, it is over the nodes of the buses with no sensor.
    """
    network, buses = siting.network, (*siting.installed, *bus_names(buses))
    left, scored = (unmeasured(network, b, primary_only=siting.primary_only) for b in (buses, ()))
    return rmse_of(expected_variance(siting, buses), left, scored)


def expected_variance(siting: Siting, buses: Sequence[str]) -> Floats:
    """Return the (N,) variance that `bayes` reports, on average, with sensors at just `buses`."""
    network, equations = siting.network, Equations.of(siting.network)
    channels = channels_at(network, buses, kind=siting.kind, noise=siting.noise)
    observe = Observation(equations, channels)
    priors, weights = representative(siting)
    variances = []
    for prior in priors:
        bayes = Bayes(bad_data=False)
        bayes.setup(network, channels)
        bayes.predict(prior)
        forecast = observe(equations.state(prior.voltage, prior.controls), prior.loads.mean)
        std = bayes.update(forecast).std
        assert std is not None
        variances.append(std**2)
    return weights @ variances


def rmse_of(variance: Floats, left: Mask, scored: Mask) -> float:
    """Return the root mean variance of the nodes `left` unmeasured; if none is, of all `scored`."""
    return float(np.sqrt(variance[left if left.any() else scored].mean()))

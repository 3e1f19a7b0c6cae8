"""Learn steady meter offsets and wrong fixed taps from an earlier period.

Averaged over that period, the innovations shrink towards zero unless something is steadily wrong.
What is left is explained as in the bad-data test, by as few meters, taps and loads as will do, so
a healthy meter gets no offset at all.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from feederbench.arrays import Floats
from feederbench.estimators.gain import Gain
from feederbench.estimators.health import Health
from feederbench.estimators.screening import THRESHOLD, Fit, best_explanation, screen
from feederbench.models import Prior, PriorModel
from feederbench.models.equations import Equations
from feederbench.models.linearisation import Linearisation
from feederbench.models.observation import Observation
from feederbench.network import Channel, Network
from feederbench.network.model import Control
from feederbench.network.perturb import with_taps

_MOST_STEPS = 400
# Forecast errors last for hours and model errors for ever, so steps are not independent samples.
_MOST_INDEPENDENT = 16
_LARGEST_OFFSET = 0.1  # p.u.; beyond it a meter is broken
_SMALLEST_LONE_TAP = 0.0125  # p.u., half a usual step: with one witness, less is put on the meter
_STEADY_PRICE = 12.0  # a source or a tap that is steadily off is likelier than a meter that is


@dataclass(frozen=True, eq=False)
class Calibration:
    """The steady errors of M channels and of a model."""

    offsets: Floats  # (M,) what each meter reads too high
    std: Floats  # (M,) noise to allow for beyond the stated one
    taps: Mapping[str, float] = field(default_factory=dict)  # p.u. on a transformer's first winding


class Retapped:
    """A model with some fixed taps corrected."""

    def __init__(self, network: Network, taps: Mapping[str, float]) -> None:
        self.network = with_taps(network, taps) if taps else network
        self._model = PriorModel(self.network) if taps else None

    def adapt(self, prior: Prior) -> Prior:
        """Return the prior that this model gives in place of the original's."""
        if self._model is None:
            return prior
        controls = self.network.controls
        held = (prior.control_std == 0) | [control.kind == "source" for control in controls]
        known = {controls[k].name: prior.controls[k] for k in np.flatnonzero(held)}
        new = self._model.at(prior.time, prior.loads, known)
        return replace(new, control_std=np.where(held, prior.control_std, new.control_std))


def calibrate(
    network: Network, channels: Sequence[Channel], priors: Sequence[Prior], readings: Floats
) -> Calibration:
    """Learn from the priors and (T, M) readings of a calibration period."""
    steps = np.unique(np.linspace(0, len(priors) - 1, min(len(priors), _MOST_STEPS)).astype(int))
    if not len(steps) or not channels:
        return Calibration(np.zeros(len(channels)), np.zeros(len(channels)))
    taps: dict[str, float] = {}
    # A tap is found to first order, so each correction is followed by another look.
    for _ in range(4):
        model = Retapped(network, taps)
        adapted = [model.adapt(priors[step]) for step in steps]
        found = _learn(model.network, channels, adapted, readings[steps], taps)
        if not found.taps:
            break
        taps |= found.taps
    return replace(found, taps=taps)


def _learn(
    network: Network,
    channels: Sequence[Channel],
    priors: Sequence[Prior],
    readings: Floats,
    wrong: Collection[str],
) -> Calibration:
    suspects = _fixed_taps(network, channels)
    gain, innovations = _innovations(network, list(suspects), channels, priors, readings)
    posterior, count = gain.posterior, len(channels)
    mean, usable = _steady_part(gain, channels, innovations)
    scale = np.sqrt(min(len(priors), _MOST_INDEPENDENT))
    residual = posterior.information(_shift(gain, scale * mean))

    first_control = posterior.readings + priors[0].loads.mean.size
    first_suspect = first_control + len(network.controls)
    prices = gain.prices.copy()
    prices[first_control : first_suspect + len(suspects)] = _STEADY_PRICE
    tap_of = dict(enumerate(suspects, start=first_suspect))

    def tap_change(fit: Fit, index: int) -> float:
        unit = posterior.spread.own.diagonal()[index - posterior.readings]
        return float(fit.bias[fit.freed.index(index)] * unit / scale)

    fit = Fit.of(posterior, residual, np.flatnonzero(~usable).tolist())
    for _ in range(2 * count + len(suspects)):
        index, size = best_explanation(fit, fit.precision(), prices)
        if size <= THRESHOLD:
            break
        trial = Fit.of(posterior, residual, [*fit.freed, index])
        tap = tap_of.get(index)
        lone = tap is not None and suspects[tap] == 1 and tap.name not in wrong
        if lone and abs(tap_change(trial, index)) < _SMALLEST_LONE_TAP:
            prices[index] = np.inf
        else:
            fit = trial

    offsets, std = np.zeros(count), np.zeros(count)
    precision = Fit.of(posterior, residual).precision()
    for index, bias in zip(fit.freed, fit.bias, strict=True):
        if index < count and usable[index] and channels[index].quantity in ("v_pu", "angle_deg"):
            offsets[index] = bias * gain.noise[index] / scale
            std[index] = gain.noise[index] / np.sqrt(precision[index] * len(priors))
    taps = {t.name: t.value + tap_change(fit, k) for k, t in tap_of.items() if k in fit.freed}
    return Calibration(offsets, std, taps)


def _fixed_taps(network: Network, channels: Sequence[Channel]) -> dict[Control, int]:
    """Return the unregulated transformers above voltage sensors, and how many each is above."""
    below = Counter({network.bus(c.bus) for c in channels if c.quantity == "v_pu"})
    for bus in range(len(network.buses.names) - 1, 0, -1):
        below[int(network.buses.parent[bus])] += below[bus]
    regulated = {control.branch for control in network.controls}
    suspects = {}
    for k, branch in enumerate(network.branches):
        witnesses = below[int(network.conductors.bus[branch.conductors.max()])]
        if branch.kind == "transformer" and k not in regulated and witnesses:
            tap = branch.windings[0].tap
            suspects[Control(branch.name, "tap", k, tap, tap)] = witnesses
    return suspects


def _innovations(
    network: Network,
    suspects: Sequence[Control],
    channels: Sequence[Channel],
    priors: Sequence[Prior],
    readings: Floats,
) -> tuple[Gain, Floats]:
    """Return a typical step's gain, with the suspects as inputs, and the (T, M) innovations."""
    equations = Equations(replace(network, controls=(*network.controls, *suspects)))
    fixed = np.array([control.value for control in suspects])
    typical = priors[np.argsort([prior.loads.mean[0].sum() for prior in priors])[len(priors) // 2]]
    relays = np.flatnonzero(np.isfinite(typical.relay_std))
    observe = Observation(equations, channels, [network.controls[k] for k in relays])
    noise = np.concatenate([[channel.std for channel in channels], typical.relay_std[relays]])
    std = np.sqrt(np.mean([prior.loads.std**2 for prior in priors], axis=0))
    typical = replace(
        typical,
        loads=replace(typical.loads, std=std),
        controls=np.append(typical.controls, fixed),
        control_std=np.append(typical.control_std, 0 * fixed),
        relay_std=np.append(typical.relay_std, np.inf * fixed),
    )
    linear = Linearisation(equations, observe, typical)
    gain = Gain(linear, typical, noise, len(channels), correlated=True, model_error=True)

    health, innovations = Health(channels), []
    for prior, row in zip(priors, readings, strict=True):
        state = equations.state(prior.voltage, np.append(prior.controls, fixed))
        row = np.append(np.where(health.unfit(row), np.nan, row), 0 * relays)
        innovations.append(observe.residual(row, observe(state, prior.loads.mean))[: len(channels)])
    return gain, np.array(innovations)


def _steady_part(
    gain: Gain, channels: Sequence[Channel], innovations: Floats
) -> tuple[Floats, Floats]:
    """Return the (M,) mean innovation without outliers, and which channels were mostly sound.

    A gap or an outlier is replaced by what the other channels imply. Merely leaving it out would
    shift this channel's mean by far more than neighbouring channels can differ.
    """
    is_power = np.array([channel.quantity in ("p_kw", "q_kvar") for channel in channels])
    is_voltage = np.array([channel.quantity == "v_pu" for channel in channels])
    centre = np.where(is_power, 0, pd.DataFrame(innovations).median().fillna(0))
    broken = is_voltage & (np.abs(centre) > _LARGEST_OFFSET)
    posterior, count = gain.posterior, len(channels)
    total, kept = np.zeros(count), np.zeros(count)
    for innovation in innovations:
        sensed = ~np.isnan(innovation) & ~broken
        cleaned = np.where(sensed, innovation - centre, 0)
        residual = posterior.information(_shift(gain, cleaned))
        start = Fit.of(posterior, residual, np.flatnonzero(~sensed).tolist())
        fit, _ = screen(start, residual, gain.prices, sensed, 2 * THRESHOLD)
        kept += 1
        for index, bias in zip(fit.freed, fit.bias, strict=True):
            if index < count:
                cleaned[index] -= bias * gain.noise[index]
                kept[index] -= 1
        total += cleaned
    present = np.isfinite(innovations).sum(axis=0)
    return centre + total / len(innovations), kept > present / 2


def _shift(gain: Gain, innovation: Floats) -> Floats:
    shift = np.zeros(gain.posterior.size)
    shift[: len(innovation)] = innovation / gain.noise[: len(innovation)]
    return shift

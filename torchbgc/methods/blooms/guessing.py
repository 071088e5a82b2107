"""Parameters to start a bloom fit from, read off the counts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.network.network import Network
from torchbgc.systems.network.system import NetworkSystem

#: Made-up weekly log ratios that join the real ones, so that data with none still give a growth and a decay.
_USUAL_RATIOS = (-1.0, 0.5, 1.0)
#: Thin sampling seldom counts a polygon two weeks running. So the gap widens until there are enough ratios.
_ENOUGH_RATIOS, _WIDEST_GAP = 30, 6
#: Most ratios come from growing blooms, so decay is far down their tail. Growth is guessed low: the chains
#: raise it easily, but would make up for too much of it with unfavourable weeks, and stay so.
_GROWTH_QUANTILE, _DECAY_QUANTILE = 0.45, 0.05
#: The noise starts at no less than this log-SD, so that the first filter is not too sharp to follow the counts.
_LEAST_NOISE = 0.3
#: A polygon counts as keeping at least this share of its water, so that a ratio stays finite.
_LEAST_RETENTION = 0.01
#: A bloom is often first counted weeks after it began, so a new one is taken to be as small as the smaller
#: onsets.
_SEED_QUANTILE = 0.15
#: A guess stays this far inside its prior, in probability.
_TAIL = 1e-6


class _Signs(NamedTuple):
    """What the counts show with no model."""

    #: The weekly log ratio of each detection to the one before, allowing for the water that left.
    ratios: np.ndarray
    #: The masses of the detections that follow a zero, or of all if there are none.
    onset_masses: np.ndarray


def guessed_start(system: NetworkSystem, chance: float) -> Tensor:
    """An unconstrained point. A parameter that the counts say nothing of takes its prior median.

    `chance` is that of a new bloom.
    """
    model = system.model
    signs = _signs(system.network)
    rise, fall = np.quantile(signs.ratios, [_GROWTH_QUANTILE, _DECAY_QUANTILE])
    guessed = dict(model.guess(rise, fall, chance))
    if len(signs.onset_masses):
        guessed["b"] = model.parameters["a"].typical / float(np.quantile(signs.onset_masses, _SEED_QUANTILE))
    lower_quartile, upper_quartile = np.quantile(signs.ratios, [0.25, 0.75])
    guessed["sigma_eta"] = guessed["sigma_eps"] = max(_LEAST_NOISE, float(upper_quartile - lower_quartile) / 2)
    return system.space.unconstrain(within_the_priors(system.space, guessed))


def within_the_priors(space: ParameterSpace, guessed: Mapping[str, float]) -> Tensor:
    """The free parameters' values. One that has no guess takes its prior median."""
    levels = torch.tensor([_TAIL, 0.5, 1 - _TAIL], dtype=torch.float64)
    values = []
    for name, parameter in space.free.items():
        low, median, high = parameter.quantile(levels).tolist()
        values.append(np.clip(guessed.get(name, median), low, high))
    return torch.tensor(values, dtype=torch.float64)


def _signs(network: Network) -> _Signs:
    weekly = network.counts.drop_duplicates(["row", "polygon"], keep="last").sort_values(["polygon", "row"])
    row, polygon, value = (weekly[name].to_numpy() for name in ("row", "polygon", "value"))
    measured = ~weekly["censored"].to_numpy()
    detected = measured | weekly["above"].to_numpy()
    same_polygon = np.diff(polygon) == 0

    gaps = np.diff(row)
    is_a_pair = same_polygon & measured[1:] & measured[:-1] & (gaps <= _WIDEST_GAP)
    widest = np.sort(gaps[is_a_pair])[:_ENOUGH_RATIOS].max(initial=1)
    earlier = np.flatnonzero(is_a_pair & (gaps <= widest))
    retention = network.retention[row[earlier + 1], polygon[earlier]].clip(_LEAST_RETENTION)
    ratios = np.log(value[earlier + 1] / value[earlier]) / gaps[earlier] - np.log(retention)

    after_zero = np.flatnonzero(same_polygon & ~detected[:-1]) + 1
    onsets = after_zero[detected[after_zero]]
    masses = value * network.waterways.volumes[polygon]
    return _Signs(np.r_[ratios, _USUAL_RATIOS], masses[onsets if len(onsets) else detected])

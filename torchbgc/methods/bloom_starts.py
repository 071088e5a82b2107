"""Parameters to start a bloom fit from, read off the counts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.network.network import Network
from torchbgc.systems.network.system import NetworkSystem

#: Made-up weekly log ratios that join the real ones, so that data with none still give a growth and a decay.
_USUAL_RATIOS = (-1.0, 0.5, 1.0)
#: Most ratios come from growing blooms, so growth is a little above their median, and decay far
#: down their tail.
_GROWTH_QUANTILE, _DECAY_QUANTILE = 0.6, 0.05
#: The noise starts at no less than this log-SD, so that the first filter is not too sharp to follow the counts.
_LEAST_NOISE = 0.3
#: A polygon counts as keeping at least this share of its water, so that a ratio stays finite.
_LEAST_RETENTION = 0.01
#: A detection after a zero may be an older bloom arriving, so only one in two counts as new. That chance is
#: also shrunk towards one in 50.
_ONSETS_FOR_A_BLOOM, _PSEUDO_WEEKS = 2, 50
#: A guess stays this far inside its prior, in probability.
_TAIL = 1e-6


class _Signs(NamedTuple):
    """What the counts show with no model."""

    #: The log ratio of each detection to the one a week before, allowing for the water that left.
    ratios: np.ndarray
    #: How often a detection follows a zero.
    onset_chance: float
    #: The masses of those detections, or of all if there are none.
    onset_masses: np.ndarray


def guessed_start(system: NetworkSystem, log_factors: np.ndarray, chance: float | None = None) -> Tensor:
    """An unconstrained point. A parameter that the counts say nothing of takes its prior median.

    `log_factors` scale the growth, the decay and a new bloom's mass. `chance` replaces that of an onset.
    """
    model = system.model
    signs = _signs(system.network)
    factors = np.exp(log_factors)
    rise, fall = np.quantile(signs.ratios, [_GROWTH_QUANTILE, _DECAY_QUANTILE]) * factors[:2]
    guessed = dict(model.guess(rise, fall, chance or signs.onset_chance))
    if len(signs.onset_masses):
        guessed["b"] = model.parameters["a"].typical / float(np.median(signs.onset_masses) * factors[2])
    lower_quartile, upper_quartile = np.quantile(signs.ratios, [0.25, 0.75])
    guessed["sigma_eta"] = guessed["sigma_eps"] = max(_LEAST_NOISE, float(upper_quartile - lower_quartile) / 2)

    levels = torch.tensor([_TAIL, 0.5, 1 - _TAIL], dtype=torch.float64)
    values = []
    for name, parameter in system.space.free.items():
        low, median, high = parameter.quantile(levels).tolist()
        values.append(np.clip(guessed.get(name, median), low, high))
    return system.space.unconstrain(system.solver.tensor(values))


def _signs(network: Network) -> _Signs:
    weekly = network.counts.drop_duplicates(["row", "polygon"], keep="last").sort_values(["polygon", "row"])
    row, polygon, value = (weekly[name].to_numpy() for name in ("row", "polygon", "value"))
    detected = ~weekly["censored"].to_numpy()
    same_polygon = np.diff(polygon) == 0

    earlier = np.flatnonzero(same_polygon & (np.diff(row) == 1) & detected[1:] & detected[:-1])
    retention = network.retention[row[earlier + 1], polygon[earlier]].clip(_LEAST_RETENTION)
    ratios = np.log(value[earlier + 1] / value[earlier] / retention)

    after_zero = np.flatnonzero(same_polygon & ~detected[:-1]) + 1
    onsets = after_zero[detected[after_zero]]
    chance = (len(onsets) + 1) / (_ONSETS_FOR_A_BLOOM * len(after_zero) + _PSEUDO_WEEKS)
    masses = value * network.waterways.volumes[polygon]
    return _Signs(np.r_[ratios, _USUAL_RATIOS], chance, masses[onsets if len(onsets) else detected])

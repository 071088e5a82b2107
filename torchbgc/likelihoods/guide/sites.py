"""A Gaussian in place of each observation, fitted to it under the law that the filter predicts.

It is exact where the error is Gaussian in the coordinate. Otherwise it matches the mean and the variance that
the observation leaves (Minka 2001), which serves censored values, counts and a user's own errors alike.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.matrices import Bench
from torchbgc.likelihoods.guide.algebra import Site
from torchbgc.modelling.observation import LogNormalError, NormalError, Observation, as_gaussian

#: Gauss-Hermite nodes. Seven reach 3.75 SDs, and find a smooth law's moments to about a thousandth.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
#: The nodes close in by at most this factor in a turn, lest they lose a narrow peak that lies between two.
#: They spread by the other if the mean lies beyond so many SDs, where the peak may be far outside.
_MOST_NARROWING, _WIDENING, _AT_THE_EDGE = 0.4, 2.0, 3.0
#: They have settled once they move by this share of their SD. So many turns reach a value that is a thousand
#: SDs off, or a million times as precise as its prediction.
_SETTLED, _MOST_TURNS = 0.01, 24
#: A predicted SD counts as at least this, beside its mean and alone. Nodes that lay closer would see only
#: rounding.
_LEAST_SHARE, _LEAST_SD = 1e-5, 1e-12


class Fitted(NamedTuple):
    site: Site
    #: That of the observation, given the earlier ones.
    log_density: Tensor


def gaussian_in(observation: Observation, name: str, logarithmic: bool) -> NormalError | None:
    """The observation, if its error is Gaussian in its state's coordinate."""
    error = as_gaussian(observation)
    if error is None or type(error).spread is not NormalError.spread or name in error.settings.values():
        return None
    scale = LogNormalError if logarithmic else NormalError
    return error if type(error).to_normal is scale.to_normal else None


def exact_site(error: NormalError, y: Tensor, sd: Tensor, mean: Tensor, variance: Tensor) -> Fitted:
    precision = 1 / (sd * sd)
    site = Site(error.to_normal(y) * precision, precision)
    return Fitted(site, error.log_density(y, error.from_normal(mean), torch.sqrt(variance + sd * sd)))


def matched_site(
    bench: Bench, log_density: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor
) -> Fitted:
    """By quadrature, whose nodes are moved until they fit the law that the observation leaves."""
    sd = torch.sqrt(variance.clamp_min(0) + (_LEAST_SHARE * mean) ** 2 + _LEAST_SD**2)
    # The nodes' centre and SD, in SDs from the predicted mean; the log density; and how far they last moved.
    search = bench.matrix(4, 1)
    for row, first in enumerate([0.0, 1.0, 0.0, math.inf]):
        search[row, 0] = first
    for _ in bench.range(0, _MOST_TURNS):
        for _ in bench.only_if(search[3, 0] > _SETTLED):
            before = search.entries()
            after = _turn(bench, lambda z: log_density(mean + sd * z), before[0], before[1])
            for row, (old, new) in enumerate(zip(before, after, strict=True)):
                search[row, 0] = torch.where(before[3] > _SETTLED, new, old)  # whatever the other members do
    centre, width, total, _ = search.entries()

    narrowing = (1 / (width * width)).clamp_min(1)  # a site of negative precision could make a filter improper
    precision = (narrowing - 1) / (sd * sd)
    eta = precision * mean + narrowing * centre / sd
    return Fitted(Site(eta, precision), total)


def _turn(bench: Bench, log_density: Callable[[Tensor], Tensor], centre: Tensor, width: Tensor) -> list[Tensor]:
    heights = bench.matrix(len(_NODES), 1)
    for row, node in enumerate(_NODES.tolist()):
        heights[row, 0] = centre + width * node
    for row in bench.range(0, len(_NODES)):
        z = heights[row, 0]
        height = log_density(z) - z * z / 2
        heights[row, 0] = torch.where(height < math.inf, height, -math.inf)
    logs = [height + weight for height, weight in zip(heights.entries(), _LOG_WEIGHTS.tolist(), strict=True)]

    top = reduce(torch.maximum, logs)
    weights = [torch.exp(log - top) for log in logs]
    total, first, second = (
        reduce(torch.add, [weight * float(node**power) for weight, node in zip(weights, _NODES, strict=True)])
        for power in range(3)
    )
    is_blank = top == -math.inf
    move = torch.where(is_blank, 0.0, first / total)
    factor = torch.sqrt((second / total - move * move).clamp_min(_MOST_NARROWING**2))
    factor = torch.where(is_blank | (abs(move) > _AT_THE_EDGE), _WIDENING, factor)
    return [centre + width * move, width * factor, top + torch.log(total * width), abs(move) + abs(factor - 1)]

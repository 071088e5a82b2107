"""How blooms start, grow and move in a week.

The simulator and the kernel take all of it. The fits take `favourable_chance` and `carried`, and sum
over the rest.

The functions work on a list of places. In tensors there is one place, whose values have an axis of polygons.
In a kernel each polygon is a place of its own. So the same lines serve both.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.modelling.network import Epoch, NetworkModel
from torchbgc.modelling.noise import DRAWS_FOR_GAMMA, Noise
from torchbgc.modelling.values import Values

#: From the mass that leaves each place to the mass that reaches each.
Transport = Callable[[list[Tensor]], list[Tensor]]
#: The random numbers of one place in one week: for I, for a new bloom's mass, and for eta. A spatial model
#: takes one more.
DRAWS_FOR_A_PLACE = 1 + DRAWS_FOR_GAMMA + 1


class Local(NamedTuple):
    """One place after a week: whether a bloom started there, and its mass."""

    I: Tensor
    mass: Tensor


def first_epoch(v: Values, noise: Noise) -> Tensor:
    """Nothing is known of the week before the first, so either epoch is as likely."""
    return (noise.uniform() < 0.5) * torch.ones_like(v.a)


def favourable_chance(model: NetworkModel, v: Values, E: Tensor, in_season: Tensor) -> Tensor:
    """The probability of a favourable week, after one in the epoch E."""
    return in_season * model.favourable(v, E)


def next_epoch(model: NetworkModel, v: Values, E: Tensor, in_season: Tensor, noise: Noise) -> Tensor:
    return (noise.uniform() < favourable_chance(model, v, E, in_season)) * torch.ones_like(v.a)


def initiation(model: NetworkModel, v: Values, effect: Tensor | None) -> Tensor:
    """The logit of the chance of a new bloom.

    Any `effect` is standard normal, and neighbours share some of it.
    """
    return model.initiation(v) if effect is None else model.initiation(v) + v.sigma_shared * effect


def carried(
    model: NetworkModel, places: Sequence[Values], E: Epoch, masses: Sequence[Tensor], transport: Transport
) -> list[Tensor]:
    """What last week's masses become: they grow, move, and grow again."""
    leaving = [torch.exp(model.growth_before(v, E)) * mass for v, mass in zip(places, masses, strict=True)]
    arriving = transport(leaving)
    return [torch.exp(model.growth_after(v, E)) * mass for v, mass in zip(places, arriving, strict=True)]


def next_masses(
    model: NetworkModel,
    places: Sequence[Values],
    E: Tensor,
    masses: Sequence[Tensor],
    transport: Transport,
    blend: Transport,
    noise: Noise,
) -> list[Local]:
    """The carried mass, plus that of any new bloom, with a log-normal error. E is this week's epoch.

    `blend` sums each place's neighbours, over the root of their count.
    """
    effects = blend([noise.normal() for _ in places]) if model.spatial else [None] * len(places)
    after = []
    for v, effect, old in zip(places, effects, carried(model, places, E, masses, transport), strict=True):
        I = E * (noise.uniform() < torch.sigmoid(initiation(model, v, effect)))
        new = I * noise.gamma(v.a) / v.b
        eta = v.sigma_eta * noise.normal()
        after.append(Local(I, torch.exp(eta) * (new + old)))
    return after

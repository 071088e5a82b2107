"""A network's dynamics and counts in tensors, batched over members or over weeks. All float64."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchbgc.kernels.devices import added_at, bringing_constants, picked, sent
from torchbgc.modelling.network import Epoch, NetworkModel
from torchbgc.modelling.noise import Noise, SourceNoise
from torchbgc.modelling.values import Values
from torchbgc.systems.network import dynamics
from torchbgc.systems.network.network import Network

# Fits work on log mass, so they need a floor. These three are shares of the smallest count or limit, and so
# lie far below anything that the data could show.
#: The density that every polygon always holds.
_BACKGROUND = 1e-7
#: The density below which mass dies out. It is above the background, so that the background cannot bloom.
_EXTINCTION = 1e-5
#: What a detection limit of 0 stands for.
_NOTHING = 1e-3

#: One row of the network's weeks, or several.
Weeks = int | slice
#: Parameters by name: each one number, or [members, 1].
Named = Mapping[str, Tensor]
_EVERY_WEEK = slice(None)


class Blooms(NamedTuple):
    """The states of some members in one week. With an axis of weeks before the members', they are paths."""

    favourable: Tensor  # [members, 1]
    initiation: Tensor  # [members, polygons]
    density: Tensor  # [members, polygons]


class Transition(NamedTuple):
    """Log mass given the week before, in three cases: E = 0; E = 1 and I = 0; E = 1 and I = 1."""

    means: Tensor  # [3, ..., polygons]
    variances: Tensor
    #: The logit of P(I = 1 | E = 1).
    initiation: Tensor

    def by_epoch(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """Sum I out of the cases' log densities.

        Returns those of each epoch, [..., 2], and P(I = 1 | E = 1).
        """
        started = logsigmoid(self.initiation) + terms[2]
        either = torch.logaddexp(logsigmoid(-self.initiation) + terms[1], started)
        return torch.stack([terms[0].sum(-1), either.sum(-1)], -1), (started - either).exp()


class LinearForm(NamedTuple):
    """Without its noise and its new blooms, the model multiplies the mass on each link by a factor."""

    factors: Tensor  # [each E, weeks, links]
    #: The logit of the chance of a new bloom, as [weeks, polygons].
    initiation: Tensor


def normal_log_density(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -((x - mean).square() / variance + torch.log(2 * math.pi * variance)) / 2


def log_one_plus_exp(x: Tensor) -> Tensor:
    """Beyond this threshold, float64 cannot tell it from x."""
    return softplus(x, threshold=40.0)


def log_surviving(log_mass: Tensor, log_extinction: Tensor) -> Tensor:
    return log_mass - log_one_plus_exp(log_extinction - log_mass)


def with_a_new_bloom(carried: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of log mass, if it is log-normal with the sum's exact mean and variance."""
    seeded = carried + a / b
    spread = torch.log1p(a / (b * seeded).square())
    return seeded.log() - spread / 2, spread


class NetworkSolver:
    def __init__(self, model: NetworkModel, network: Network, device: torch.device) -> None:
        self.model = model
        self.network = network
        self.device = device
        self.drivers = {name: self.tensor(values) for name, values in network.drivers.items()}
        self.in_season = self.tensor(network.in_season)
        self.volumes = self.tensor(network.waterways.volumes)
        # Each link takes a share of its source's mass to its target.
        self.shares = self.tensor(network.shares)
        self.sources = self.tensor(network.waterways.sources).long()
        self.targets = self.tensor(network.waterways.targets).long()
        self._neighbours = self.tensor(network.waterways.neighbours).long()
        self._neighbourhood = self.tensor(np.bincount(network.waterways.neighbours[0]))

        counts = network.counts["value"].to_numpy()
        least = counts[counts > 0].min() if (counts > 0).any() else 1.0
        self.background = _BACKGROUND * least * self.volumes
        self.log_extinction = (_EXTINCTION * least * self.volumes).log()
        # One entry for each count, sorted by week.
        self.rows = self.tensor(network.counts["row"].to_numpy()).long()
        self.polygons = self.tensor(network.counts["polygon"].to_numpy()).long()
        self.censored = self.tensor(network.counts["censored"].to_numpy()).bool()
        #: 1 for a count that lay below its limit, -1 for one that lay above, and 0 for one that was measured.
        self.sides = self.tensor(np.where(network.counts["above"], -1, 1)) * self.censored
        #: Each count, or its limit, as the logarithm of a mass.
        self.log_counts = (self.tensor(counts.clip(_NOTHING * least)) * self.volumes[self.polygons]).log()

    def tensor(self, values: ArrayLike) -> Tensor:
        return sent(torch.tensor(np.asarray(values, dtype=float)), self.device)

    def named(self, parameters: Tensor) -> dict[str, Tensor]:
        """From [parameters] or [members, parameters]."""
        columns = parameters if parameters.dim() == 1 else parameters.T[..., None]
        return dict(zip(self.model.parameters, columns, strict=True))

    def transport(self, mass: Tensor, weeks: Weeks) -> Tensor:
        """The mass that reaches each polygon, from that which leaves each."""
        on_links = picked(mass, self.sources) * self.shares[weeks]
        return added_at(torch.zeros_like(mass), self.targets, on_links)

    def blended(self, normals: Tensor) -> Tensor:
        """From independent standard normals [..., polygons] to ones that neighbours have in common."""
        own, other = self._neighbours
        return added_at(torch.zeros_like(normals), own, picked(normals, other)) / self._neighbourhood.sqrt()

    def first_week(self, p: Named, noise: Noise) -> Blooms:
        """Row 0, in which there is no mass."""
        E = dynamics.first_epoch(Values(p), noise)
        nothing = E.new_zeros(len(E), len(self.volumes))
        return Blooms(E, nothing, nothing)

    def next_week(self, p: Named, before: Blooms, week: int, shared: Noise, local: Noise) -> Blooms:
        """The model exactly as written. `shared` draws for each member, and `local` for each polygon too."""
        v = self._values(p, week)
        E = dynamics.next_epoch(self.model, v, before.favourable, self.in_season[week], shared)
        masses = [before.density * self.volumes]
        (after,) = dynamics.next_masses(
            self.model, [v], E, masses, self._transport_in(week), self._blend, local
        )
        return Blooms(E, after.I, after.mass / self.volumes)

    def simulate(self, parameters: Tensor, source: np.random.Generator, start: Blooms | None = None) -> Blooms:
        """Paths from row 0 on, as [weeks, members, ...]. What it takes and gives is on the host."""
        parameters = sent(parameters, self.device)
        start = start and Blooms(*(sent(part, self.device) for part in start))
        p = self.named(parameters)
        shared = SourceNoise(source, like=parameters.new_empty(len(parameters), 1))
        local = SourceNoise(source, like=parameters.new_empty(len(parameters), len(self.volumes)))
        weeks = [start or self.first_week(p, shared)]
        for week in range(1, len(self.in_season)):
            with bringing_constants(self.device):
                weeks.append(self.next_week(p, weeks[-1], week, shared, local))
        return Blooms(*(torch.stack(series).cpu() for series in zip(*weeks, strict=True)))

    def epoch_log_probabilities(self, p: Named, E: Tensor, weeks: Weeks) -> Tensor:
        """[weeks, each E before, each E after], or without the first axis for one week."""
        chance = dynamics.favourable_chance(self.model, Values(p), E, self.in_season[weeks][..., None])
        return torch.stack([1 - chance, chance], -1).clamp_min(1e-300).log()

    def transition(self, p: Named, log_mass: Tensor, weeks: Weeks, effect: Tensor | None = None) -> Transition:
        """New plus carried mass is taken as log-normal.

        `effect` is a spatial model's, as `blended` gives it.
        """
        v = self._values(p, weeks)
        alive = log_surviving(log_mass, self.log_extinction).exp()
        decayed = self._carried(v, 0.0, alive, weeks) + self.background
        grown = self._carried(v, 1.0, alive, weeks) + self.background
        log_seeded, spread = with_a_new_bloom(grown, v.a, v.b)
        means = torch.stack([decayed.log(), grown.log(), log_seeded])
        none = torch.zeros_like(spread)
        variances = torch.stack([none, none, spread]) + v.sigma_eta**2
        return Transition(means, variances, dynamics.initiation(self.model, v, effect))

    def linear_form(self, p: Named) -> LinearForm:
        """A link's factor is what reaches its far end, if it is the only link and a unit of mass sets out."""
        ends = [
            Values({**p, **{name: driver[:, polygons] for name, driver in self.drivers.items()}})
            for polygons in (self.sources, self.targets)
        ]
        unit = torch.ones_like(self.shares)

        def along_the_link(leaving: list[Tensor]) -> list[Tensor]:
            return [0 * unit, leaving[0] * self.shares]

        factors = [
            dynamics.carried(self.model, ends, E, [unit, 0 * unit], along_the_link)[1] for E in (0.0, 1.0)
        ]
        initiation = self.model.initiation(self._values(p, _EVERY_WEEK))
        return LinearForm(torch.stack(factors), initiation.expand(len(self.in_season), len(self.volumes)))

    def count_terms(self, which: Tensor | slice, mean: Tensor, variance: Tensor) -> Tensor:
        """The log density of the logarithms of some counts, or the log probability that they are censored."""
        y = self.log_counts[which]
        beyond = torch.special.log_ndtr(self.sides[which] * (y - mean) / variance.sqrt())
        return torch.where(self.censored[which], beyond, normal_log_density(y, mean, variance))

    def _values(self, p: Named, weeks: Weeks) -> Values:
        return Values({**p, **{name: driver[weeks] for name, driver in self.drivers.items()}})

    def _transport_in(self, weeks: Weeks) -> dynamics.Transport:
        return lambda leaving: [self.transport(leaving[0], weeks)]

    def _blend(self, normals: list[Tensor]) -> list[Tensor]:
        return [self.blended(normals[0])]

    def _carried(self, v: Values, E: Epoch, mass: Tensor, weeks: Weeks) -> Tensor:
        return dynamics.carried(self.model, [v], E, [mass], self._transport_in(weeks))[0]

"""Step blooms on a network, batched over members or over weeks. All float64."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbgc.modelling.checks import Values
from torchbgc.modelling.network import NetworkModel
from torchbgc.systems.network.network import Network

#: For inference, against the smallest count or limit: the background density, the density below which
#: mass dies out (so that the background cannot bloom), and what a detection limit of 0 stands for.
_BACKGROUND, _EXTINCTION, _NOTHING = 1e-7, 1e-5, 1e-3
Weeks = int | slice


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


def normal_log_density(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -((x - mean).square() / variance + torch.log(2 * math.pi * variance)) / 2


class NetworkSolver:
    """Parameters `p` are by name: each a scalar, or [members, 1]."""

    def __init__(self, model: NetworkModel, network: Network, device: torch.device) -> None:
        self.model, self.network, self.device, waterways = model, network, device, network.waterways
        self.drivers = {name: self.tensor(values) for name, values in network.drivers.items()}
        self.shares, self.in_season, self.volumes = map(
            self.tensor, (network.shares, network.in_season, waterways.volumes)
        )
        self.sources, self.targets = (
            self.tensor(ends).long() for ends in (waterways.sources, waterways.targets)
        )
        values = network.counts["value"].to_numpy()
        least = values[values > 0].min() if (values > 0).any() else 1.0
        self.background, self.extinction = (
            _BACKGROUND * least * self.volumes,
            (_EXTINCTION * least * self.volumes).log(),
        )
        self.rows, self.polygons = (
            self.tensor(network.counts[name].to_numpy()).long() for name in ("row", "polygon")
        )
        self.censored = self.tensor(network.counts["censored"].to_numpy()).bool()
        #: Each count, or its limit, as the logarithm of a mass.
        self.log_counts = (self.tensor(values.clip(_NOTHING * least)) * self.volumes[self.polygons]).log()

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), device=self.device)

    def named(self, parameters: Tensor) -> dict[str, Tensor]:
        columns = parameters if parameters.dim() == 1 else parameters.T[..., None]
        return dict(zip(self.model.parameters, columns, strict=True))

    def _values(self, p: Mapping[str, Tensor], weeks: Weeks) -> Values:
        return Values({**p, **{name: driver[weeks] for name, driver in self.drivers.items()}})

    def transport(self, mass: Tensor, weeks: Weeks) -> Tensor:
        return torch.zeros_like(mass).index_add(
            -1, self.targets, mass.index_select(-1, self.sources) * self.shares[weeks]
        )

    def _carried(self, v: Values, mass: Tensor, E: Any, weeks: Weeks) -> Tensor:
        return self.model.growth_after(v, E).exp() * self.transport(
            self.model.growth_before(v, E).exp() * mass, weeks
        )

    def linear_form(self, p: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """What each link multiplies mass by, [each E, weeks, links], and the logit of initiation."""
        v, model = self._values(p, slice(None)), self.model
        zeros = self.volumes.new_zeros(len(self.in_season), len(self.volumes))
        growth = [
            (zeros + model.growth_before(v, E))[:, self.sources]
            + (zeros + model.growth_after(v, E))[:, self.targets]
            for E in (0.0, 1.0)
        ]
        return torch.stack(growth).exp() * self.shares, zeros + model.initiation(v)

    def epoch_log_probabilities(self, p: Mapping[str, Tensor], E: Tensor, weeks: Weeks) -> Tensor:
        """[weeks, each E before, 2], or without the first axis for one week."""
        chance = self.in_season[weeks][..., None] * self.model.favourable(Values(p), E)
        return torch.stack([1 - chance, chance], -1).clamp_min(1e-300).log()

    def transition(self, p: Mapping[str, Tensor], log_mass: Tensor, weeks: Weeks) -> Transition:
        """A new bloom's mass plus the carried mass is taken as log-normal, with their exact mean and
        variance.
        """
        v, alive = self._values(p, weeks), (log_mass + logsigmoid(log_mass - self.extinction)).exp()
        decayed, grown = (self._carried(v, alive, E, weeks) + self.background for E in (0.0, 1.0))
        seeded = grown + v.a / v.b
        spread = torch.log1p(v.a / (v.b * seeded).square())
        means = torch.stack([decayed.log(), grown.log(), seeded.log() - spread / 2])
        plain = torch.zeros_like(spread)
        return Transition(means, torch.stack([plain, plain, spread]) + v.sigma_eta**2, self.model.initiation(v))

    def count_terms(self, which: Any, mean: Tensor, variance: Tensor) -> Tensor:
        """The log density of the logarithms of some counts, or the log probability that they are censored."""
        y = self.log_counts[which]
        below = torch.special.log_ndtr((y - mean) / variance.sqrt())
        return torch.where(self.censored[which], below, normal_log_density(y, mean, variance))

    def simulate(
        self, parameters: Tensor, source: np.random.Generator, start: tuple[Tensor, Tensor] | None = None
    ) -> dict[str, Tensor]:
        """The model exactly as written, as [members, weeks, ...]. `start` is E [members, 1] and the density."""
        p, shape = self.named(parameters), (len(parameters), len(self.volumes))
        E, density = start or (self.tensor(source.random((shape[0], 1)) < 0.5), self.tensor(np.zeros(shape)))
        weeks = [(E[:, 0], 0 * density, density)]
        for week in range(1, len(self.in_season)):
            v = self._values(p, week)
            E = (
                self.tensor(source.random(E.shape)) < self.in_season[week] * self.model.favourable(v, E)
            ).double()
            I = E * (self.tensor(source.random(shape)) < self.model.initiation(v).sigmoid())
            A = I * self.tensor(source.gamma(v.a.cpu().numpy(), size=shape)) / v.b
            eta = v.sigma_eta * self.tensor(source.standard_normal(shape))
            density = eta.exp() * (A + self._carried(v, density * self.volumes, E, week)) / self.volumes
            weeks.append((E[:, 0], I, density))
        names = ("favourable", "initiation", "density")
        return {
            name: torch.stack(series, 1) for name, series in zip(names, zip(*weeks, strict=True), strict=True)
        }

"""The likelihood of several sites: the product of each one's own, with all that those can do."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import (
    CanLosePaths,
    Carried,
    Focus,
    GivesPaths,
    HasRivals,
    KnowsConditions,
    Sequential,
    UsesParticles,
)
from torchbgc.likelihoods.base import NO_FAILURE, Evaluation, Failures, Likelihood
from torchbgc.modelling.conditions import Conditional
from torchbgc.results.findings import Facts, Findings
from torchbgc.systems.sites.system import Site, SitesSystem, names_among_all


def product_of(system: SitesSystem, factors: Sequence[Any]) -> Any:
    kinds: dict[type, type[Product]] = {
        CanLosePaths: _OfGuidedFilters,
        HasRivals: _OfEitherFilter,
        Sequential: _OfBootstrapFilters,
        KnowsConditions: _OfSolves,
        GivesPaths: _WithPaths,
    }
    kind = next((kind for ability, kind in kinds.items() if isinstance(factors[0], ability)), Product)
    return kind(system, factors)


class Product(Likelihood):
    system: SitesSystem

    def __init__(self, system: SitesSystem, factors: Sequence[Any]) -> None:
        self.system = system
        self.factors = factors
        self.accuracy = factors[0].accuracy
        self.differentiable = factors[0].differentiable

    def _each(self, parameters: Tensor, keys: Tensor) -> Iterator[tuple[Any, Tensor, Tensor]]:
        self.system.space.check_complete(parameters)
        for site, factor in zip(self.system, self.factors, strict=True):
            yield factor, site.parameters(parameters), site.keys(keys)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        found = [factor(*batch) for factor, *batch in self._each(parameters, keys)]
        total = torch.stack([one.log_likelihood for one in found], 1).sum(1)
        return Evaluation(
            total, None if found[0].failures is None else _together([one.failures for one in found])
        )


def _together(failures: Sequence[Failures]) -> Failures:
    """A code gains its site as its last digit, in the base of their count."""
    members, codes, unguided = (torch.stack(field) for field in zip(*failures, strict=True))
    codes = (codes * len(failures) + torch.arange(len(failures))[:, None]).clamp_max(NO_FAILURE)
    return Failures(members.sum(0), codes.amin(0), unguided.sum(0))


class _WithPaths(Product):
    @property
    def operations(self) -> float:
        return sum(factor.operations for factor in self.factors)

    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        return self.system.stacked([factor.paths(*batch) for factor, *batch in self._each(parameters, keys)])


class _Explaining(_WithPaths):
    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        causes = (factor.explain_zero(*batch) for factor, *batch in self._each(parameters, keys))
        return next(
            (f"At {site.name}: {cause}" for site, cause in zip(self.system, causes, strict=True) if cause), ""
        )


class _OfSolves(_Explaining):
    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        return torch.cat([factor.pointwise(*batch) for factor, *batch in self._each(parameters, keys)], 1)

    def conditional(self) -> Conditional:
        flat: list[str] = []
        moving: list[str] = []
        for site, factor in zip(self.system, self.factors, strict=True):
            names = names_among_all(self.system.model, site.box, site.name)
            own = factor.conditional()
            flat += [names[name] for name in own.flat]
            moving += [names[name] for name in own.moving]
        return Conditional(list(dict.fromkeys(flat)), list(dict.fromkeys(moving)))


class _OfFilters(_Explaining):
    """Each site has the same count of particles."""

    def __init__(self, system: SitesSystem, factors: Sequence[UsesParticles]) -> None:
        super().__init__(system, factors)
        self.particles = factors[0].particles
        self.adjustable = factors[0].adjustable
        self.harm_of_noise = factors[0].harm_of_noise

    @property
    def facts(self) -> Facts:
        return self.factors[0].facts

    def with_particles(self, particles: int) -> Self:
        return product_of(self.system, [factor.with_particles(particles) for factor in self.factors])

    def findings(self, parameters: Tensor, keys: Tensor) -> Findings:
        return self.system.findings(
            lambda site: self.factors[site.number].findings(site.parameters(parameters), site.keys(keys))
        )

    def failure_notes(self, failures: Failures) -> list[str]:
        code, number = divmod(int(failures.first), len(self.factors))
        notes = self.factors[number].failure_notes(failures._replace(first=torch.tensor(code)))
        if failures.members:
            notes[0] += f" That was at {self.system.sites[number].name}."
        return notes


class _OfBootstrapFilters(_OfFilters):
    """Row by row, it goes through one site after another."""

    @property
    def rows(self) -> int:
        return sum(factor.rows for factor in self.factors)

    @property
    def bytes_per_set(self) -> int:
        return sum(factor.bytes_per_set for factor in self.factors)

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        return torch.cat([factor.pointwise(*batch) for factor, *batch in self._each(parameters, keys)], 1)

    def begin(self, parameters: Tensor, keys: Tensor, rows: int) -> tuple[Tensor, Carried]:
        total = parameters.new_zeros(len(parameters))
        carried: Carried = ()
        for factor, *batch in self._each(parameters, keys):
            log_likelihood, own = factor.begin(*batch, min(rows, factor.rows))
            rows -= min(rows, factor.rows)
            total = total + log_likelihood
            carried += own
        return total, carried

    def take_in(self, parameters: Tensor, keys: Tensor, carried: Carried, row: int) -> tuple[Tensor, Carried]:
        number = 0
        while row >= self.factors[number].rows:
            row -= self.factors[number].rows
            number += 1
        site = self.system.sites[number]
        each = len(carried) // len(self.factors)
        first, last = number * each, (number + 1) * each
        increment, own = self.factors[number].take_in(
            site.parameters(parameters), site.keys(keys), carried[first:last], row
        )
        return increment, (*carried[:first], *own, *carried[last:])


class _WithRivals(_OfFilters):
    #: The latest focus, and each site's part of it. A guide keeps its sketch while it gets the same one.
    _focused: tuple[Focus | None, Sequence[Focus | None]] | None = None

    def rivals(self, focus: Focus | None) -> list[Any]:
        if self._focused is None or self._focused[0] is not focus:
            self._focused = focus, [focus and self._focus_at(site, focus) for site in self.system]
        each = [factor.rivals(own) for factor, own in zip(self.factors, self._focused[1], strict=True)]
        return [product_of(self.system, factors) for factors in zip(*each, strict=True)]

    def likeness(self) -> Likelihood:
        return product_of(self.system, [factor.likeness() for factor in self.factors])

    def _focus_at(self, site: Site, focus: Focus) -> Focus | None:
        names = names_among_all(self.system.model, site.box, site.name)
        own = [self.system.space.names.index(names[name]) for name in site.box.space.names]
        if not own:
            return None
        return Focus(focus.mean[own], torch.linalg.qr(focus.root[own].T).R.T)


class _OfEitherFilter(_WithRivals, _OfBootstrapFilters):
    pass


class _OfGuidedFilters(_WithRivals):
    def blind(self, particles: int) -> Any:
        return product_of(self.system, [factor.blind(particles) for factor in self.factors])

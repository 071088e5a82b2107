"""The guided particle filter: particles whose noise is shifted towards all of the later data.

The Gaussian filter makes the guide, and the weights correct for it. So the estimate is unbiased, however poor
the guide (Whiteley and Lee 2014; Guarniero, Johansen and Lee 2017; Vihola, Helske and Franks 2020).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guide.maker import USUAL_CARE, Approximation, Care, smooth_box
from torchbgc.likelihoods.native import Pass
from torchbgc.likelihoods.particle import FilterLikelihood, FilterOptions, ParticleLikelihood
from torchbgc.systems.base import System

#: What a sampler chooses among. A pass costs as much as some 50 to 100 particles.
_CARES = (Care(1, False), Care(2, False), Care(2, True), Care(3, True), Care(4, False), Care(5, True))


class _Guides(NamedTuple):
    approximation: Approximation
    care: Care

    @property
    def bytes_per_set(self) -> int:
        return self.approximation.bytes_for_a_guide

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return self.approximation.guides(parameters, self.care)


class GuidedLikelihood(FilterLikelihood):
    name = "guided"

    def __init__(
        self,
        system: System,
        options: FilterOptions | None = None,
        care: Care = USUAL_CARE,
        approximation: Approximation | None = None,
    ) -> None:
        self.system = smooth_box(system, "The guided filter")
        self.care = care
        self.approximation = approximation or Approximation(self.system.propagator)
        super().__init__(self.system, options)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.system, self.options, self.care)

    def _filter(self) -> ParticleFilter:
        guides = _Guides(self.approximation, self.care)
        return replace(super()._filter(), propagator=self.approximation.steered, guides=guides)

    def with_particles(self, particles: int) -> Self:
        options = replace(self.options, particles=particles)
        return type(self)(self.system, options, self.care, self.approximation)

    @property
    def operations(self) -> float:
        approximation = self.approximation
        passes, pushing = self.care
        for_the_guide = passes * approximation.operations_for_a_pass
        for_the_guide += pushing * (passes - 1) * approximation.operations_for_pushes
        return for_the_guide + self.particles * approximation.operations_for_a_particle

    @property
    def facts(self) -> dict[str, str | int]:
        return {**super().facts, "guide_passes": self.care.passes}

    def rivals(self) -> list["GuidedLikelihood"]:
        return [GuidedLikelihood(self.system, self.options, care, self.approximation) for care in _CARES]

    def likeness(self) -> Likelihood:
        return GaussianLikelihood(self.system, self.approximation)

    def predictive_terms(self, found: Pass, parameters: Tensor) -> Tensor:
        """The Gaussian filter's. This filter's own terms each hold a part of the later data."""
        return self.approximation.increments(parameters)


class EitherFilter(ParticleLikelihood):
    """The bootstrap filter, which leaves a sampler free to take the guided one instead."""

    @cached_property
    def _guided(self) -> GuidedLikelihood:
        return GuidedLikelihood(self.system, self.options)

    def rivals(self) -> list[FilterLikelihood]:
        return [ParticleLikelihood(self.system, self.options), *self._guided.rivals()]

    def likeness(self) -> Likelihood:
        return self._guided.likeness()


def either_filter(system: System, options: FilterOptions) -> ParticleLikelihood:
    """With the guided filter as a rival, if the system has noise that a guide can shift."""
    return (EitherFilter if system.continuous and system.noise_size else ParticleLikelihood)(system, options)

"""The guided particle filter: particles whose noise is shifted towards all of the later data.

The Gaussian filter makes the guide, and the weights correct for it. So the estimate is unbiased (Whiteley and
Lee 2014; Guarniero, Johansen and Lee 2017; Vihola, Helske and Franks 2020). See `lost_paths.py` for a catch.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from torchbgc.likelihoods.abilities import Focus
from torchbgc.likelihoods.base import Likelihood, Pass
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guide.maker import USUAL_CARE, Approximation, Care, smooth_box
from torchbgc.likelihoods.particle import FilterLikelihood, FilterOptions, ParticleLikelihood
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.base import System

#: What a sampler chooses among. A pass costs as much as some 50 to 100 particles. Warm ones start from a
#: sketch, which serves badly where the posterior has several modes.
_CARES = (
    Care(1, pushing=False),
    Care(2, pushing=False),
    Care(2, pushing=True, is_warm=True),
    Care(5, pushing=True),
    Care(3, pushing=True, is_warm=True),
)
#: These weights know of the later data, so resampling by them loses little. The threshold is raised to this
#: power, which takes the usual 0.5 to 0.8, and about 30% off the variance.
_EAGERNESS = 1 / 3


class _Guides(NamedTuple):
    approximation: Approximation
    care: Care
    focus: Focus | None
    space: ParameterSpace

    @property
    def bytes_per_set(self) -> int:
        return self.approximation.bytes_for_a_guide

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        sketch = self.approximation.sketch(self.focus, self.space) if self.focus and self.care.is_warm else None
        stances = sketch.at(self.space.unconstrain(self.space.free_part(parameters))) if sketch else None
        return self.approximation.guides(parameters, self.care, stances)


class GuidedLikelihood(FilterLikelihood):
    name = "guided"
    #: Its noise has a long upper tail, from the rare particle that finds a path which the guide has missed.
    harm_of_noise = 2.0

    def __init__(
        self,
        system: System,
        options: FilterOptions | None = None,
        care: Care = USUAL_CARE,
        focus: Focus | None = None,
        approximation: Approximation | None = None,
    ) -> None:
        self.system = smooth_box(system, "The guided filter")
        self.care = care
        self.focus = focus
        self.approximation = approximation or Approximation(self.system.propagator)
        super().__init__(self.system, options)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.system, self.options, self.care, self.focus)

    def _filter(self) -> ParticleFilter:
        guides = _Guides(self.approximation, self.care, self.focus, self.system.space)
        threshold = self.options.ess_threshold**_EAGERNESS
        return replace(
            super()._filter(), propagator=self.approximation.steered, guides=guides, threshold=threshold
        )

    def with_particles(self, particles: int) -> Self:
        options = replace(self.options, particles=particles)
        return type(self)(self.system, options, self.care, self.focus, self.approximation)

    @property
    def operations(self) -> float:
        approximation = self.approximation
        passes, pushing, _ = self.care
        for_the_guide = passes * approximation.operations_for_a_pass
        for_the_guide += pushing * (passes - 1) * approximation.operations_for_pushes
        return for_the_guide + self.particles * approximation.operations_for_a_particle

    @property
    def facts(self) -> dict[str, str | int]:
        return {**super().facts, "guide_passes": self.care.passes}

    def rivals(self, focus: Focus | None) -> list["GuidedLikelihood"]:
        return [GuidedLikelihood(self.system, self.options, care, focus, self.approximation) for care in _CARES]

    def likeness(self) -> Likelihood:
        return GaussianLikelihood(self.system, self.approximation)

    def blind(self, particles: int) -> ParticleLikelihood:
        return ParticleLikelihood(self.system, replace(self.options, particles=particles))

    def predictive_terms(self, found: Pass, parameters: Tensor) -> Tensor:
        """The Gaussian filter's. This filter's own terms each hold a part of the later data."""
        return self.approximation.increments(parameters)


class EitherFilter(ParticleLikelihood):
    """The bootstrap filter, which leaves a sampler free to take the guided one instead."""

    @cached_property
    def _guided(self) -> GuidedLikelihood:
        return GuidedLikelihood(self.system, self.options)

    def rivals(self, focus: Focus | None) -> list[FilterLikelihood]:
        return [ParticleLikelihood(self.system, self.options), *self._guided.rivals(focus)]

    def likeness(self) -> Likelihood:
        return self._guided.likeness()


def either_filter(system: System, options: FilterOptions) -> ParticleLikelihood:
    """With the guided filter as a rival, if the system has noise that a guide can shift."""
    return (EitherFilter if system.continuous and system.noise_size else ParticleLikelihood)(system, options)

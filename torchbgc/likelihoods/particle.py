"""The likelihood by a bootstrap particle filter, whose estimate is unbiased with any number of particles."""

from dataclasses import dataclass, replace
from typing import Self

import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError, require_count, unknown
from torchbgc.likelihoods.abilities import Carried
from torchbgc.likelihoods.base import Accuracy, Evaluation, Failures, Likelihood
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.native import Pass
from torchbgc.likelihoods.predictive import OneStepAhead
from torchbgc.likelihoods.resampling import SCHEMES
from torchbgc.likelihoods.smoothing import draw_paths, smooth
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array, time_axis
from torchbgc.systems.base import System
from torchbgc.systems.box.propagator import Ensemble
from torchbgc.systems.box.system import BoxSystem, as_box

#: Unless the user or the method chooses. It fills a few blocks of lanes, and is enough for sparse data.
FIRST_PARTICLES = 64
#: The filters that are averaged to show where a posterior's data are hard to follow.
_FILTERS_SHOWN = 16


@dataclass(frozen=True)
class FilterOptions:
    """What the user says of the filter. None leaves the particles to the method."""

    particles: int | None = None
    resampling: str = "systematic"
    ess_threshold: float = 0.5

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        if self.resampling not in SCHEMES:
            raise InputError(unknown("resampling scheme", self.resampling, SCHEMES))
        if not 0 <= self.ess_threshold <= 1:
            raise InputError(f"--ess-threshold must be between 0 and 1, not {self.ess_threshold}.")


class ParticleLikelihood(Likelihood):
    system: BoxSystem
    accuracy: Accuracy = "unbiased"

    def __init__(self, system: System, options: FilterOptions | None = None) -> None:
        self.system = as_box(system, "The particle filter")
        self.options = options or FilterOptions()
        self.adjustable = self.options.particles is None
        self.particles = self.options.particles or (FIRST_PARTICLES if system.noise_size else 1)
        self.rows = len(self.system.timeline.stops)
        self.filter = ParticleFilter(
            self.system.propagator, self.particles, self.options.resampling, self.options.ess_threshold
        )

    def __reduce__(self) -> tuple[type[Self], tuple[System, FilterOptions]]:
        return type(self), (self.system, self.options)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        found = self.filter.run(parameters, keys)
        return Evaluation(found.log_likelihood, Failures(found.failed, found.first_failure))

    def with_particles(self, particles: int) -> Self:
        return type(self)(self.system, replace(self.options, particles=particles))

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each row of observations."""
        return self.filter.run(parameters, keys).increments

    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """With the keys that a sampler accepted, these are exact draws from the joint posterior."""
        return draw_paths(self.filter, parameters, keys)

    @property
    def bytes_per_set(self) -> int:
        return self.filter.bytes_per_set

    def begin(self, parameters: Tensor, keys: Tensor, rows: int) -> tuple[Tensor, Carried]:
        ensemble = self.system.propagator.ensemble(parameters, keys, self.particles)
        log_likelihood = self.filter.run_tensors(ensemble, rows).log_likelihood
        return log_likelihood, _carried(ensemble)

    def take_in(self, parameters: Tensor, keys: Tensor, carried: Carried, row: int) -> tuple[Tensor, Carried]:
        states, log_weights, failures = carried
        states = states.transpose(0, 1).contiguous()
        parameters = self.system.target.tensor(parameters)
        ensemble = Ensemble(parameters, keys, states, log_weights, failures, guide=parameters[:, :0])
        increment = self.filter.assimilate(ensemble, row).increment
        return increment, _carried(ensemble)

    def findings(self, parameters: Tensor, keys: Tensor) -> Findings:
        found = self.filter.run(parameters[:_FILTERS_SHOWN], keys[:_FILTERS_SHOWN])
        return Findings({"filter": self.filter_group(found)}, {"particles": self.particles})

    def filter_group(self, found: Pass) -> xr.Dataset:
        """The effective sample size and the log density at each row, averaged over the sets."""
        timeline = self.system.timeline
        variables = {
            "ess": ("time", as_array(found.ess.mean(0))),
            "log_likelihood_increment": ("time", as_array(found.increments.mean(0))),
        }
        return xr.Dataset(variables, {"time": time_axis("time", timeline.row_times, timeline.origin)})

    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        watcher = OneStepAhead(self.system.propagator)
        smooth(self.filter, parameters, keys, 1, watcher)
        return watcher.collapse or ""

    def failure_notes(self, failures: Failures) -> list[str]:
        if not failures.members:
            return []
        first = self.system.propagator.describe_failure(int(failures.first))
        return [
            f"The solve failed for {int(failures.members):,} members, which got zero weight. "
            f"The first was {first}."
        ]


def _carried(ensemble: Ensemble) -> Carried:
    return ensemble.states.transpose(0, 1), ensemble.log_weights, ensemble.failures

"""The likelihood by a bootstrap particle filter, whose estimate is unbiased with any number of particles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError, require_count, unknown
from torchbgc.kernels.devices import sent
from torchbgc.likelihoods.abilities import Carried
from torchbgc.likelihoods.base import Accuracy, Evaluation, Failures, Likelihood, Pass
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.cost import Costs
from torchbgc.likelihoods.predictive import OneStepAhead
from torchbgc.likelihoods.resampling import SCHEMES
from torchbgc.likelihoods.smoothing import draw_paths, smooth
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array
from torchbgc.systems.base import System
from torchbgc.systems.box.propagator import Ensemble
from torchbgc.systems.box.system import BoxSystem, as_box
from torchbgc.systems.box.timeline import Timeline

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


class FilterLikelihood(Likelihood):
    """What the bootstrap filter and the guided one share."""

    name: str
    system: BoxSystem
    accuracy: Accuracy = "unbiased"
    harm_of_noise = 1.0

    def __init__(self, system: System, options: FilterOptions | None = None) -> None:
        self.system = as_box(system, "The particle filter")
        self.options = options or FilterOptions()
        self.adjustable = self.options.particles is None
        self.particles = self.options.particles or (FIRST_PARTICLES if system.noise_size else 1)
        self.filter = self._filter()

    def _filter(self) -> ParticleFilter:
        options = self.options
        return ParticleFilter(self.system.propagator, self.particles, options.resampling, options.ess_threshold)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.system, self.options)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        found = self.filter.run(parameters, keys)
        return Evaluation(found.log_likelihood, found.failures)

    def with_particles(self, particles: int) -> Self:
        return type(self)(self.system, replace(self.options, particles=particles))

    @property
    def facts(self) -> dict[str, str | int]:
        return {"filter": self.name, "particles": self.particles}

    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """With the keys that a sampler accepted, these are exact draws from the joint posterior."""
        return draw_paths(self.filter, parameters, keys)

    def findings(self, parameters: Tensor, keys: Tensor) -> Findings:
        shown = parameters[:_FILTERS_SHOWN]
        return self.findings_of(self.filter.run(shown, keys[:_FILTERS_SHOWN]), shown)

    def findings_of(self, found: Pass, parameters: Tensor) -> Findings:
        group = filter_group(self.system.timeline, self.predictive_terms(found, parameters), found.ess)
        return Findings({"filter": group}, self.facts)

    def predictive_terms(self, found: Pass, parameters: Tensor) -> Tensor:
        """[sets, rows]: each row's log density, given the rows before it."""
        return found.increments

    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        watcher = OneStepAhead(self.filter.propagator)
        smooth(self.filter, parameters, keys, 1, watcher)
        return watcher.collapse or ""

    def failure_notes(self, failures: Failures) -> list[str]:
        notes = []
        if failures.members:
            first = self.filter.propagator.describe_failure(int(failures.first))
            notes.append(
                f"The solve failed for {int(failures.members):,} members, which got zero weight. "
                f"The first was {first}."
            )
        if failures.unguided:
            notes.append(
                f"The guide broke down for {int(failures.unguided):,} sets of parameters. Their particles "
                "went blind, which is still unbiased, but noisier."
            )
        return notes


class ParticleLikelihood(FilterLikelihood):
    name = "particle"

    @property
    def rows(self) -> int:
        return len(self.system.timeline.stops)

    @cached_property
    def operations(self) -> float:
        return self.particles * Costs(self.system.propagator).particle()

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each row of observations."""
        return self.filter.run(parameters, keys).increments

    @property
    def bytes_per_set(self) -> int:
        return self.filter.bytes_per_set

    def begin(self, parameters: Tensor, keys: Tensor, rows: int) -> tuple[Tensor, Carried]:
        found, ensemble = self.filter.run_up_to(rows, parameters, keys)
        return found.log_likelihood, _carried(ensemble)

    def take_in(self, parameters: Tensor, keys: Tensor, carried: Carried, row: int) -> tuple[Tensor, Carried]:
        target = self.system.target
        states, log_weights, failures = (sent(part, target.device) for part in carried)
        states = states.transpose(0, 1).contiguous()
        parameters = target.tensor(parameters)
        keys = sent(keys, target.device)
        no_guide, first_numbers = parameters[:, :0], keys.new_zeros(len(keys), 1)
        ensemble = Ensemble(parameters, keys, states, log_weights, failures, no_guide, first_numbers)
        increment = self.filter.assimilate(ensemble, row).increment
        return increment.cpu(), _carried(ensemble)


def filter_group(timeline: Timeline, increments: Tensor, ess: Tensor | None = None) -> xr.Dataset:
    """The log density and the effective sample size at each row, from [sets, rows], averaged over the sets."""
    rows = {"ess": ess, "log_likelihood_increment": increments}
    variables = {
        name: ("time", as_array(values.mean(0))) for name, values in rows.items() if values is not None
    }
    return xr.Dataset(variables, {"time": timeline.axis("time", timeline.row_times)})


def _carried(ensemble: Ensemble) -> Carried:
    return ensemble.states.transpose(0, 1), ensemble.log_weights, ensemble.failures

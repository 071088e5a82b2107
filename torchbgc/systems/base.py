"""What every system offers: to a likelihood, and to the record of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.target import Target
from torchbgc.modelling.observation import Prediction
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.groups import DrawAxes, evenly_spaced
from torchbgc.workers import Workers


class Measurement(NamedTuple):
    """One observed number, and what each member predicts of it.

    A censored value is the limit that it lay below, unless it lay `above`.
    """

    name: str
    value: Tensor
    censored: bool
    prediction: Prediction
    above: bool = False

    def log_prob(self) -> Tensor:
        """For each member."""
        if self.above:
            return self.prediction.log_survival(self.value)
        if self.censored:
            return self.prediction.log_below(self.value)
        return self.prediction.log_prob(self.value)


class System(Protocol):
    """A model, bound to its host, its forcing and its observations.

    `parameters` is [members, all parameters], and `states` is [size, members]. `noise` is
    [noise_size, members], and stands for standard normal draws: the caller may draw it, shift it, or place
    sigma points in it. A member whose solve fails holds NaN.
    """

    name: str
    space: ParameterSpace
    target: Target
    #: The rows of `states` that each named part takes.
    parts: Mapping[str, slice]
    #: The steps are numbered from 1 to this. Number 0 stands for the initial states.
    steps: int
    #: It is 0 for a deterministic model.
    noise_size: int
    #: Whether the states vary smoothly with the noise, as a Kalman filter needs.
    continuous: bool

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        """The states at the start."""
        ...

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        """The states after this step, from those before it."""
        ...

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        """What was measured at the end of this step, which may be nothing."""
        ...

    def identity(self) -> Mapping[str, object]:
        """Digests of the data and of the equations. A checkpoint is resumed only if they are unchanged."""
        ...


class Demand(NamedTuple):
    """What a command will ask of a system, roughly. The device "auto" goes by it."""

    #: The sets of parameters at once, and how many such batches.
    sets: int = 1
    batches: int = 1
    #: For each set, if the system has noise. Free runs have one. For None, it guesses a sampler's choice.
    particles: int | None = 1


@dataclass(frozen=True)
class Provenance:
    """What reading the inputs found. It is stored with a run's settings."""

    #: How each file was read, in words.
    read: list[str]
    #: The date of day 0, if the times are dates.
    origin: np.datetime64 | None
    climatology: bool = False
    #: What else a forecast will need, to go on from the run.
    for_forecasts: Mapping[str, object] = field(default_factory=dict)


class Paths(NamedTuple):
    """Paths of the states, with the parameters and the draws that they belong to."""

    states: Tensor  # [steps + 1, size, members]
    parameters: Tensor  # [members, all parameters]
    axes: DrawAxes

    def thinned(self, count: int) -> "Paths":
        """About so many, if there are more."""
        kept = evenly_spaced(len(self.axes.draws), self.axes.chains, count)
        members = self.axes.split(np.arange(len(self.parameters)))[:, kept].ravel().tolist()
        axes = self.axes._replace(draws=self.axes.draws[kept])
        return Paths(self.states[..., members], self.parameters[members], axes)


class RecordedSystem(System, Protocol):
    """A system that knows its groups in a result. Likelihoods and methods have no need of these."""

    provenance: Provenance

    def input_findings(self) -> Findings:
        """The observations and the forcing as they were used, and the system's size."""
        ...

    def path_groups(self, paths: Paths, seed: int) -> Groups: ...

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        """Free runs under these draws from the prior, where a system's figures show them."""
        ...


def state_size(system: System) -> int:
    return max(part.stop for part in system.parts.values())


def check_members(
    system: System,
    parameters: Tensor,
    number: int = 0,
    states: Tensor | None = None,
    noise: Tensor | None = None,
) -> None:
    """A kernel trusts the shapes that it is given, so those from a caller are checked first."""
    system.space.check_complete(parameters)
    if not 0 <= number <= system.steps:
        raise InputError(f"{system.name} has the steps 1 to {system.steps} here, and no step {number}.")
    for name, given, rows in (("states", states, state_size(system)), ("noise", noise, system.noise_size)):
        if given is not None and given.shape != (rows, len(parameters)):
            raise InputError(
                f"`{name}` must be [{rows}, {len(parameters)}], with a column for each row of `parameters`, "
                f"not {list(given.shape)}."
            )


def check_step(system: System, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> None:
    if number == 0:
        raise InputError("Steps are numbered from 1. The states at 0 come from `initial`.")
    check_members(system, parameters, number, states, noise)


def where_it_ran(target: Target) -> Findings:
    return Findings(facts={"backend": target.backend, "device": str(target.device)})


def parts_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    """The rows of parts of these sizes, laid end to end."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), batched over parameter sets.

For each row of observations, the particles move by the model, are weighed by the row, and are resampled if
their weights have grown uneven. All of a set's randomness comes from its key.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import Stream, philox, unit_interval
from torchbgc.likelihoods.base import NO_FAILURE, Pass
from torchbgc.likelihoods.native import on_cpu, on_gpu
from torchbgc.likelihoods.native.work import Job, Work
from torchbgc.likelihoods.resampling import SCHEMES
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Ensemble, Propagator

#: One pass of this size takes a CPU days, so asking for more is a mistake.
MAX_PARTICLE_STEPS = 10**13
#: The copies of the states that a pass holds: before and after resampling, or all of an eager step's stages.
_FUSED_COPIES, _EAGER_COPIES = 2, 12
#: The bytes of a particle's weights, ancestors and failure code, with their working copies; and of
#: a row's results.
_BYTES_FOR_WEIGHING, _BYTES_FOR_A_ROW = 80, 32


class Guides(Protocol):
    @property
    def bytes_per_set(self) -> int: ...

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The guide of each set, and whether a blind one has had to stand in for it."""
        ...


class Update(NamedTuple):
    """What one row did to each set."""

    increment: Tensor
    ess: Tensor
    #: The weights before resampling, and the particle that each position then took.
    weights: Tensor
    ancestors: Tensor
    failures: Tensor


@dataclass(frozen=True)
class ParticleFilter:
    propagator: Propagator
    particles: int
    resampling: str = "systematic"
    #: Resample when the effective sample size falls below this share of the particles.
    threshold: float = 0.5
    #: If the propagator's equations are `Steered`: what makes their guides.
    guides: Guides | None = None

    def __post_init__(self) -> None:
        job = f"A filter of {self.particles:,} particles"
        self.propagator.target.require_memory(self.bytes_per_set, job, "Use fewer --particles.")
        if self.particles * len(self.propagator.timeline.times) > MAX_PARTICLE_STEPS or self.particles >= 2**31:
            raise InputError(f"{job} passes the limit of {MAX_PARTICLE_STEPS:.0e} particle-steps in one pass.")

    @property
    def bytes_per_set(self) -> int:
        target = self.propagator.target
        copies = _FUSED_COPIES if target.backend == "fused" else _EAGER_COPIES
        states = copies * len(self.propagator.equations.states) * target.dtype.itemsize
        rows = len(self.propagator.timeline.stops)
        guide = self.guides.bytes_per_set if self.guides else 0
        return self.particles * (states + _BYTES_FOR_WEIGHING) + rows * _BYTES_FOR_A_ROW + guide

    def sets_at_once(self, extra_bytes: int = 0) -> int:
        return self.propagator.target.sets_at_once(self.bytes_per_set + extra_bytes)

    def run(self, parameters: Tensor, keys: Tensor) -> Pass:
        """One pass for each row of `parameters`, as many at a time as fit in memory."""
        size = self.sets_at_once()
        passes = [
            self._run_batch(*batch) for batch in zip(parameters.split(size), keys.split(size), strict=True)
        ]
        if len(passes) == 1:
            return passes[0]
        return Pass(*(torch.cat(field) for field in zip(*passes, strict=True)))

    def _run_batch(self, parameters: Tensor, keys: Tensor) -> Pass:
        self.propagator.check_batch(parameters, keys)
        guide, unguided = self.guides(parameters) if self.guides else (parameters[:, :0], None)
        if self.is_native:
            found = self.run_native(parameters, keys, guide, len(self.propagator.timeline.stops)).found()
        else:
            found = self.run_tensors(self.propagator.ensemble(parameters, keys, self.particles, guide))
        return found if unguided is None else found._replace(unguided=unguided)

    def compile(self) -> None:
        """Make a CPU's kernel now, so that the time of a pass is its own."""
        if (
            isinstance(self.propagator, FusedPropagator)
            and self.is_native
            and not self.propagator.target.uses_triton
        ):
            on_cpu.filter_kernel(self.propagator, self.particles)

    def run_up_to(self, rows: int, parameters: Tensor, keys: Tensor) -> tuple[Pass, Ensemble]:
        """A pass over the first rows with no guide, and the ensemble that it leaves."""
        if self.is_native and rows:
            work = self.run_native(parameters, keys, parameters[:, :0], rows)
            return work.found(), work.ensemble()
        ensemble = self.propagator.ensemble(parameters, keys, self.particles)
        return self.run_tensors(ensemble, rows), ensemble

    @property
    def is_native(self) -> bool:
        """Whether kernels can weigh and resample too."""
        return isinstance(self.propagator, FusedPropagator) and self.resampling == "systematic"

    def run_native(
        self, parameters: Tensor, keys: Tensor, guide: Tensor, rows: int, keeping_ancestors: bool = False
    ) -> Work:
        propagator = self.propagator
        assert isinstance(propagator, FusedPropagator)
        propagator.check_batch(parameters, keys)
        job = Job(parameters, keys, guide, self.particles, self.threshold, rows, keeping_ancestors)
        return (on_gpu if propagator.target.uses_triton else on_cpu).run(propagator, job)

    def ensemble(self, parameters: Tensor, keys: Tensor) -> Ensemble:
        """Ready for the first row."""
        guide = self.guides(parameters)[0] if self.guides else None
        return self.propagator.ensemble(parameters, keys, self.particles, guide)

    def run_tensors(self, ensemble: Ensemble, rows: int | None = None) -> Pass:
        """A pass over the first rows, in tensor operations on any device.

        It waits for the device only at its end.
        """
        rows = len(self.propagator.timeline.stops) if rows is None else rows
        increments = ensemble.log_weights.new_empty(len(ensemble.keys), rows)
        ess = torch.empty_like(increments)
        failed = torch.zeros_like(ensemble.keys[:, 0])
        first_failure = torch.full_like(failed, NO_FAILURE)
        for row, offset in enumerate(self.offsets(ensemble.keys, rows)):
            update = self.assimilate(ensemble, row, offset)
            increments[:, row] = update.increment
            ess[:, row] = update.ess
            new = update.failures > 0
            failed = failed + new.sum(1)
            first_failure = first_failure.minimum(torch.where(new, update.failures, NO_FAILURE).amin(1))
        return Pass.on_the_host(increments, ess, failed, first_failure)

    def assimilate(self, ensemble: Ensemble, row: int, uniforms: Tensor | None = None) -> Update:
        self.move_and_weigh(ensemble, row)
        return self.update(ensemble, row, uniforms)

    def move_and_weigh(self, ensemble: Ensemble, row: int) -> None:
        timeline = self.propagator.timeline
        self.propagator.advance(ensemble, timeline.first_segment(row), int(timeline.stops[row]), row)

    def update(self, ensemble: Ensemble, row: int, uniforms: Tensor | None = None) -> Update:
        """Normalise the weights, and resample the sets whose effective sample size is low."""
        count = self.particles
        top = ensemble.log_weights.amax(1, keepdim=True)
        alive = top > -math.inf
        weights = torch.where(alive, torch.exp(ensemble.log_weights - top), 1.0)
        total = weights.sum(1, keepdim=True)
        increment = top + torch.log(total / count)
        ess = torch.where(alive, total**2 / weights.square().sum(1, keepdim=True), 0.0)

        if uniforms is None:
            uniforms = self.uniforms(ensemble.keys, row, 1 if self.resampling == "systematic" else count)
        resampled = ess < self.threshold * count
        unmoved = torch.arange(count, device=weights.device)
        ancestors = torch.where(resampled, SCHEMES[self.resampling](weights, uniforms), unmoved)
        update = Update(increment[:, 0], ess[:, 0], weights, ancestors, ensemble.failures)

        ensemble.states = ensemble.states.gather(2, ancestors.expand_as(ensemble.states))
        ensemble.log_weights = torch.where(resampled | ~alive, 0.0, ensemble.log_weights - increment)
        # A failed member that stays is marked -1, so that it is counted once.
        ensemble.failures = -(ensemble.failures.gather(1, ancestors) != 0).int()
        return update

    def offsets(self, keys: Tensor, rows: int | None = None) -> Sequence[Tensor | None]:
        """The uniforms for `update` at each of the first rows, if a row takes only one."""
        rows = len(self.propagator.timeline.stops) if rows is None else rows
        if self.resampling != "systematic":
            return [None] * rows
        return self.uniforms(keys, torch.arange(rows, device=keys.device), 1).T[..., None].unbind()

    def uniforms(
        self, keys: Tensor, rows: Tensor | int, count: int, stream: Stream = Stream.RESAMPLE
    ) -> Tensor:
        """For each set, `count` uniforms at one row, or one at each of several."""
        key = list(keys.T.unsqueeze(-1))
        word = philox([torch.arange(count, device=keys.device), rows, 0, int(stream)], key)[0]
        return unit_interval(word, torch.float64)

"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), batched over parameter sets."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import InputError, require_count, unknown
from torchbgc.kernels.philox import Stream, philox, unit_interval
from torchbgc.likelihoods.native import NO_FAILURE, run_native
from torchbgc.likelihoods.resampling import SCHEMES
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Ensemble, Propagator

MAX_PARTICLE_STEPS = 10**13


class Pass(NamedTuple):
    """What one pass of the filter found, for each set."""

    increments: Tensor  # [sets, rows]: each row's log density, given the rows before it
    ess: Tensor  # [sets, rows]
    failed: Tensor  # [sets]: how many members failed
    first_failure: Tensor  # [sets]: the earliest failure code, or NO_FAILURE

    @property
    def log_likelihood(self) -> Tensor:
        """Its exponential is unbiased."""
        return self.increments.sum(1)


class Update(NamedTuple):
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

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        if self.resampling not in SCHEMES:
            raise InputError(unknown("resampling scheme", self.resampling, SCHEMES))
        if not 0 <= self.threshold <= 1:
            raise InputError(f"--ess-threshold must be between 0 and 1, not {self.threshold}.")
        job = f"A filter of {self.particles:,} particles"
        self.propagator.target.require_memory(self.bytes_per_set, job, "Use fewer --particles.")
        if self.particles * len(self.propagator.timeline.times) > MAX_PARTICLE_STEPS or self.particles >= 2**31:
            raise InputError(f"{job} passes the limit of {MAX_PARTICLE_STEPS:.0e} particle-steps in one pass.")

    @property
    def bytes_per_set(self) -> int:
        state = len(self.propagator.equations.states) * self.propagator.target.dtype.itemsize
        copies = 2 if self.propagator.target.backend == "fused" else 12
        return self.particles * (copies * state + 80) + 24 * len(self.propagator.timeline.stops)

    def sets_at_once(self, extra_bytes: int = 0) -> int:
        """How many sets to hold together: 256 MB of them on a CPU, and half of a GPU's free memory."""
        target = self.propagator.target
        budget = target.free_memory() // 2 if target.device.type == "cuda" else 2**28
        return max(1, budget // (self.bytes_per_set + extra_bytes))

    def begin(self, row: int) -> int:
        """The first segment that runs for this row."""
        return int(self.propagator.timeline.stops[row - 1]) if row else 0

    def uniforms(
        self, keys: Tensor, rows: Tensor | int, count: int, stream: Stream = Stream.RESAMPLE
    ) -> Tensor:
        key = list(keys.T.unsqueeze(-1))
        word = philox([torch.arange(count, device=keys.device), rows, 0, int(stream)], key)[0]
        return unit_interval(word, torch.float64)

    def update(self, ensemble: Ensemble, row: int, uniforms: Tensor | None = None) -> Update:
        """Normalise the weights, and resample the sets whose effective sample size is low."""
        count, top = self.particles, ensemble.log_weights.amax(1, keepdim=True)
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

    def assimilate(self, ensemble: Ensemble, row: int, uniforms: Tensor | None = None) -> Update:
        self.propagator.advance(ensemble, self.begin(row), int(self.propagator.timeline.stops[row]), row)
        return self.update(ensemble, row, uniforms)

    def run_tensors(self, ensemble: Ensemble, rows: int | None = None) -> Pass:
        """A pass in tensor operations, on any device. Nothing in it waits for the device."""
        rows = len(self.propagator.timeline.stops) if rows is None else rows
        increments, ess = (ensemble.log_weights.new_empty(len(ensemble.keys), rows) for _ in range(2))
        failed = torch.zeros_like(ensemble.keys[:, 0])
        first = torch.full_like(failed, NO_FAILURE)
        shared = self.uniforms(ensemble.keys, torch.arange(rows, device=failed.device), 1)
        for row in range(rows):
            update = self.assimilate(
                ensemble, row, shared[:, row, None] if self.resampling == "systematic" else None
            )
            increments[:, row], ess[:, row] = update.increment, update.ess
            new = update.failures > 0
            failed = failed + new.sum(1)
            first = torch.minimum(first, torch.where(new, update.failures, NO_FAILURE).amin(1))
        return Pass(increments, ess, failed, first)

    def run(self, parameters: Tensor, keys: Tensor) -> Pass:
        """One pass for each row of `parameters`, as many at a time as fit in memory."""
        propagator, size, passes = self.propagator, self.sets_at_once(), []
        for some, their_keys in zip(parameters.split(size), keys.split(size), strict=True):
            on_cpu = isinstance(propagator, FusedPropagator) and not propagator.target.uses_triton
            if on_cpu and self.resampling == "systematic":
                passes.append(Pass(*run_native(propagator, some, their_keys, self.particles, self.threshold)))
            else:
                passes.append(self.run_tensors(propagator.ensemble(some, their_keys, self.particles)))
        return passes[0] if len(passes) == 1 else Pass(*map(torch.cat, zip(*passes, strict=True)))

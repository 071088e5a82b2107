"""The memory of one pass, and what can be read from it afterwards."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.base import NO_FAILURE, Pass
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Ensemble


class Job(NamedTuple):
    """One filter for each set, with systematic resampling."""

    parameters: Tensor
    keys: Tensor
    guide: Tensor
    particles: int
    #: Resample when the effective sample size falls below this share of the particles.
    threshold: float
    #: How many rows of observations to take in.
    rows: int
    #: Whether the ancestors of every row are kept, and not only the latest.
    keeps_ancestors: bool = False


class Work:
    """Its tensors are on the device. Each set resamples from one copy of its states into another."""

    def __init__(self, propagator: FusedPropagator, job: Job, lanes: int) -> None:
        self.job = job
        target = self.target = propagator.target
        self.sets = len(job.parameters)
        self.blocks = math.ceil(job.particles / lanes)
        #: The particles, rounded up to whole blocks.
        self.padded = self.blocks * lanes
        self.parameters = target.tensor(job.parameters)
        self.keys = target.tensor(job.keys, torch.int64)
        self.guide = target.tensor(job.guide)
        self.states = self.empty(2, self.blocks, len(propagator.equations.states), lanes, dtype=target.dtype)
        self.log_weights = self.empty(self.padded)
        #: After each row's particles comes a spare block.
        self.ancestors = self.empty(
            job.rows if job.keeps_ancestors else 1, self.padded + lanes, dtype=torch.int32
        )
        #: For each place among the particles, how many have failed there, and the code of the first.
        self.failures = self.empty(2, self.padded, dtype=torch.int32).zero_()
        #: A set whose weights have all vanished leaves these two as they are from then on.
        self.increments = self.empty(job.rows).fill_(-math.inf)
        self.ess = self.empty(job.rows).zero_()
        #: Which copy each row left the states in.
        self.sides = self.empty(job.rows, dtype=torch.int64).zero_()
        self.arguments: dict[str, Tensor | int] = {
            **propagator.tables,
            "parameters": self.parameters,
            "keys": self.keys,
            "guide": self.guide,
            "guide_size": self.guide.shape[1],
            "lowest_ess": target.tensor([job.threshold * job.particles], torch.float64),
            "states": self.states,
            "log_weights": self.log_weights,
            "weights": self.empty(self.padded),
            "ancestors": self.ancestors,
            "rows_of_ancestors": self.ancestors.shape[1],
            "failures": self.failures,
            "increments": self.increments,
            "ess": self.ess,
            "sides": self.sides,
            "particles": job.particles,
            "padded": self.padded,
            "rows": job.rows,
            "sets": self.sets,
        }

    def empty(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """One of this shape for each set."""
        return torch.empty(self.sets, *shape, dtype=dtype, device=self.target.device)

    def found(self) -> Pass:
        counts, codes = self.failures.unbind(1)
        first = torch.where(codes == 0, NO_FAILURE, codes).amin(1)
        return Pass.on_the_host(self.increments, self.ess, counts.sum(1), first)

    def ancestors_at(self, row: int) -> Tensor:
        """[sets, particles]: the particle that each position took after that row."""
        particles = self.job.particles
        taken = self.ancestors[:, row if self.job.keeps_ancestors else 0, :particles]
        return torch.where(self._was_resampled(row), taken, torch.arange(particles, device=taken.device).int())

    def ensemble(self) -> Ensemble:
        """As `ParticleFilter.update` would have left it after the last row."""
        rows, particles = self.job.rows, self.job.particles
        states = self.states[torch.arange(self.sets, device=self.target.device), self.sides[:, -1]]
        states = states.movedim(2, 0).flatten(2)[..., :particles]
        states = states.gather(2, self.ancestors_at(rows - 1).long().expand_as(states))
        increment = self.increments[:, -1:]
        is_dead = increment == -math.inf
        states = torch.where(is_dead, math.nan, states).contiguous()
        is_even = self._was_resampled(rows - 1) | is_dead
        log_weights = torch.where(is_even, 0.0, self.log_weights[:, :particles] - increment)
        first_numbers = torch.zeros_like(self.keys[:, :1])
        failures = -states[0].isnan().int()
        return Ensemble(self.parameters, self.keys, states, log_weights, failures, self.guide, first_numbers)

    def _was_resampled(self, row: int) -> Tensor:
        ess = self.ess[:, row, None]
        return (ess > 0) & (ess < self.job.threshold * self.job.particles)

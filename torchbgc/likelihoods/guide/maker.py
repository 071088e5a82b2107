"""The Gaussian filter on a system's own back end, as a likelihood's terms or as guides."""

from functools import cached_property

import torch
from torch import Tensor

from torchbgc.likelihoods.guide.eager import EagerSweeps
from torchbgc.likelihoods.guide.fused import FusedSweeps
from torchbgc.likelihoods.guide.sweeps import Store
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.steering import GuideLayout, Steered

#: A guide has broken down if its account of the data is out by this much in log-likelihood. It should be 0.
_MOST_IMBALANCE = 1.0


class Approximation:
    """It keeps its kernels, so the likelihoods of one system share one."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        self.layout = GuideLayout(propagator.equations, propagator.timeline)
        timeline = propagator.timeline
        target = propagator.target
        cells = Store(self.layout, len(timeline.observations)).cells(self.layout.segments, len(timeline.stops))
        #: On a CPU a kernel keeps its store for each thread, and not for each set.
        is_shared = target.backend == "fused" and not target.uses_triton
        self.bytes_for_sweeps = torch.float64.itemsize * (len(timeline.stops) + (0 if is_shared else cells))
        self.bytes_for_a_guide = self.layout.size * target.dtype.itemsize

    @cached_property
    def steered(self) -> Propagator:
        """The propagator that follows a guide."""
        plain = self.propagator
        return type(plain)(Steered(plain.equations, self.layout), plain.timeline, plain.solver, plain.target)

    @cached_property
    def _sweeps(self) -> FusedSweeps | EagerSweeps:
        if isinstance(self.propagator, FusedPropagator):
            return FusedSweeps(self.propagator, self.layout)
        return EagerSweeps(self.propagator, self.layout)

    def increments(self, parameters: Tensor, passes: int) -> Tensor:
        """[sets, rows]: each row's log density, given the rows before it."""
        return self._sweeps(parameters, passes, wants_guide=False).increments.T

    def guides(self, parameters: Tensor, passes: int) -> tuple[Tensor, Tensor]:
        """The guide of each set, and whether it broke down. Then it is a blind one."""
        swept = self._sweeps(parameters, passes, wants_guide=True)
        broken = ~(swept.imbalance.abs() < _MOST_IMBALANCE)
        if broken.any():
            swept.guide[broken] = self.layout.blind(swept.guide)
        return swept.guide, broken

"""The Gaussian filter: a Kalman filter on steps that are linearised over their sigma points.

It is exact for a linear model with Gaussian errors. For others it is a smooth and cheap likeness.
"""

from typing import Self

import torch
from torch import Tensor

from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.guide.maker import USUAL_CARE, Approximation, smooth_box
from torchbgc.modelling.conditions import Conditional, conditional_in_a_box
from torchbgc.systems.base import System
from torchbgc.systems.box.system import BoxSystem

#: The forward sweep's part of the cost of a pass.
_FORWARD_SHARE = 0.6


class GaussianLikelihood(Likelihood):
    system: BoxSystem
    accuracy: Accuracy = "approximate"

    def __init__(self, system: System, approximation: Approximation | None = None) -> None:
        self.system = smooth_box(system, "The Gaussian filter")
        self.approximation = approximation or Approximation(self.system.propagator)

    def __reduce__(self) -> tuple[type[Self], tuple[System]]:
        return type(self), (self.system,)

    @property
    def operations(self) -> float:
        return _FORWARD_SHARE * self.approximation.operations_for_a_pass

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        return Evaluation(impossible_if_nan(self.pointwise(parameters, keys).sum(1)))

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each row of observations."""
        self.system.propagator.check_batch(parameters, keys)
        return self.approximation.increments(parameters)

    def conditional(self) -> Conditional:
        observed = [name for name, series in self.system.timeline.observations.items() if len(series.times)]
        return conditional_in_a_box(self.system.equations, observed)

    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        timeline = self.system.timeline
        broken = (~self.pointwise(parameters, keys)[0].isfinite()).nonzero()
        if not len(broken):
            return ""
        return f"The Gaussian filter broke down at {timeline.describe(timeline.row_times[int(broken[0])])}."

    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        size = self.approximation.guides_at_once
        batches = zip(parameters.split(size), keys.split(size), strict=True)
        return torch.cat([self.smoothed(*batch, draws=1)[0] for batch in batches], 2)

    def smoothed(self, parameters: Tensor, keys: Tensor, draws: int) -> tuple[Tensor, Tensor]:
        """Paths [segments, states, sets * draws] that follow each set's guide, and whether that broke down.

        They are runs of the true model, which are not weighed. For a linear one they are exact.
        """
        steered = self.approximation.steered
        guide, broken = self.approximation.guides(parameters, USUAL_CARE)
        paths = steered.whole_run(steered.ensemble(parameters, keys, draws, guide))
        return paths[:, :-1], broken

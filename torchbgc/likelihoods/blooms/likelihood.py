"""The likelihood of a bloom network of any size, by a filter that sees each week's counts before it draws."""

from typing import Self

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.blooms.fields import Fields
from torchbgc.likelihoods.blooms.filtering import Filtered, filtered_throughout
from torchbgc.likelihoods.blooms.history import Density, History, Landscape
from torchbgc.likelihoods.blooms.innovations import NO_PULL
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.systems.network.system import NetworkSystem

#: Unasked.
_PARTICLES = 2048
#: What one particle costs in one polygon and week, as `cost.py` counts.
OPERATIONS_FOR_A_CELL = 300
#: In a larger network a filter must guess too many blooms at once, so it is of little use.
MOST_FILTERED_POLYGONS = 100
#: Each set's fields and ancestors take megabytes, so they are filtered this many at a time.
_SETS_AT_ONCE = 8


class NetworkFilter(Likelihood):
    system: NetworkSystem
    accuracy: Accuracy = "unbiased"

    def __init__(self, system: NetworkSystem, options: FilterOptions | None = None) -> None:
        self.options = options or FilterOptions()
        if self.options != FilterOptions(self.options.particles):
            raise InputError(
                "The network's filter resamples in one way, so it takes no --resampling or --ess-threshold."
            )
        self.system = system.for_its_kernels()
        self.density = Density(self.system)
        self.particles = self.options.particles or _PARTICLES

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.system, self.options)

    @property
    def operations(self) -> float:
        return OPERATIONS_FOR_A_CELL * self.particles * self.system.network.residency.size

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        return Evaluation(impossible_if_nan(self.increments(parameters, keys).sum(1)))

    def increments(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """[sets, weeks]: each week's log density, given the weeks before it."""
        batches = zip(parameters.split(_SETS_AT_ONCE), keys.split(_SETS_AT_ONCE), strict=True)
        return torch.cat([self.run(*batch).increments for batch in batches])

    def run(self, parameters: Tensor, keys: Tensor) -> Filtered:
        fields = Fields(self.system, parameters)
        nothing = parameters.new_zeros(fields.shape)
        history = History(parameters[:, :0], nothing[..., 0].clone(), nothing, nothing, shared=None)
        landscape = Landscape(self.density, history, NO_PULL, fields)
        return filtered_throughout(landscape, history, self.particles, keys)

"""Draws from a system's prior."""

import numpy as np
from torch import Tensor

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings
from torchbgc.results.groups import parameter_group
from torchbgc.systems.base import RecordedSystem
from torchbgc.workers import Workers

#: This many draws give the prior's width, against which a posterior's is judged, to within 2%.
_PRIOR_DRAWS = 4000


def ensemble_values(space: ParameterSpace, members: int, source: np.random.Generator) -> Tensor:
    """The free parameters of a simulation, as [members, free]. A single member takes the typical values."""
    return space.typical()[None] if members == 1 else space.draw(source, members)


def prior_values(space: ParameterSpace, count: int, seed: int) -> Tensor:
    """The first draws of a run's group `prior`."""
    return space.draw(random_source(seed, "prior"), count)


def prior_findings(system: RecordedSystem, paths: int, seed: int, workers: Workers) -> Findings:
    """Draws of the parameters, and paths from the first of them. An improper prior has no paths."""
    space = system.space
    source = random_source(seed, "prior")
    values = space.draw(source, max(_PRIOR_DRAWS, paths))
    groups = {"prior": parameter_group(space.free, values[None], proper_only=True)}
    if paths and not space.improper:
        groups |= system.prior_path_groups(space.complete(values[:paths]), draw_keys(source, paths), workers)
    return Findings(groups)

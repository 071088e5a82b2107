"""The observations of a box's variables as tensors, and their log densities given the states."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.box.system import BoxSystem


class Measured(NamedTuple):
    """The observations of one variable."""

    name: str
    #: Where their times lie among those of the states.
    at: Tensor
    values: Tensor  # [observations, 1]
    censored: Tensor | None
    above: Tensor | None
    details: list[Tensor]

    def log_densities(self, box: BoxSystem, states: Tensor, parameters: Tensor) -> Tensor:
        """From states [times, states, sets] to [values, sets]."""
        own = states[self.at].double().unbind(1)
        prediction = box.equations.predict(self.name, own, parameters.T.unbind(), self.details)
        return prediction.log_likelihood(self.values, self.censored, self.above)


def measured_in(box: BoxSystem, segments: np.ndarray) -> dict[str, Measured]:
    """Each variable that has any data, for states that are given at the ends of these segments."""
    timeline = box.timeline
    return {
        name: Measured(
            name,
            at=torch.tensor(np.searchsorted(segments, timeline.segments[name])),
            values=torch.tensor(series.values, dtype=torch.float64)[:, None],
            censored=torch.tensor(series.censored)[:, None] if series.censored.any() else None,
            above=None if series.above is None else torch.tensor(series.above)[:, None],
            details=series.details_like(torch.zeros(0, dtype=torch.float64)),
        )
        for name, series in timeline.observations.items()
        if len(series.times)
    }

"""The errors of bottles, on the scale that each variable is standardised on: its logarithm, or itself.

As in eq. 21 and 22, each sampling event has an intercept a and a slope b for each variable. A bottle's error is

    sd (sqrt(1 - rho) own + sqrt(rho (1 - tilt)) a + sqrt(rho tilt) b x),

where x is its depth, standardised over the column, and own, a and b are standard normal. Within an event, the
intercepts of two variables have the correlation `common`, and so have their slopes. Events are independent.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.column import ColumnModel
from torchbgc.systems.column.bottles import Matched

#: A value counts as at least this under a logarithm, so that a tracer that runs out is unlikely and not NaN.
_LEAST_VALUE = 1e-300


class Spreads(NamedTuple):
    """Of the errors, for some sets of parameters."""

    #: For each bottle, as [sets, bottles]: the SD of its own error, and its loadings on a and b.
    own: Tensor
    intercept: Tensor
    slope: Tensor
    #: A root of the correlation between the variables' effects, as [sets, variables, variables].
    root: Tensor

    @property
    def total(self) -> Tensor:
        """The SD of each bottle."""
        return (self.own.square() + self.intercept.square() + self.slope.square()).sqrt()


class BottleErrors:
    """Where the model lacks an error's parameter, the SD is the `Profile`'s and the shares are 0."""

    def __init__(self, model: ColumnModel, bottles: Matched) -> None:
        table = bottles.table
        self.model = model
        numbers, names = table["variable"].factorize()
        self.variables: list[str] = list(names)
        self.event_count = len(bottles.days)
        # The rest have an entry for each bottle.
        self.variable = torch.tensor(numbers)
        self.event = torch.tensor(table["event"].to_numpy())
        self.censored = torch.tensor(table["censored"].to_numpy(bool))
        #: 1 for a value below its limit, and -1 for one above. Times this, an error lies below its limit's.
        self.side = torch.tensor(np.where(table["above"], -1.0, 1.0))
        self.logarithmic = torch.tensor([model.observed[name].logarithmic for name in names])[self.variable]
        #: Each value, or its limit, on the errors' scale.
        self.observed = self.scaled(torch.tensor(bottles.values_or_limits, dtype=torch.float64))
        share_of_the_column = torch.tensor(table["depth"].to_numpy(float)) / model.depth
        self._depth = (share_of_the_column - 0.5) * math.sqrt(12)  # a uniform share has a variance of 1/12

    def scaled(self, values: Tensor) -> Tensor:
        """From values as [..., bottles] to the errors' scale."""
        return torch.where(self.logarithmic, values.double().clamp_min(_LEAST_VALUE).log(), values)

    def unscaled(self, values: Tensor) -> Tensor:
        return torch.where(self.logarithmic, values.exp(), values)

    def added(self, values: Tensor, errors: Tensor) -> Tensor:
        """The values as they would be measured with these errors."""
        return torch.where(self.logarithmic, values * errors.exp(), values + errors)

    def spreads(self, parameters: Tensor) -> Spreads:
        """From [sets, all parameters]."""
        named = dict(zip(self.model.parameters, parameters.T, strict=True))

        def column(name: str, default: float = 0.0) -> Tensor:
            return named.get(name, parameters.new_full([len(parameters)], default))[:, None]

        observed = self.model.observed
        sd = torch.cat([column(f"error_sd_{name}", observed[name].error) for name in self.variables], 1)
        rho = torch.cat([column(f"error_rho_{name}") for name in self.variables], 1)
        tilt = column("error_tilt")
        shared = sd * rho.sqrt()
        return Spreads(
            own=(sd * (1 - rho).sqrt())[:, self.variable],
            intercept=(shared * (1 - tilt).sqrt())[:, self.variable],
            slope=(shared * tilt.sqrt())[:, self.variable] * self._depth,
            root=_root_of_equal_correlations(column("error_common")[..., None], len(self.variables)),
        )

    def draw(self, parameters: Tensor, source: np.random.Generator) -> Tensor:
        """Errors for each set, as [sets, bottles]."""
        spreads = self.spreads(parameters)
        own = torch.from_numpy(source.standard_normal(spreads.own.shape))
        shape = (2, len(parameters), self.event_count, len(self.variables))
        effects = torch.from_numpy(source.standard_normal(shape)) @ spreads.root
        a, b = effects[:, :, self.event, self.variable]
        return spreads.own * own + spreads.intercept * a + spreads.slope * b


def _root_of_equal_correlations(correlation: Tensor, size: int) -> Tensor:
    """The symmetric one, from the matrix's two eigenvalues: along the mean, and across it."""
    along = (1 + (size - 1) * correlation).sqrt()
    across = (1 - correlation).sqrt()
    return across * torch.eye(size, dtype=correlation.dtype) + (along - across) / size

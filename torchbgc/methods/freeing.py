"""Which fixed parameters a least-squares fit should free, from its Jacobian over all of them.

The residuals are taken as linear in every parameter, within its range. Parameters are freed one at a time, the
best first, and all that are free then move together. So one that only does what another does is not named.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.distributions import Uniform

from torchbgc.likelihoods.abilities import SumOfSquares
from torchbgc.methods.descent import UnitBox, linearised
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings

#: A parameter that keeps its sign is offered a range of this factor either way.
_FACTOR = 10.0
#: A line is not to be followed far, so a freed parameter moves by at most this share of that range.
_REACH = 0.35
#: One is named if it takes off this share of the cost that is left, and this many times what a freed
#: parameter takes off by chance, counting a variable's bottles in one event as one.
_LEAST_GAIN, _BEYOND_CHANCE = 0.1, 4
#: More at once would make a descent slow, and the line says little of what comes after them.
_MOST_NAMED = 3


class _Line(NamedTuple):
    """The residuals near the estimate, rotated to few rows. A step is in units of each parameter's range."""

    residuals: np.ndarray
    jacobian: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def least(self, columns: list[int]) -> float:
        """The sum of squares, if these move."""
        from scipy.optimize import lsq_linear

        bounds = (self.lower[columns], self.upper[columns])
        return 2 * float(lsq_linear(self.jacobian[:, columns], -self.residuals, bounds, method="bvls").cost)


def freeing_findings(likelihood: SumOfSquares, estimate: Tensor) -> Findings:
    """`estimate` holds the free parameters."""
    space = likelihood.system.space
    ranges = {
        name: ends for name, p in space.parameters.items() if name not in space.free and (ends := _range(p))
    }
    if not ranges:
        return Findings()
    offered = {
        name: Parameter(Uniform(*ends), value=space.parameters[name].value) for name, ends in ranges.items()
    }
    box = UnitBox(ParameterSpace(space.parameters | offered))
    names = box.space.names
    line = _line(likelihood, box, box.space.free_part(space.complete(estimate)))
    moving = [names.index(name) for name in space.names]
    start = left = line.least(moving)
    if not start > 0:
        return Findings()
    alone = [line.least([*moving, names.index(name)]) / start for name in ranges]

    least_gain = max(_LEAST_GAIN, _BEYOND_CHANCE / (likelihood.events.max() + 1) / len(likelihood.variables))
    named: list[str] = []
    while len(named) < min(_MOST_NAMED, len(ranges)):
        costs = {name: line.least([*moving, names.index(name)]) for name in ranges if name not in named}
        best = min(costs, key=costs.__getitem__)
        if not costs[best] < (1 - least_gain) * left:
            break
        named.append(best)
        moving.append(names.index(best))
        left = costs[best]

    variables = {
        "share_of_cost_left": ("fixed", alone),
        "lower": ("fixed", [low for low, _ in ranges.values()]),
        "upper": ("fixed", [high for _, high in ranges.values()]),
        "advised": ("fixed", np.isin(list(ranges), named).astype("int8")),
    }
    group = xr.Dataset(variables, {"fixed": list(ranges)}).sortby("share_of_cost_left")
    return Findings({"freeing": group}, notes=[_advice({name: ranges[name] for name in named}, left / start)])


def _range(parameter: Parameter) -> tuple[float, float] | None:
    """A factor either way if its limits hold its sign, and otherwise its own size either way, or 1."""
    value = parameter.typical
    if value and (parameter.lower >= 0 or parameter.upper <= 0):
        low, high = sorted((value / _FACTOR, value * _FACTOR))
    else:
        low, high = value - (abs(value) or 1), value + (abs(value) or 1)
    low, high = max(float(f"{low:.3g}"), parameter.lower), min(float(f"{high:.3g}"), parameter.upper)
    return (low, high) if -math.inf < low < high < math.inf else None


def _line(likelihood: SumOfSquares, box: UnitBox, values: Tensor) -> _Line:
    unit = box.unit(values)
    residuals, jacobian = linearised(likelihood, box, unit)
    both = np.column_stack([residuals, np.nan_to_num(jacobian, posinf=0, neginf=0)])
    rotated = torch.linalg.qr(torch.from_numpy(both), mode="r").R.numpy()
    inside = unit.clip(0, 1)
    return _Line(rotated[:, 0], rotated[:, 1:], np.maximum(-inside, -_REACH), np.minimum(1 - inside, _REACH))


def _advice(ranges: dict[str, tuple[float, float]], share_left: float) -> str:
    if not ranges:
        return "By the Jacobian, freeing any one fixed parameter would lower the cost only a little."
    flags = " ".join(f"--prior '{name}=Uniform({low:g},{high:g})'" for name, (low, high) in ranges.items())
    return (
        f"By the Jacobian, freeing {', '.join(ranges)} would lower the cost most, to about {share_left:.0%} of "
        f"what it is. To try that, add: {flags}"
    )

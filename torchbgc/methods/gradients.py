"""What a method that follows gradients must know of its likelihood."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import warn
from torchbgc.likelihoods.abilities import KnowsConditions
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check

#: So many lines, each with so many points. They integrate a smooth posterior's slope far within the
#: bounds below.
_LINES, _POINTS_ON_A_LINE = 16, 16
DRAWS_FOR_LINES = 2 * _LINES
#: A line's rise may differ from its slopes' sum by this much, and by this share of all that they rise and fall.
_MOST_GAP, _SHARE_OF_SLOPES = 1.0, 0.05
#: A jump that fewer lines than this meet lies far out in a tail.
_FEWEST_BROKEN = 3


def warn_of_conditions(likelihood: Likelihood) -> list[Check]:
    """Name the parameters that stand only in conditions. The check fails if some have no gradient at all."""
    if not isinstance(likelihood, KnowsConditions):
        return []
    conditional = likelihood.conditional()
    if conditional.warning:
        warn(conditional.warning)
    names = ", ".join(conditional.flat)
    problem = f"The fit had no gradient to follow for {names}. Smooth the condition, or use `sample`."
    return [Check("gradients", not conditional.flat, problem)]


def slopes_add_up(log_posterior: Callable[[Tensor], Tensor], draws: Tensor) -> Check:
    """Along lines between unconstrained draws.

    They do not if the posterior has steps that no gradient shows.
    """
    first, last = draws[:_LINES], draws[_LINES:DRAWS_FOR_LINES]
    nodes, weights = map(draws.new_tensor, np.polynomial.legendre.leggauss(_POINTS_ON_A_LINE))
    points = (first + (nodes[:, None, None] + 1) / 2 * (last - first)).requires_grad_()
    with torch.enable_grad():
        heights = log_posterior(points)
        (gradients,) = torch.autograd.grad(heights.sum(), points)
    slopes = (gradients * (last - first)).sum(-1) * weights[:, None] / 2
    rise = log_posterior(last) - log_posterior(first)
    adds_up = (rise - slopes.sum(0)).abs() < _MOST_GAP + _SHARE_OF_SLOPES * slopes.abs().sum(0)
    broken = rise.isfinite() & heights.isfinite().all(0) & ~adds_up
    problem = (
        "The log posterior changes between the draws by other amounts than its gradients say, "
        "so the fit could not follow it. A parameter may stand in a condition. Smooth that, or use `sample`."
    )
    return Check("gradients", int(broken.sum()) < _FEWEST_BROKEN, problem)

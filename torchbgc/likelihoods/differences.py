"""Derivatives of a smooth likelihood, by central differences in float64.

A kernel's lanes are sets of parameters, and one set leaves most of them idle. So its neighbours share its
launch, and a gradient costs little more than a value.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import no_keys
from torchbgc.likelihoods.base import Evaluation, Likelihood
from torchbgc.systems.differentiating import differentiably, prior_widths

#: The step for each order, as a share of the parameter's size. Each balances truncation against rounding, and
#: the first gives the Gaussian filter of `npzd` seven digits.
_STEPS = {1: 1e-5, 2: 3e-4}
#: A value near 0 counts as this share of its prior's width, or of 1 if that is less.
_LEAST_SIZE = 0.05


def central_differences(
    function: Callable[[Tensor], Tensor], points: Tensor, above: Tensor, below: Tensor
) -> tuple[Tensor, Tensor]:
    """The values [points, ...] and the slopes [points, ..., directions], from one call of the function.

    `above` and `below` are each point's neighbours, as [points, directions, size]. If the function is not
    finite at one of a pair, the other serves alone.
    """
    directions = above.shape[1]
    stencil = torch.cat([points[:, None], above, below], 1)
    found = function(stencil.flatten(0, 1)).unflatten(0, stencil.shape[:2]).movedim(1, -1)
    middle, high, low = found.split([1, directions, directions], -1)
    shape = (len(points), *[1] * (found.dim() - 2), directions)
    up, down = ((side - points[:, None]).norm(dim=2).view(shape) for side in (above, below))
    rise = torch.where(high.isfinite(), high, middle) - torch.where(low.isfinite(), low, middle)
    run = up * high.isfinite() + down * low.isfinite()
    return middle[..., 0], (rise / run).nan_to_num(0, 0, 0)


class Differenced(Likelihood):
    """A likelihood that has no noise, with first and second derivatives under autograd."""

    differentiable = True

    def __init__(self, smooth: Likelihood) -> None:
        self.smooth = smooth
        self.system = smooth.system
        self.accuracy = smooth.accuracy
        self._least_sizes = _LEAST_SIZE * prior_widths(self.system.space).clamp_max(1)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        is_followed = parameters.requires_grad and torch.is_grad_enabled()
        return Evaluation(differentiably(_Call(self, is_followed), parameters)[:, 0])

    def neighbours(self, parameters: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """Those above and those below. None goes more than halfway to a limit."""
        space = self.system.space
        lower, upper = space.limits
        values = space.free_part(parameters)
        steps = _STEPS[order] * values.abs().maximum(self._least_sizes)
        axes = torch.eye(parameters.shape[1], dtype=parameters.dtype)[space.free_columns]
        up = steps.minimum((upper - values) / 2)
        down = steps.minimum((values - lower) / 2)
        return parameters[:, None] + up[..., None] * axes, parameters[:, None] - down[..., None] * axes


class _Call:
    """The derivatives of one call. If autograd follows it, the slopes are found along with the values."""

    def __init__(self, likelihood: Differenced, is_followed: bool) -> None:
        self.free = likelihood.system.space.free_columns
        self._likelihood = likelihood
        self._is_followed = is_followed
        self._known: tuple[Tensor, Tensor] | None = None

    def derivative(self, parameters: Tensor, order: int) -> Tensor:
        if order > max(_STEPS):
            raise InputError("This likelihood has first and second derivatives, and no third.")
        if order == 0 and self._is_followed:
            neighbours = self._likelihood.neighbours(parameters, 1)
            values, slopes = central_differences(self._values, parameters, *neighbours)
            self._known = parameters.clone(), slopes
            return values
        if order == 1 and self._known and torch.equal(self._known[0], parameters):
            return self._known[1].clone()
        function: Callable[[Tensor], Tensor] = self._values
        for _ in range(order):
            function = partial(self._slopes, function, order)
        return function(parameters)

    def _values(self, parameters: Tensor) -> Tensor:
        return self._likelihood.smooth(parameters, no_keys(parameters)).log_likelihood[:, None]

    def _slopes(self, function: Callable[[Tensor], Tensor], order: int, parameters: Tensor) -> Tensor:
        return central_differences(function, parameters, *self._likelihood.neighbours(parameters, order))[1]

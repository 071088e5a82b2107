"""The incomplete beta function, which gives the tails of counts and of Student's t.

It takes tensors and traced nodes alike, in float64. There is no loop, since lanes cannot loop apart.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

#: The continued fraction's pairs of terms. They give ten digits while one shape is below `_LARGE_SHAPE`.
_PAIRS = 32
#: Beyond this in both shapes, `normal_score` gives seven.
_LARGE_SHAPE = 150
#: Within this share of the variance from the centre, the score's own formula would be 0/0.
_NEAR_THE_CENTRE = 1e-4
#: The two parts of the score's next term. They make it exact to that order at the centre.
_NEXT_TERM, _NEXT_TERM_IF_EVEN = 13 / 1620, 29 / 1620
#: A larger shape changes nothing that data could show, and would cost a difference of log-gammas its digits.
LARGEST_SHAPE = 1e9


def widened(value: Tensor | float, like: Any) -> Tensor:
    """In float64. `like` is a tensor or a node, and shows which of those is wanted."""
    if isinstance(like, Tensor):
        return torch.as_tensor(value, dtype=torch.float64, device=like.device)
    return like.graph.constant(value, "f64").cast("f64")


def narrowed(value: Any, like: Any) -> Tensor:
    """In the precision of `like`."""
    return value.to(like.dtype) if isinstance(like, Tensor) else value.cast(like.dtype)


class Tails(NamedTuple):
    """The logarithms of the probabilities on either side of a point."""

    lower: Tensor
    upper: Tensor


def normal_score(a: Tensor, b: Tensor, gap: Tensor) -> Tensor:
    """The z at which a normal's distribution function is 1 - I_x(a, b), where `gap` is a - (a + b) x.

    This is Barndorff-Nielsen's (1986) r*, with one more term. Its error falls as the square of the shapes.
    """
    share = a / (a + b)
    variance = a * (b / (a + b))
    sd = torch.sqrt(variance)
    skew = (1 - 2 * share) / sd
    u = gap / sd
    is_central = abs(gap) < _NEAR_THE_CENTRE * variance
    away = torch.where(is_central, sd, gap)  # so that no NaN reaches a gradient
    deviance = -2 * (a * torch.log1p(-away / a) + b * torch.log1p(away / b))
    w = torch.where(away < 0, -torch.sqrt(deviance), torch.sqrt(deviance))
    score = torch.where(is_central, u + (u * u - 1) * skew / 3, w + torch.log(away / sd / w) / w)
    return score - skew * (_NEXT_TERM + _NEXT_TERM_IF_EVEN * share * (1 - share)) / variance


def beta_tails(a: Tensor, b: Tensor, x: Tensor, y: Tensor) -> Tails:
    """Those of Beta(a, b) at x. `y` is 1 - x, which the caller can find with all of its digits."""
    is_low = x * (b + 1) < y * (a + 1)
    near = _log_near_tail(*(torch.where(is_low, own, other) for own, other in ((a, b), (b, a), (x, y), (y, x))))
    far = torch.log(-torch.expm1(near))
    score = normal_score(a, b, a * y - b * x)
    is_large = (a > _LARGE_SHAPE) & (b > _LARGE_SHAPE) & (abs(score) < 3)  # further out, the fraction is quick
    return Tails(
        lower=torch.where(is_large, torch.special.log_ndtr(-score), torch.where(is_low, near, far)),
        upper=torch.where(is_large, torch.special.log_ndtr(score), torch.where(is_low, far, near)),
    )


def _log_near_tail(a: Tensor, b: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """log I_x(a, b) for an x below the mean, by the continued fraction of DLMF 8.17.22."""
    fraction = torch.ones_like(x)
    for m in reversed(range(_PAIRS)):
        even = (m + 1) * (b - (m + 1)) * x / ((a + (2 * m + 1)) * (a + (2 * m + 2)))
        odd = (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + (2 * m + 1)))
        fraction = 1 - odd * fraction / (fraction + even)
    log_beta = torch.lgamma(a) + torch.lgamma(b) - torch.lgamma(a + b)
    return a * _log_of_share(x, y) + b * _log_of_share(y, x) - log_beta - torch.log(a * fraction)


def _log_of_share(share: Tensor, rest: Tensor) -> Tensor:
    return torch.where(share < rest, torch.log(share), torch.log1p(-torch.minimum(rest, share)))

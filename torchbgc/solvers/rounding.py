"""Sums in float32 in which many small changes add up, even if each is too small to register.

A change is rounded up or down to a whole number of the state's last place, by a chance that makes it right on
average. This is stochastic rounding. Unlike a compensated sum it carries nothing from step to step, so a path
does not depend on where it was stopped, stored or resampled.
"""

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node

_MANTISSA_BITS = 23
_EXPONENT_MASK = 0x7F800000
#: The golden ratio's fractional part, in the mantissa's bits. Its multiples fill the unit interval most evenly.
_GOLDEN = 5_184_445


def evenly_spread(count: Node | int) -> Tensor | float:
    """A number from 0 up to 1. Those of consecutive counts cover that range evenly."""
    bits = (count * _GOLDEN) & (2**_MANTISSA_BITS - 1)
    return (bits.cast("f32") if isinstance(bits, Node) else bits) / 2**_MANTISSA_BITS


def sum_without_bias(y: Tensor, change: Tensor, chance: Tensor | float) -> Tensor:
    leading = _leading_bit(y)
    shaken = change + leading * ((chance - 0.5) * 2.0**-_MANTISSA_BITS)
    # This has y's last place. Unlike y it is never a power of two, whose lower neighbour is nearer
    # than its upper.
    carrier = leading * 1.5
    return y + ((shaken + carrier) - carrier)


def _leading_bit(y: Tensor) -> Tensor:
    """The largest power of two that is at most |y|."""
    if isinstance(y, Node):
        return (y.bitcast("u32") & _EXPONENT_MASK).bitcast("f32")
    return (y.detach().view(torch.int32) & _EXPONENT_MASK).view(torch.float32)

"""Powers in eager tensors whose derivatives hold at a base or an exponent of 0.

At such a base, torch's own rules give 0 times infinity, so one empty cell or one dark day would make a gradient
NaN. At such an exponent they lose a second derivative.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbgc.modelling.intercepting import Call, Intercepting

#: It stands for an infinite derivative. Unlike infinity, it gives 0 for a base that does not change.
_STEEP = 1e100
#: The derivatives at 0 are kept up to this order.
_ORDERS = 3


def power(base: Tensor, exponent: Tensor | float, of_states: bool) -> Tensor:
    """`base ** exponent`. At 0 it is a polynomial with the same value and derivatives.

    Where a derivative is infinite, a base `of_states` is taken to stay at 0. A steep slope would be
    multiplied up from step to step.
    """
    exponent = exponent if isinstance(exponent, Tensor) else base.new_full((), exponent)
    at_zero = (base == 0) & (exponent >= 0)
    zero = torch.where(at_zero, base, 0.0)
    polynomial = (exponent == 0).to(base.dtype)
    for order in range(1, _ORDERS + 1):
        coefficient = (exponent == order).to(base.dtype)
        if not of_states and base.dtype == torch.float64:
            is_infinite = (exponent < order) & (exponent != exponent.floor())
            coefficient = torch.where(is_infinite, _STEEP, coefficient)
        polynomial = polynomial + coefficient * zero**order
    plain = torch.where(at_zero, 1.0, base) ** exponent
    by_logarithm = (base > 0) & (exponent == 0)
    plain = torch.where(by_logarithm, torch.exp(exponent * torch.where(by_logarithm, base, 1.0).log()), plain)
    return torch.where(at_zero, polynomial, plain)


class SafePowers(Intercepting):
    """Within it, `**`, `pow` and `sqrt` are `power`. It notes whether it may be `needed`."""

    def __init__(self, of_states: bool = False) -> None:
        """Unless all bases are `of_states`, a column's tracers are told from its parameters by their layers."""
        super().__init__()
        self.needed = False
        self._of_states = of_states

    def answer(self, call: Call) -> object:
        operands: Sequence[Any] = (*call.args, 0.5) if call.name == "sqrt" else call.args
        is_power = call.name in ("pow", "sqrt") and len(operands) == 2 and not _is_whole(operands[1])
        self.needed |= is_power
        if not is_power or not isinstance(operands[0], Tensor) or not any(map(_may_be_zero, operands)):
            return call.made()
        base, exponent = operands
        return power(base, exponent, self._of_states or (base.dim() > 1 and base.shape[-1] > 1))


def safe_for(*tensors: Tensor) -> AbstractContextManager[object]:
    """`SafePowers`, if a derivative follows any of these. It triples the cost of a small operation."""
    return SafePowers() if any(map(_is_followed, tensors)) else nullcontext()


def _is_followed(tensor: Tensor) -> bool:
    if tensor.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def _is_whole(exponent: Tensor | float) -> bool:
    """Torch's rules hold for a constant whole exponent."""
    return not isinstance(exponent, Tensor) and float(exponent).is_integer()


def _may_be_zero(value: object) -> bool:
    if not isinstance(value, Tensor):
        return False
    # Under `torch.func`, the values cannot be looked at.
    return torch._C._functorch.is_functorch_wrapped_tensor(value) or bool((value == 0).any())

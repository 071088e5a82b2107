"""Powers in eager tensors whose derivatives hold at a base of 0.

Torch's own rules give 0 times infinity there, so one empty cell or one dark day would make a gradient NaN.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

#: It stands for an infinite derivative. Unlike infinity, it gives 0 for a base that does not change.
_STEEP = 1e100
#: The derivatives at 0 are kept up to this order.
_ORDERS = 3


def power(base: Tensor, exponent: Tensor | float, of_cells: bool) -> Tensor:
    """`base ** exponent`. At 0 it is a polynomial with the same value and derivatives.

    Where a derivative is infinite, a base `of_cells` is taken to stay at 0. A steep slope would be
    multiplied up from step to step.
    """
    exponent = exponent if isinstance(exponent, Tensor) else base.new_full((), exponent)
    at_zero = (base == 0) & (exponent >= 0)
    zero = torch.where(at_zero, base, 0.0)
    polynomial = (exponent == 0).to(base.dtype)
    for order in range(1, _ORDERS + 1):
        coefficient = (exponent == order).to(base.dtype)
        if not of_cells:
            is_infinite = (exponent < order) & (exponent != exponent.floor())
            coefficient = torch.where(is_infinite, _STEEP, coefficient)
        polynomial = polynomial + coefficient * zero**order
    return torch.where(at_zero, polynomial, torch.where(at_zero, 1.0, base) ** exponent)


class SafePowers(TorchFunctionMode):
    """Within it, `**`, `pow` and `sqrt` are `power`. It notes whether it may be `needed`."""

    needed = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        operands: Sequence[Any] = (*args, 0.5) if name == "sqrt" else args
        is_power = name in ("pow", "sqrt") and len(operands) == 2 and not _is_whole(operands[1])
        self.needed |= is_power
        if is_power and _may_be_zero(operands[0]):
            base, exponent = operands
            # Parameters are [sets] or [sets, 1, 1], and a column has at least two layers.
            return power(base, exponent, of_cells=base.dim() > 1 and base.shape[-1] > 1)
        return func(*args, **(kwargs or {}))


def _is_whole(exponent: Tensor | float) -> bool:
    """Torch's rules hold for a constant whole exponent."""
    return not isinstance(exponent, Tensor) and float(exponent).is_integer()


def _may_be_zero(base: object) -> bool:
    """No derivative is taken in float32."""
    if not isinstance(base, Tensor) or base.dtype != torch.float64:
        return False
    # Under `torch.func`, the values cannot be looked at.
    return torch._C._functorch.is_functorch_wrapped_tensor(base) or bool((base == 0).any())

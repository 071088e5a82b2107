"""Forward differentiation of a function of rows, whether they hold traced nodes or tensors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbgc.kernels.derivatives import push_forward
from torchbgc.kernels.graph import Node
from torchbgc.modelling.switches import name_of

Rows = Sequence[Sequence[Tensor | float]]


def with_tangents(
    function: Callable[..., Sequence[Tensor]], rows: Rows, changes: Rows
) -> tuple[list[Tensor], list[Tensor]]:
    """The outputs of `function(*rows)`, and their changes under these changes of the rows. Calls may nest."""

    def of_flat(inputs: Iterable[Tensor]) -> Sequence[Tensor]:
        remaining = iter(inputs)
        return function(*(list(islice(remaining, len(row))) for row in rows))

    values, tangents = list(chain(*rows)), list(chain(*changes))
    nodes = [value for value in values if isinstance(value, Node)]
    if not nodes:
        return _on_tensors(of_flat, values, tangents)
    graph = nodes[0].graph
    inputs = [graph.copy(value) for value in values]
    outputs = [graph.constant(value) for value in of_flat(inputs)]
    return list(outputs), list(push_forward(inputs, outputs, tangents))


def _on_tensors(
    function: Callable[[Sequence[Tensor]], Sequence[Tensor]],
    values: Sequence[Tensor | float],
    tangents: Sequence[Tensor | float],
) -> tuple[list[Tensor], list[Tensor]]:
    """By two backward passes, since torch's own forward mode cannot be used within a caller's."""
    members = [value for value in (*values, *tangents) if isinstance(value, Tensor)]
    shape = torch.broadcast_shapes(*(value.shape for value in members))
    nested = torch.is_grad_enabled() and any(value.requires_grad for value in members)

    def spread(value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor) or not value.is_floating_point():
            value = (
                torch.as_tensor(value).to(members[0])
                if isinstance(value, Tensor)
                else members[0].new_tensor(value)
            )
        return value.expand(shape)

    def on_all_members(*inputs: Tensor) -> tuple[Tensor, ...]:
        with _PowersOfZero():
            return tuple(spread(output) for output in function(inputs))

    inputs = tuple(spread(value) for value in values)
    changes = tuple(spread(tangent).to(value.dtype) for tangent, value in zip(tangents, inputs, strict=True))
    outputs, slopes = torch.autograd.functional.jvp(on_all_members, inputs, changes, create_graph=nested)
    return list(outputs), list(slopes)


class _PowersOfZero(TorchFunctionMode):
    """Gives a power of 0 its limits for derivatives, where torch would multiply 0 by infinity."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        name = name_of(func)
        if name not in ("pow", "sqrt") or kwargs or not isinstance(args[0], Tensor):
            return func(*args, **(kwargs or {}))
        base = args[0]
        exponent = torch.as_tensor(args[1] if name == "pow" else 0.5, dtype=base.dtype, device=base.device)
        at_zero = torch.where(exponent == 2, base * base, func(base.detach(), *_detached(args[1:])))
        at_zero = torch.where(exponent == 1, base, at_zero)
        plain = func(torch.where(base == 0, 1.0, base), *args[1:])
        if exponent.requires_grad:  # torch's own second derivative is wrong at an exponent of 0
            plain = torch.where(base > 0, torch.exp(exponent * torch.where(base > 0, base, 1.0).log()), plain)
        return torch.where(base == 0, at_zero, plain)


def _detached(values: Sequence[object]) -> list[object]:
    return [value.detach() if isinstance(value, Tensor) else value for value in values]

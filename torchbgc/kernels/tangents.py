"""Forward differentiation of a function of rows, whether they hold traced nodes or tensors."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice

import torch
from torch import Tensor

from torchbgc.kernels.derivatives import push_forward
from torchbgc.kernels.graph import Node
from torchbgc.kernels.powers import SafePowers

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


def jacobian(
    function: Callable[[Sequence[Tensor]], Sequence[Tensor]], at: Sequence[Tensor]
) -> dict[tuple[int, int], Tensor]:
    """By output and input. Of traced nodes it leaves out the entries that are always 0."""
    if not isinstance(at[0], Node):
        directions = torch.eye(len(at)).to(at[0]).view(len(at), len(at), *[1] * at[0].dim())
        slopes = _on_tensors(function, at, list(directions))[1]
        return {(row, column): one for row, some in enumerate(slopes) for column, one in enumerate(some)}
    graph = at[0].graph
    inputs = [graph.copy(value) for value in at]
    outputs = function(inputs)
    entries: dict[tuple[int, int], Tensor] = {}
    for column, one in enumerate(inputs):
        for row, slope in enumerate(push_forward([one], outputs, [graph.constant(1.0, one.dtype)])):
            if not slope.equals(0):
                entries[row, column] = slope.cast(one.dtype)
    return entries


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
        with SafePowers(of_states=True):
            return tuple(spread(output) for output in function(inputs))

    inputs = tuple(spread(value) for value in values)
    changes = tuple(spread(tangent).to(value.dtype) for tangent, value in zip(tangents, inputs, strict=True))
    outputs, slopes = torch.autograd.functional.jvp(on_all_members, inputs, changes, create_graph=nested)
    return list(outputs), list(slopes)

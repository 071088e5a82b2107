"""Call one function several times in turn, with a single copy of it in a kernel."""

from collections.abc import Callable, Sequence
from typing import cast

from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program, Variable
from torchbgc.modelling.values import Row

#: From the results of the calls so far, the arguments of the next.
Next = Callable[[Sequence[Row]], Row]


def in_turn(count: int, arguments_after: Next, function: Callable[[Row], Row], as_a_loop: bool) -> list[Row]:
    """The results of each call. A loop costs some moves, and pays only where the function is long."""
    first = arguments_after([])
    if as_a_loop and isinstance(first[0], Node):
        return _looped(cast(Program, first[0].graph), count, first, arguments_after, function)
    results = [function(first)]
    while len(results) < count:
        results.append(function(arguments_after(results)))
    return results


def _looped(
    k: Program, count: int, first: Row, arguments_after: Next, function: Callable[[Row], Row]
) -> list[Row]:
    arguments = [k.variable(value, in_memory=True) for value in first]
    outside = k.scope

    def read(kept: Sequence[Sequence[Variable | Node]]) -> list[Row]:
        return [[cast(Tensor, one.get() if isinstance(one, Variable) else one) for one in row] for row in kept]

    with k.range(0, count) as turn:
        results = [k.constant(result) for result in function([argument.get() for argument in arguments])]
        with k.back_in(outside):  # a result that is the same in every turn is there already
            kept = [
                [
                    k.variable(0, one.dtype, in_memory=one.dtype != "bool")
                    if one.scope.depth > outside.depth
                    else one
                    for one in results
                ]
                for _ in range(count)
            ]
        for done, row in enumerate(kept, 1):
            with k.when(turn == done - 1):
                for variable, result in zip(row, results, strict=True):
                    if isinstance(variable, Variable):
                        variable.set(result)
                if done < count:
                    for argument, value in zip(arguments, arguments_after(read(kept[:done])), strict=True):
                        argument.set(value)
    return read(kept)

"""Hand each cell's departure on along the links, week after week.

It is linear, and a kernel gives its gradient.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbgc.kernels.cpu import CpuKernel
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.blooms.wiring import Own, Tables, Wiring, on_the_cpu


def _write(k: Program, number: Node, is_backwards: bool) -> None:
    """A task is a set. `total` holds each cell's own part at first, and `of_total` each cell's own slope."""
    wiring = Wiring(k)
    rows, links = wiring.weeks - 1, k.integer("links")
    total, of_total = (Own(k, name, number * rows * wiring.polygons) for name in ("total", "of_total"))
    share, of_share = (Own(k, name, number * (rows - 1) * links) for name in ("handed", "of_handed"))
    with k.range(1, rows) as turn, k.range(0, wiring.polygons) as polygon:
        row = rows - turn if is_backwards else turn
        cell = row * wiring.polygons + polygon
        with wiring.links_of(polygon) as link:
            source = (row - 1) * wiring.polygons + k.buffer("source", "i64")[link]
            place = (row - 1) * links + k.buffer("link_number", "i64")[link]
            if is_backwards:
                of_share[place] = of_total[cell] * total[source]
                of_total[source] = of_total[source] + share[place] * of_total[cell]
            else:
                total[cell] = total[cell] + share[place] * total[source]


@cache
def _kernel(is_backwards: bool) -> CpuKernel:
    def write(k: Program) -> None:
        with k.tasks() as number:
            _write(k, number, is_backwards)

    return on_the_cpu(write)


class _HandingOn(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tables: Tables, threads: int, own: Tensor, shares: Tensor) -> Tensor:
        total = own.clone(memory_format=torch.contiguous_format)
        slopes = {"of_total": total.new_empty(0), "of_handed": total.new_empty(0)}
        context.threads = threads
        context.arguments = {**tables, "total": total.detach(), "handed": shares.contiguous()}
        _kernel(False)(len(own), threads, {**context.arguments, **slopes})
        return total

    @staticmethod
    def backward(context: Any, of_total: Tensor) -> tuple[Tensor | None, ...]:
        of_own = of_total.clone(memory_format=torch.contiguous_format)
        of_shares = torch.empty_like(context.arguments["handed"])
        _kernel(True)(
            len(of_own), context.threads, {**context.arguments, "of_total": of_own, "of_handed": of_shares}
        )
        return None, None, of_own, of_shares


def handed_on(tables: Tables, threads: int, own: Tensor, shares: Tensor) -> Tensor:
    """`own` is [sets, weeks - 1, polygons]. `shares` has a number for each set, later week and link."""
    return _HandingOn.apply(tables, threads, own, shares)

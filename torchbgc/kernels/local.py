"""A function of each cell alone, as a fused kernel with both modes of autograd."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbgc.kernels.derivatives import pull_back, push_forward
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel, Target

#: Blocks in one task on a CPU, and the cells below which one thread is faster than two.
_BLOCKS, _WORTH_THREADS = 16, 12_000


class Local:
    """Applies `function(fields, forcing, parameters) -> outputs`, all lists, to every cell.

    Fields are tensors [rows, sets, cells], forcing is [rows, cells], and parameters are [sets, count].
    Outputs are [rows, sets, cells]. Derivatives are with respect to the fields and the parameters.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        rows: Sequence[int],
        sizes: tuple[int, int, int],
        target: Target,
    ) -> None:
        self.function, self.rows, self.target = function, rows, target
        self.forcing_rows, self.parameter_count, self.outputs = sizes
        self.kernel = cache(self._compile)

    def __call__(self, forcing: Tensor, parameters: Tensor, *fields: Tensor) -> Tensor:
        if self.target.backend == "fused":
            return _Fused.apply(self, forcing, parameters, *fields)
        outputs = self.function(
            [row for field in fields for row in field], list(forcing), list(parameters.T[..., None])
        )
        return torch.stack(
            [
                torch.as_tensor(row, dtype=forcing.dtype, device=forcing.device).expand_as(fields[0][0])
                for row in outputs
            ]
        )

    def _compile(self, mode: str) -> Kernel:
        return self.target.compile(lambda k: self.write(k, mode))

    def write(self, k: Program, mode: str) -> None:
        cells, sets, chunks, span = (k.integer(name) for name in ("cells", "sets", "chunks", "span"))
        with k.tasks() as task:
            set_, first, count = task // chunks, task % chunks * span, self.parameter_count
            p, dp = ([k.buffer(name)[set_ * count + n] for n in range(count)] for name in ("p", "dp"))
            sums = [k.variable(0.0) for _ in p] if mode == "reverse" else []
            with k.range(first, torch.where(first + span < cells, first + span, cells), k.lanes) as start:
                present = cells - start

                def place(row: int) -> Any:
                    return (row * sets + set_) * cells + start

                def read(prefix: str) -> list[Any]:
                    return [
                        k.buffer(f"{prefix}{n}").read(place(row), present)
                        for n, rows in enumerate(self.rows)
                        for row in range(rows)
                    ]

                x, f = (
                    read("x"),
                    [
                        k.buffer("forcing").read(row * cells + start, present)
                        for row in range(self.forcing_rows)
                    ],
                )
                y = [k.constant(value) for value in self.function(x, f, p)]
                if mode == "reverse":
                    given = [k.buffer("y").read(place(row), present) for row in range(self.outputs)]
                    back = iter(pull_back(x + p, y, given))
                    for n, rows in enumerate(self.rows):
                        for row in range(rows):
                            k.buffer(f"dx{n}").write(place(row), present, next(back))
                    for total in sums:
                        total.set(total.get() + torch.where(k.lane < present, next(back), 0.0))
                else:
                    for row, value in enumerate(
                        push_forward(x + p, y, read("dx") + dp) if mode == "tangent" else y
                    ):
                        k.buffer("y").write(place(row), present, value)
            for n, total in enumerate(sums):
                k.buffer("dp").write((task * count + n) * k.lanes, k.lanes, total.get())

    def launch(
        self,
        mode: str,
        inputs: Sequence[Tensor],
        y: Tensor,
        dx: Sequence[Tensor] = (),
        dp: Tensor | None = None,
    ) -> Tensor:
        """Returns `dp`, which the reverse mode fills with one partial sum for each task and lane."""
        kernel, (forcing, p, *fields), (_, sets, cells) = self.kernel(mode), inputs, y.shape
        span = kernel.lanes * (1 if self.target.uses_triton else _BLOCKS)
        chunks = -(-cells // span)
        if dp is None:
            dp = p.new_empty(sets, chunks, self.parameter_count, kernel.lanes) if mode == "reverse" else p
        tensors = {"forcing": forcing, "p": p, "dp": dp, "y": y}
        tensors |= {f"x{n}": field for n, field in enumerate(fields)} | {
            f"dx{n}": field for n, field in enumerate(dx)
        }
        arguments: dict[str, Any] = {name: tensor.contiguous() for name, tensor in tensors.items()}
        arguments |= {"cells": cells, "sets": sets, "chunks": chunks, "span": span}
        kernel(sets * chunks, self.target.threads if sets * cells >= _WORTH_THREADS else 1, arguments)
        return dp


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Local, *inputs: Tensor) -> Tensor:
        ctx.local = local
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)
        y = inputs[2].new_empty(local.outputs, *inputs[2].shape[1:])
        local.launch("value", inputs, y)
        return y

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        inputs = ctx.saved_tensors
        y = inputs[2].new_empty(ctx.local.outputs, *inputs[2].shape[1:])
        ctx.local.launch("tangent", inputs, y, tangents[3:], tangents[2])
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        inputs = ctx.saved_tensors
        dx = [field.new_empty(field.shape) for field in inputs[2:]]
        return None, None, ctx.local.launch("reverse", inputs, gradient, dx).sum((1, 3)), *dx

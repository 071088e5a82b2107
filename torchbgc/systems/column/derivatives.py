"""Put a computation under autograd and `torch.func`, to any order and in any nesting.

Each derivative of a job is again a call of the one `autograd.Function` here, whose rules do nothing else. So
no transform is lost on the way, and the job itself sees only plain tensors, on which it may launch kernels
and branch. Nothing but its arguments is kept for a backward pass.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

Tensors = tuple[Tensor, ...]
Function = Callable[..., Tensors]


class Derivative(NamedTuple):
    """Of a function of some `inputs`. It takes those, and then their tangents or the outputs' adjoints."""

    mode: Literal["forward", "reverse"]
    inputs: int


#: The derivatives that have been taken, innermost first.
Taken = tuple[Derivative, ...]
#: It gives a function's derivative at some tensors. All have independent sets along their first axis.
Job = Callable[[Taken, Tensors], Tensors]


def differentiable(job: Job, *tensors: Tensor) -> Tensors:
    return _Call.apply(_Request(job, ()), *tensors)


def by_autograd(function: Function, taken: Taken, tensors: Tensors) -> Tensors:
    """The job of a function that is written in tensors."""
    if not taken:
        return function(*tensors)
    if [derivative.mode for derivative in taken] == ["forward"]:
        return _tangents(function, tensors[: taken[0].inputs], tensors[taken[0].inputs :])
    for derivative in taken[:-1]:
        function = partial(_derived, function, derivative, True)
    with torch.enable_grad():
        return _derived(function, taken[-1], False, *tensors)


def _tangents(function: Function, inputs: Tensors, changes: Tensors) -> Tensors:
    """Only a rule of forward mode asks for this. So a dual level is open, and torch has paused it."""
    with forward_ad._set_fwd_grad_enabled(True):
        duals = [
            forward_ad.make_dual(x.detach().clone(), change.detach().clone())
            for x, change in zip(inputs, changes, strict=True)
        ]
        unpacked = [forward_ad.unpack_dual(output) for output in function(*duals)]
    return tuple(torch.zeros_like(value) if tangent is None else tangent for value, tangent in unpacked)


def _derived(function: Function, derivative: Derivative, nested: bool, *tensors: Tensor) -> Tensors:
    """Dual levels do not nest, so a tangent is found as the transpose of the reverse pass."""
    inputs = [
        x if nested and x.requires_grad else x.detach().requires_grad_() for x in tensors[: derivative.inputs]
    ]
    given = tensors[derivative.inputs :]
    outputs = function(*inputs)
    if derivative.mode == "reverse":
        return _pulled_back(outputs, inputs, given, nested)
    adjoints = [torch.zeros_like(output, requires_grad=True) for output in outputs]
    return _pulled_back(_pulled_back(outputs, inputs, adjoints, True), adjoints, given, nested)


def _pulled_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], adjoints: Sequence[Tensor], nested: bool
) -> Tensors:
    live = [n for n, output in enumerate(outputs) if output.requires_grad]
    if not live:
        return tuple(torch.zeros_like(x) for x in inputs)
    return torch.autograd.grad(
        [outputs[n] for n in live],
        inputs,
        [adjoints[n] for n in live],
        create_graph=nested,
        materialize_grads=True,
    )


class _Request:
    """Not a tuple, which `torch.func` would take apart."""

    def __init__(self, job: Job, taken: Taken) -> None:
        self.job = job
        self.taken = taken

    def then(self, derivative: Derivative) -> "_Request":
        return _Request(self.job, (*self.taken, derivative))


class _Saved(Protocol):
    """What autograd keeps between the passes."""

    request: _Request
    saved_tensors: Tensors

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Batch(Protocol):
    batch_size: int


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(request: _Request, *tensors: Tensor) -> Tensors:
        # Autograd takes neither an argument nor a view as a result, and a tangent must be laid out
        # as its value is.
        outputs = request.job(request.taken, tensors)
        return tuple(output.clone(memory_format=torch.contiguous_format) for output in outputs)

    @staticmethod
    def setup_context(ctx: _Saved, inputs: tuple[_Request, *Tensors], output: Tensors) -> None:
        ctx.request = inputs[0]
        ctx.save_for_forward(*inputs[1:])
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensors:
        inputs = ctx.saved_tensors
        return _call_from_rule(ctx.request.then(Derivative("forward", len(inputs))), *inputs, *changes[1:])

    @staticmethod
    def backward(ctx: _Saved, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        return None, *_call_from_rule(ctx.request.then(Derivative("reverse", len(inputs))), *inputs, *adjoints)

    @staticmethod
    def vmap(
        info: _Batch, in_dims: Sequence[int | None], request: _Request, *tensors: Tensor
    ) -> tuple[Tensors, int]:
        return _call_batch(request, info.batch_size, in_dims[1:], tensors), 0


def _call_batch(request: _Request, size: int, axes: Sequence[int | None], tensors: Sequence[Tensor]) -> Tensors:
    """The batch becomes more sets. It lies along these axes, and along the first of the results."""
    batched = [
        x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)
        for x, axis in zip(tensors, axes, strict=True)
    ]
    outputs = _Call.apply(request, *(x.flatten(0, 1) for x in batched))
    return tuple(output.unflatten(0, (size, -1)) for output in outputs)


def _call_from_rule(request: _Request, *tensors: Tensor) -> Tensors:
    """`vectorize=True` in `torch.autograd.functional` hides a batch in the tensors, past the `vmap` rule."""
    axes = [0 if torch._C._functorch.is_legacy_batchedtensor(x) else None for x in tensors]
    if 0 not in axes:
        return _Call.apply(request, *tensors)
    plain = [
        x if axis is None else torch._remove_batch_dim(x, 1, 0, 0)
        for x, axis in zip(tensors, axes, strict=True)
    ]
    outputs = _call_batch(request, len(plain[axes.index(0)]), axes, plain)
    return tuple(torch._add_batch_dim(output, 0, 1) for output in outputs)

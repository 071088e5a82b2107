"""Carry out any torch function on `Vector`s, as it would act on one member's tensors."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbgc.errors import ModelError
from torchbgc.modelling.intercepting import Call
from torchbgc.modelling.vectors.combining import COMBINING
from torchbgc.modelling.vectors.elementwise import each_element, is_pointwise
from torchbgc.modelling.vectors.vector import Element, Vector, as_vector, is_constant, unwatched

#: These ask only of the shape or the type.
_DESCRIBING = {
    *("shape", "size", "ndim", "dim", "numel", "len", "dtype", "layout", "is_floating_point", "is_complex"),
    *("requires_grad", "grad_fn", "is_leaf", "is_nested", "is_sparse", "is_cuda", "is_contiguous"),
}
#: These only move elements about: those of their first argument, or of each tensor in it.
_MOVING = {
    *("getitem", "select", "narrow", "index_select", "gather", "take", "unbind", "split", "chunk", "pad"),
    *("reshape", "view", "flatten", "ravel", "unflatten", "squeeze", "unsqueeze", "reshape_as", "view_as"),
    *("expand", "expand_as", "broadcast_to", "repeat", "repeat_interleave", "tile", "atleast_1d"),
    *("T", "mT", "t", "transpose", "permute", "movedim", "swapaxes", "flip", "roll"),
    *("stack", "cat", "concat", "concatenate", "hstack", "vstack", "column_stack"),
    *("diag", "diagonal", "diag_embed", "tril", "triu", "clone", "contiguous"),
}
#: These make constants, in the shape of their first argument or in one that is given.
_MAKING = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "new_tensor"}
_ONE_NUMBER = {"bool", "float", "int", "index", "item", "tolist", "numpy", "array"}
_AUGMENTED = {"iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior"}


def perform(call: Call) -> object:
    written = getattr(call.function, "__name__", "")
    if written == "__get__":
        written = call.function.__self__.__name__  # type: ignore[attr-defined]
    name = written.strip("_").removeprefix("special_")
    if name in _ONE_NUMBER and written != "float":
        raise ModelError(
            "Python's `if`, `min`, `max`, `math` and NumPy need one number, but a value holds every member "
            "at once. Use torch.where, torch.minimum, torch.maximum, torch.stack and so on."
        )
    if name == "setitem":
        _assign(*call.args)
        return None
    if name in _AUGMENTED or written.endswith("_") and not written.endswith("__"):
        return _in_place(call, name[1:] if name in _AUGMENTED else name)
    return _result(call, name)


def _result(call: Call, name: str) -> object:
    first = call.args[0] if call.args else None
    if name in _DESCRIBING:
        with unwatched():
            return call.made()
    if name == "device":
        return torch.device("cpu")
    if name in ("repr", "format"):
        return f"a tensor of shape {list(as_vector(first).sizes)} for each member"
    if name in ("to", "type_as", "cpu") and not _asks_for_whole_numbers(call):
        return first.double() if isinstance(first, Vector) else as_vector(first)  # the run sets the precision
    if name == "dropout":
        if call.kwargs.get("training", True):
            raise ModelError("Dropout draws random numbers of its own. Call the module's .eval() first.")
        return first
    if name == "getitem" and any(map(_is_a_mask, _vectors_in(call.args[1:]))):
        raise ModelError(
            "A condition would pick a different count of elements in each member. Use torch.where."
        )
    if name in _MAKING:
        with unwatched():
            return as_vector(_called(call, lambda vector: torch.zeros(vector.sizes, dtype=torch.float64)))
    if name in _MOVING and (name.endswith("_as") or not _vectors_in([call.args[1:], call.kwargs])):
        return _moved(call)
    if name in COMBINING:
        options = {
            {"axis": "dim", "keepdims": "keepdim"}.get(key, key): one for key, one in call.kwargs.items()
        }
        with suppress(TypeError):
            return COMBINING[name](*call.args, **options)
    is_of_one_axis = name in ("max", "min") and len(_vectors_in(call.args, Tensor)) < 2
    if is_pointwise(name) and not is_of_one_axis:
        return each_element(call, name)
    return _for_each_member(call, name)


def _is_a_mask(index: Vector) -> bool:
    return any(isinstance(one, Tensor) and one.dtype == torch.bool for one in index.elements)


def _asks_for_whole_numbers(call: Call) -> bool:
    given = [*call.args, *call.kwargs.values()]
    return any(isinstance(one, torch.dtype) and not one.is_floating_point for one in given)


def _vectors_in(arguments: object, kind: type = Vector) -> list[Any]:
    return [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, kind)]


def _called(call: Call, stand_in: Callable[[Any], object], kind: type = Vector) -> Any:
    args, kwargs = tree_map_only(kind, stand_in, (list(call.args), dict(call.kwargs)))
    return call.function(*args, **kwargs)


class _Numbering:
    """Tensors of serial numbers stand in for the elements, so that torch itself can move them. 0 is a zero."""

    def __init__(self) -> None:
        self._elements: list[Element] = [0.0]

    def of(self, value: object) -> Tensor:
        vector = as_vector(value)
        first = len(self._elements)
        self._elements += vector.elements
        return torch.from_numpy(np.array(vector.places() + first, dtype=float))

    def back(self, numbers: Tensor) -> Vector:
        return Vector.of([self._elements[int(number)] for number in numbers.flatten().tolist()], numbers.shape)


def _moved(call: Call) -> object:
    numbering = _Numbering()
    with unwatched():
        first = tree_map_only(Tensor, numbering.of, call.args[0])
        kwargs = dict(call.kwargs)
        if kwargs.get("value"):  # what `pad` fills in
            kwargs["value"] = float(numbering.of(kwargs["value"]))
        numbers = _called(Call(call.function, [first, *call.args[1:]], kwargs), numbering.of)
        results = tree_map_only(Tensor, numbering.back, numbers)
        for result, own in zip(tree_leaves(results), tree_leaves(numbers), strict=True):
            if isinstance(call.args[0], Vector) and own._base is first:
                result.view_of = call.args[0], (own.flatten() - 1).long().tolist()
        return results


def _require_own(target: object) -> None:
    if getattr(target, "is_input", False):
        raise ModelError("This changes a value of `v` in place. Write x = x + y, not x += y.")


def _write_through(changed: Vector) -> None:
    """A change to a view, as in `x[0][1] = y`, is one to the tensor that it shows."""
    if changed.view_of is not None:
        whole, places = changed.view_of
        _require_own(whole)
        for place, element in zip(places, changed.elements, strict=True):
            whole.elements[place] = element
        _write_through(whole)


def _assign(target: Tensor, index: Any, value: object) -> None:
    _require_own(target)
    if not isinstance(target, Vector):
        raise ModelError("A constant tensor cannot take a value of `v`. Start from torch.zeros_like(v.name).")
    if _vectors_in(index):
        raise ModelError("The places to assign to must be constants. Use torch.where.")
    numbering = _Numbering()
    with unwatched():
        numbers = numbering.of(target)
        numbers[index] = numbering.of(value)
        target.elements = numbering.back(numbers).elements
    _write_through(target)


def _in_place(call: Call, name: str) -> object:
    target = call.args[0]
    _require_own(target)
    operation = getattr(Tensor, name, None) or getattr(Tensor, f"__{name}__")
    result = operation(*call.args, **call.kwargs)
    if not isinstance(target, Vector):
        return result  # which `+=` then binds to the name
    target.elements = as_vector(result).spread_to(target.sizes).elements
    _write_through(target)
    return target


def _for_each_member(call: Call, name: str) -> object:
    """Any other function is mapped over the members. No kernel can run that."""
    vectors = _vectors_in([call.args, call.kwargs])
    live = [element for vector in vectors for element in vector.elements if not is_constant(element)]
    if not live:
        with unwatched():
            found = _called(call, lambda one: torch.tensor(one.elements, dtype=torch.float64).view(one.sizes))
        return tree_map_only(Tensor, as_vector, found)

    def mapped(*_: Tensor) -> Any:
        with unwatched():
            return _mapped(call, vectors, live)

    mapped.__name__ = name
    # Whatever watches the equations sees one call, from all of the elements to all of the results.
    elements, shapes = handle_torch_function(mapped, live, *live) if has_torch_function(live) else mapped()
    remaining = iter(elements)
    return tree_map_only(
        np.ndarray, lambda one: Vector.of([next(remaining) for _ in one.flat], one.shape), shapes
    )


@cache
def _import_for_vmap() -> None:
    """In torch 2.6, the first call of `vmap` imports the compiler. That import fails while `unwatched`.

    Each thread is watched or not on its own, so a new one can make that call.
    """
    with ThreadPoolExecutor(1) as thread:
        thread.submit(torch.vmap, torch.neg).result()


def _mapped(call: Call, vectors: Sequence[Vector], live: Sequence[Tensor]) -> tuple[list[Tensor], object]:
    """The elements of all results, and an empty array in the place and the shape of each."""
    members = torch.broadcast_shapes(*(element.shape for element in live))
    like = max(live, key=lambda element: (element.is_floating_point(), element.dim(), element.element_size()))

    def stacked(vector: Vector) -> Tensor:
        each = [like.new_tensor(one) if is_constant(one) else one for one in vector.elements]
        return torch.stack([one.expand(members).flatten() for one in each], 1).view(-1, *vector.sizes)

    def for_one(*tensors: Tensor) -> Any:
        own = dict(zip(map(id, vectors), tensors, strict=True))

        def stand_in(tensor: Tensor) -> Tensor:
            found = own.get(id(tensor), tensor)
            return found.to(like) if found.is_floating_point() else found

        return _called(call, stand_in, Tensor)

    _import_for_vmap()
    results = torch.vmap(for_one)(*map(stacked, vectors))
    elements = [
        column.reshape(members)
        for one in tree_leaves(results)
        for column in one.reshape(len(one), -1).unbind(1)
    ]
    return elements, tree_map_only(Tensor, lambda one: np.empty(one.shape[1:]), results)


Vector.perform = staticmethod(perform)

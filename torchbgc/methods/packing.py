"""A method's typed state as the named arrays of a checkpoint, and back. The annotations guide both ways.

A field `a` of a field `b` is the entry `state.b.a`. None has no entry. A sequence stores its length under
`name#`. Its items are stacked if they are alike, and are otherwise `name.0`, `name.1` and so on.
"""

import types
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.results.checkpoint import Entries

Record = TypeVar("Record")
#: A type annotation.
Hint = object
_SCALARS = (bool, int, float, str)
_ROOT = "state"


def require_storable(hint: Hint, name: str = _ROOT) -> None:
    """Find out before the work, and not at the first checkpoint, that a state cannot be stored."""
    hint = _without_none(hint)
    fields = _fields(hint)
    if fields is not None:
        for field, inner in fields.items():
            require_storable(inner, f"{name}.{field}")
    elif name != _ROOT and _item(hint) is not None:
        require_storable(_item(hint), name)
    elif name == _ROOT or hint not in (Tensor, np.ndarray, *_SCALARS):
        raise InputError(
            f"A method's {name} cannot be stored as {hint}. A state is a NamedTuple, "
            "whose fields are annotated "
            "as Tensor, np.ndarray, int, float, bool, str, list[X], tuple[X, ...], X | None or NamedTuples."
        )


def pack(state: Record, kind: type[Record]) -> Entries:
    return _pack(state, kind, _ROOT)


def unpack(entries: Entries, kind: type[Record]) -> Record:
    try:
        return cast(Record, _unpack(entries, kind, _ROOT))
    except KeyError as missing:
        raise InputError(
            f"The checkpoint has no {missing.args[0]}, so the method's state has changed since it was written. "
            "Start again with --overwrite."
        ) from None


def _pack(value: object, hint: Hint, name: str) -> Entries:
    if value is None and hint != _without_none(hint):
        return {}
    hint = _without_none(hint)
    fields = _fields(hint)
    if fields is not None and isinstance(value, tuple):
        entries: Entries = {}
        for (field, inner), item in zip(fields.items(), value, strict=True):
            entries |= _pack(item, inner, f"{name}.{field}")
        return entries
    if _item(hint) is not None and isinstance(value, list | tuple):
        return {f"{name}#": np.array(len(value)), **_pack_items(value, _item(hint), name)}
    array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    fits = array.ndim == 0 if hint in _SCALARS else hint in (Tensor, np.ndarray)
    if not fits or array.dtype == object:
        raise InputError(f"A method's {name} is annotated as {hint}, but holds a {type(value).__name__}.")
    return {name: array}


def _pack_items(items: Sequence[object], hint: Hint, name: str) -> Entries:
    rows = [_pack(item, hint, f"{name}[]") for item in items]
    layouts = {tuple((key, array.shape, array.dtype) for key, array in row.items()) for row in rows}
    if len(layouts) == 1:
        return {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    return {
        f"{name}.{n}{key.removeprefix(f'{name}[]')}": array
        for n, row in enumerate(rows)
        for key, array in row.items()
    }


def _unpack(entries: Entries, hint: Hint, name: str) -> object:
    if hint != _without_none(hint) and not _within(entries, name):
        return None
    hint = _without_none(hint)
    record = cast(type, get_origin(hint) or hint)
    fields = _fields(hint)
    if fields is not None:
        return record(*(_unpack(entries, inner, f"{name}.{field}") for field, inner in fields.items()))
    if _item(hint) is not None:
        stacked = _within(entries, f"{name}[]")
        items = []
        for n in range(int(entries[f"{name}#"])):
            if stacked:
                row = {key: np.asarray(array[n]) for key, array in stacked.items()}
                items.append(_unpack(row, _item(hint), f"{name}[]"))
            else:
                items.append(_unpack(entries, _item(hint), f"{name}.{n}"))
        return record(items)
    if hint is Tensor:
        return torch.tensor(entries[name])  # a copy, since rounding can depend on alignment
    return entries[name] if hint is np.ndarray else record(entries[name].item())


def _within(entries: Entries, name: str) -> Entries:
    """The entries of this name and of its parts."""
    parts = (f"{name}.", f"{name}#", f"{name}[]")
    return {key: array for key, array in entries.items() if key == name or key.startswith(parts)}


@cache
def _without_none(hint: Hint) -> Hint:
    if get_origin(hint) not in (Union, types.UnionType):
        return hint
    others = [member for member in get_args(hint) if member is not types.NoneType]
    return others[0] if len(others) == 1 else hint


@cache
def _item(hint: Hint) -> Hint | None:
    """X, for list[X] and tuple[X, ...]."""
    arguments = get_args(hint)
    is_sequence = get_origin(hint) is list or get_origin(hint) is tuple and arguments[1:] == (...,)
    return arguments[0] if is_sequence and arguments else None


@cache
def _fields(hint: Hint) -> Mapping[str, Hint] | None:
    """Those of an annotated NamedTuple.

    In a generic one, its arguments take the place of its type variables.
    """
    record = get_origin(hint) or hint
    if not (isinstance(record, type) and issubclass(record, tuple) and hasattr(record, "_fields")):
        return None
    given = dict(zip(getattr(record, "__parameters__", ()), get_args(hint), strict=False))
    annotations = get_type_hints(record)
    return {field: given.get(annotations.get(field), annotations.get(field)) for field in record._fields}

"""What equations read, and what they return.

A value is a tensor with one element for each member of an ensemble. While a kernel is being written it is
a node of the graph, which behaves as one. Both are annotated as `Tensor`.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchbgc.errors import ModelError, unknown

#: What a model's method returns: a new value, or a rate, for each name.
Changes = Mapping[str, Tensor | float]
#: The values of all states, all parameters or all forcings, in the order of their declaration.
Row = Sequence[Tensor]


class Values:
    """The `v` that equations read, as `v.name` or `v["name"]`."""

    def __init__(self, values: Changes) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__"):
            raise AttributeError(name)
        raise ModelError(unknown("parameter, state or forcing available here", name, vars(self)))

    def __getitem__(self, name: object) -> Tensor:
        """A `FromData` goes by its text."""
        return getattr(self, str(name))


class WatchedValues(Values):
    """Adds each name that is read to the set `read`."""

    def __init__(self, values: Changes, read: set[str]) -> None:
        self._values = Values(values)
        self._read = read

    def __getattr__(self, name: str) -> Tensor:
        self._read.add(name)
        return self._values[name]


class OverlaidValues(Values):
    """Other values, with some changes."""

    def __init__(self, values: Values, changes: Changes) -> None:
        super().__init__(changes)
        self._values = values

    def __getattr__(self, name: str) -> Tensor:
        return self._values[name]


def precision_of(v: Values) -> torch.dtype | None:
    """That of the run, or None while it is traced. Only its times may have a finer one."""
    while isinstance(v, WatchedValues | OverlaidValues):
        v = v._values
    dtypes = {value.dtype for value in vars(v).values() if isinstance(value, Tensor)}
    return torch.float32 if torch.float32 in dtypes else next(iter(dtypes), None)

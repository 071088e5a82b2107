"""Small float64 matrices, one for each member of a batch, and loops around them.

An algorithm that is written against a `Bench` runs as tensors (`TensorBench`, here) or becomes a kernel
(`arrays.KernelBench`). In a kernel the body of each `for` runs once, to be traced. So whatever must last from
one turn to the next has to be kept in a matrix.
"""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node

#: A whole number that is the same for all members.
Count = Node | int


class Matrix(ABC):
    """An entry is a tensor or a node, with one element for each member. Slices and `T` are views."""

    bench: Bench
    rows: int
    columns: int

    @abstractmethod
    def __getitem__(self, place: tuple[Count, Count]) -> Tensor: ...

    @abstractmethod
    def __setitem__(self, place: tuple[Count, Count], entry: Tensor | float) -> None: ...

    @abstractmethod
    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> Matrix: ...

    @abstractmethod
    def column(self, number: Count) -> Matrix: ...

    @abstractmethod
    def diagonal(self) -> Matrix:
        """As a column."""

    @property
    @abstractmethod
    def T(self) -> Matrix: ...

    @abstractmethod
    def fill(self, function: Callable[..., Tensor | float], *sources: Matrix) -> Matrix:
        """Set each entry from those of the sources. A single row or column of theirs is repeated."""

    @abstractmethod
    def times(self, other: Matrix, symmetric: bool = False) -> Matrix:
        """A product that is known to be symmetric costs half."""

    @abstractmethod
    def cholesky(self) -> Matrix:
        """The lower root. It holds NaN if there is none."""

    @abstractmethod
    def solve(self, right: Matrix) -> Matrix:
        """The inverse of this lower triangle, times `right`."""

    def inverse(self) -> Matrix:
        """Of a lower triangle."""
        return self.solve(self.bench.identity(self.rows))

    def assign(self, other: Matrix) -> Matrix:
        return self.fill(lambda entry: entry, other)

    def map(self, function: Callable[..., Tensor | float], *others: Matrix) -> Matrix:
        return self.bench.matrix(self.rows, self.columns).fill(function, self, *others)

    def entries(self) -> list[Tensor]:
        """Those of a single column."""
        return [self[row, 0] for row in range(self.rows)]

    def copy(self) -> Matrix:
        return self.map(lambda entry: entry)

    def dot(self, other: Matrix) -> Tensor:
        """Of two columns."""
        return (self.T @ other)[0, 0]

    def row_sums(self) -> Matrix:
        return self @ self.bench.full(self.columns, 1, 1.0)

    def outer_square(self) -> Matrix:
        return self.times(self.T, symmetric=True)

    def __matmul__(self, other: Matrix) -> Matrix:
        return self.times(other)

    def __add__(self, other: Matrix) -> Matrix:
        return self.map(operator.add, other)

    def __sub__(self, other: Matrix) -> Matrix:
        return self.map(operator.sub, other)


class Bench(ABC):
    """Makes matrices, and runs loops."""

    @abstractmethod
    def matrix(self, rows: int, columns: int) -> Matrix:
        """Its entries are not yet set."""

    @abstractmethod
    def stored(self, cell: Count, rows: int, columns: int) -> Matrix:
        """A view of the store, from this cell on. The store's size need not be known to a kernel."""

    @abstractmethod
    def range(self, start: Count, stop: Count) -> Iterator[Count]: ...

    @abstractmethod
    def only_if(self, condition: Tensor | bool) -> Iterator[None]:
        """A loop of one turn if the condition holds for any member, and otherwise of none."""

    def temporaries(self) -> AbstractContextManager[None]:
        """The matrices that are made within it must not be used after it."""
        return nullcontext()

    def routine(self) -> AbstractContextManager[None]:
        """What it holds gives its results only through matrices. A kernel may compile it as a function."""
        return nullcontext()

    def backwards(self, start: Count, stop: Count) -> Iterator[Count]:
        return (stop - 1 - turn for turn in self.range(0, stop - start))

    def full(self, rows: int, columns: int, value: float) -> Matrix:
        return self.matrix(rows, columns).fill(lambda: value)

    def identity(self, size: int) -> Matrix:
        matrix = self.full(size, size, 0.0)
        matrix.diagonal().fill(lambda: 1.0)
        return matrix


class TensorBench(Bench):
    def __init__(self, members: int, stored_cells: int, device: torch.device) -> None:
        self._store = torch.empty(stored_cells, members, dtype=torch.float64, device=device)

    def matrix(self, rows: int, columns: int) -> TensorMatrix:
        return TensorMatrix(self, self._store.new_empty(rows, columns, self._store.shape[1]))

    def stored(self, cell: Count, rows: int, columns: int) -> TensorMatrix:
        return TensorMatrix(self, self._store[cell : cell + rows * columns].unflatten(0, (rows, columns)))

    def range(self, start: Count, stop: Count) -> Iterator[Count]:
        return iter(range(start, stop))

    def only_if(self, condition: Tensor | bool) -> Iterator[None]:
        if torch.as_tensor(condition).any():
            yield


class TensorMatrix(Matrix):
    def __init__(self, bench: Bench, values: Tensor) -> None:
        self.bench = bench
        #: [rows, columns, members]
        self.values = values
        self.rows, self.columns = values.shape[:2]

    def __getitem__(self, place: tuple[Count, Count]) -> Tensor:
        return self.values[place].clone()

    def __setitem__(self, place: tuple[Count, Count], entry: Tensor | float) -> None:
        self.values[place] = entry

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> TensorMatrix:
        return TensorMatrix(self.bench, self.values[rows, columns])

    def column(self, number: Count) -> TensorMatrix:
        return self.part(columns=slice(number, number + 1))

    def diagonal(self) -> TensorMatrix:
        return TensorMatrix(self.bench, self.values.diagonal().T[:, None])

    @property
    def T(self) -> TensorMatrix:
        return TensorMatrix(self.bench, self.values.transpose(0, 1))

    def fill(self, function: Callable[..., Tensor | float], *sources: Matrix) -> TensorMatrix:
        self.values[:] = function(*map(tensor_of, sources))
        return self

    def times(self, other: Matrix, symmetric: bool = False) -> TensorMatrix:
        product = _batch(self) @ _batch(other)
        return self._from_batch((product + product.mT) / 2 if symmetric else product)

    def cholesky(self) -> TensorMatrix:
        root, failed = torch.linalg.cholesky_ex(_batch(self))
        return self._from_batch(torch.where(failed[:, None, None] == 0, root, math.nan))

    def solve(self, right: Matrix) -> TensorMatrix:
        return self._from_batch(torch.linalg.solve_triangular(_batch(self), _batch(right), upper=False))

    def _from_batch(self, batch: Tensor) -> TensorMatrix:
        return TensorMatrix(self.bench, batch.movedim(0, 2))


def tensor_of(matrix: Matrix) -> Tensor:
    """[rows, columns, members]"""
    assert isinstance(matrix, TensorMatrix)
    return matrix.values


def _batch(matrix: Matrix) -> Tensor:
    return tensor_of(matrix).movedim(2, 0)

"""Arrays in the graph: matrices that lie in a work area, with a loop for each operation on them.

Each lane has matrices of its own. The code is as short for a large matrix as for a small one. Unrolled, a few
products of 14 by 14 would take minutes to compile.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.matrices import Bench, Count, Matrix
from torchbgc.kernels.program import Program

#: A loop keeps this many sums at once, which hides the latency of a multiply-add and still fits the registers.
#: A product takes them as a square, so that each entry that it loads serves twice.
_SUMS, _SIDE = 4, 2


class KernelBench(Bench):
    """Its work area is the buffer `work`, with `work_cells` cells of lanes for each worker.

    Those are the `stored_cells`, and after them the `temporary_cells`.
    """

    def __init__(self, k: Program) -> None:
        self.k = k
        self.work = k.buffer("work", "f64")
        self._store = k.worker * k.integer("work_cells")
        self._temporaries = self._store + k.integer("stored_cells")
        self._in_use = 0
        self.temporary_cells = 0

    def matrix(self, rows: int, columns: int) -> KernelMatrix:
        matrix = KernelMatrix(self, self._temporaries, self._in_use, rows, columns, columns, 1)
        self._in_use += rows * columns
        self.temporary_cells = max(self.temporary_cells, self._in_use)
        return matrix

    def stored(self, cell: Count, rows: int, columns: int) -> KernelMatrix:
        return KernelMatrix(self, self._store + cell, 0, rows, columns, columns, 1)

    def range(self, start: Count, stop: Count, stride: int = 1) -> Iterator[Count]:
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= stride:
            yield from range(start, stop, stride)  # one turn or none needs no loop
            return
        with self.k.range(start, stop, stride) as index:
            yield index

    def routine(self) -> AbstractContextManager[None]:
        return self.k.routine()

    def places(self, rows: int, columns: int) -> Iterator[tuple[Count, Count]]:
        """A routine that loops over a matrix, row by row."""
        with self.k.routine():
            for row in self.range(0, rows):
                for column in self.range(0, columns):
                    yield row, column

    def only_if(self, condition: Tensor | bool) -> Iterator[None]:
        node = self.k.constant(condition, "bool")
        with self.k.when(self.k.across("any", node) if node.wide else node):
            yield

    @contextmanager
    def temporaries(self) -> Iterator[None]:
        before = self._in_use
        yield
        self._in_use = before

    def sums(
        self, count: int, start: Count, stop: Count, terms: Callable[[Count], Sequence[Tensor]]
    ) -> list[Tensor]:
        """So many sums over one range. `terms` gives each one's term at an index."""
        totals = [self.k.variable(0.0, "f64") for _ in range(count)]
        for index in self.range(start, stop):
            for total, term in zip(totals, terms(index), strict=True):
                total.set(total.get() + term)
        return [total.get() for total in totals]


@dataclass(frozen=True, eq=False)
class KernelMatrix(Matrix):
    bench: KernelBench
    #: Its first cell is their sum. They are kept apart so that all temporaries can share one register.
    base: Node
    offset: int
    rows: int
    columns: int
    row_stride: int
    column_stride: int
    #: Where its entries may differ from 0. A product skips the rest.
    triangle: Literal["lower", "upper"] | None = None

    def _start(self, row: Count, column: Count) -> Node:
        lanes = self.bench.k.lanes
        moving, fixed = self.base * lanes, self.offset * lanes
        for index, stride in ((row, self.row_stride), (column, self.column_stride)):
            if isinstance(index, int):
                fixed += index * stride * lanes
            elif stride:
                moving = moving + index * (stride * lanes)
        return moving + fixed

    def __getitem__(self, place: tuple[Count, Count]) -> Tensor:
        return self.bench.work.read(self._start(*place), self.bench.k.lanes)

    def __setitem__(self, place: tuple[Count, Count], entry: Tensor | float) -> None:
        value = self.bench.k.constant(entry, "f64").cast("f64")
        self.bench.work.write(self._start(*place), self.bench.k.lanes, value)

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> KernelMatrix:
        down, across = range(self.rows)[rows], range(self.columns)[columns]
        offset = self.offset + down.start * self.row_stride + across.start * self.column_stride
        return replace(self, offset=offset, rows=len(down), columns=len(across), triangle=None)

    def column(self, number: Count) -> KernelMatrix:
        if isinstance(number, int):
            return self.part(columns=slice(number, number + 1))
        return replace(self, base=self.base + number * self.column_stride, columns=1, triangle=None)

    def diagonal(self) -> KernelMatrix:
        return replace(self, columns=1, row_stride=self.row_stride + self.column_stride, triangle=None)

    @property
    def T(self) -> KernelMatrix:
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            row_stride=self.column_stride,
            column_stride=self.row_stride,
            triangle=self.triangle and ("upper" if self.triangle == "lower" else "lower"),
        )

    def fill(self, function: Callable[..., Tensor | float], *sources: Matrix) -> KernelMatrix:
        for row, column in self.bench.places(self.rows, self.columns):
            entries = [one[row if one.rows > 1 else 0, column if one.columns > 1 else 0] for one in sources]
            self[row, column] = function(*entries)
        return self

    def times(self, other: Matrix, symmetric: bool = False) -> KernelMatrix:
        assert isinstance(other, KernelMatrix) and self.columns == other.rows
        result = self.bench.matrix(self.rows, other.columns)
        with self.bench.routine():
            for rows in self._tiles(0, self.rows, _SIDE if other.columns > 1 else _SUMS):
                for columns in self._tiles(0, other.columns, _SIDE, up_to=rows[0] + 1 if symmetric else None):
                    sums = self._tile_of_product(other, rows, columns)
                    for (row, column), total in zip(product(rows, columns), sums, strict=True):
                        result[row, column] = total
                        if symmetric:
                            result[column, row] = total
        return result

    def _tile_of_product(self, other: KernelMatrix, rows: list[Count], columns: list[Count]) -> list[Tensor]:
        def terms(inner: Count) -> list[Tensor]:
            left = [self[row, inner] for row in rows]
            right = [other[inner, column] for column in columns]
            return [a * b for a, b in product(left, right)]

        start = rows[0] if self.triangle == "upper" else columns[0] if other.triangle == "lower" else 0
        stop: Count = self.columns
        if self.triangle == "lower" or other.triangle == "upper":
            stop = (rows if self.triangle == "lower" else columns)[-1] + 1
        return self.bench.sums(len(rows) * len(columns), start, stop, terms)

    def cholesky(self) -> KernelMatrix:
        root = self.bench.matrix(self.rows, self.rows)
        with self.bench.routine():
            for column in self.bench.range(0, self.rows):
                for rows in self._tiles(column, self.rows, _SUMS):
                    taken = root._products(rows, root.T, column, 0, column)
                    for row, total in zip(rows, taken, strict=True):
                        root[row, column] = self[row, column] - total
                scale = 1 / torch.sqrt(root[column, column])
                for row in self.bench.range(column, self.rows):
                    entry = root[row, column] * scale
                    root[column, row] = 0.0
                    root[row, column] = entry
        return replace(root, triangle="lower")

    def solve(self, right: Matrix) -> KernelMatrix:
        return self._solved(right, is_lower=False)

    def inverse(self) -> KernelMatrix:
        return replace(self._solved(self.bench.identity(self.rows), is_lower=True), triangle="lower")

    def _solved(self, right: Matrix, is_lower: bool) -> KernelMatrix:
        """If `right` is a lower triangle, so is the result."""
        result = self.bench.matrix(right.rows, right.columns)
        with self.bench.routine():
            for row in self.bench.range(0, self.rows):
                scale = 1 / self[row, row]
                for columns in self._tiles(0, right.columns, _SUMS):
                    taken = result.T._products(columns, self.T, row, columns[0] if is_lower else 0, row)
                    for column, total in zip(columns, taken, strict=True):
                        result[row, column] = (right[row, column] - total) * scale
        return result

    def _products(
        self, rows: list[Count], other: Matrix, column: Count, start: Count, stop: Count
    ) -> list[Tensor]:
        """These rows times one column of the other, over a range of their entries."""

        def terms(inner: Count) -> list[Tensor]:
            shared = other[inner, column]
            return [self[row, inner] * shared for row in rows]

        return self.bench.sums(len(rows), start, stop, terms)

    def _tiles(self, start: Count, stop: int, size: int, up_to: Count | None = None) -> Iterator[list[Count]]:
        """The indices, some at a time. The last tile repeats its last index, so one copy of code serves."""
        size = max(1, min(size, stop))
        is_even = isinstance(start, int) and (stop - start) % size == 0
        for first in self.bench.range(start, stop if up_to is None else up_to, size):
            indices = [first + n for n in range(size)]
            yield indices if is_even else [first, *(_at_most(index, stop - 1) for index in indices[1:])]


def _at_most(index: Count, most: int) -> Count:
    return min(index, most) if isinstance(index, int) else index.graph.where(index < most, index, most)

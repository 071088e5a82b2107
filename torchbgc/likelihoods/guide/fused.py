"""The Gaussian filter as one kernel. Each lane is a set of parameters, and sigma points are a loop."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add, and_

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.arrays import KernelBench
from torchbgc.kernels.graph import Node
from torchbgc.kernels.matrices import Count, Matrix
from torchbgc.kernels.members import Members
from torchbgc.kernels.philox import no_keys
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.guide.sketch import Stances
from torchbgc.likelihoods.guide.store import Store
from torchbgc.likelihoods.guide.sweeps import Order, Sweeps, Swept, exported_size, solver_for_sigma_points
from torchbgc.solvers.stepping import is_sound
from torchbgc.systems.box.block import Block, details_at
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.steering import Draws, GuideLayout


class FusedSweeps:
    def __init__(self, propagator: FusedPropagator, layout: GuideLayout, kind: type[Sweeps] = Sweeps) -> None:
        self.kind = kind
        self.propagator = propagator
        self.layout = layout
        self._temporary_cells = 0  # until the kernel is written
        if kind.__name__ not in propagator.compiled:
            kernel = propagator.target.compile(self._write, lanes_of="f64")
            propagator.compiled[kind.__name__] = kernel, self._temporary_cells
        self.kernel, self._temporary_cells = propagator.compiled[kind.__name__]
        first_rows = np.searchsorted(propagator.timeline.stops, np.arange(layout.segments + 1) + 1)
        self._first_rows = propagator.target.tensor(first_rows, torch.int64)

    def _write(self, k: Program) -> None:
        with k.tasks() as task:
            host = _KernelHost(k, self.propagator, self.layout, task)
            sweeps = self.kind(host, self.propagator.equations, self.propagator.timeline, self.layout)
            sweeps.run(*(k.integer(name) for name in Order._fields))
            k.buffer("blur", "f64").write(host.first, host.present, sweeps.blur[0, 0])
        self._temporary_cells = host.bench.temporary_cells

    def __call__(self, parameters: Tensor, order: Order, stances: Stances | None = None) -> Swept:
        target = self.propagator.target
        sets = len(parameters)
        rows = len(self.propagator.timeline.stops)
        tasks = math.ceil(sets / self.kernel.lanes)
        store = Store(self.layout, len(self.propagator.timeline.observations), order.keeps)
        stored_cells = store.cells(self.layout.segments, rows)
        work_cells = stored_cells + self._temporary_cells
        work_size = self.kernel.workers(tasks, target.threads) * work_cells * self.kernel.lanes
        target.require_memory(work_size * torch.float64.itemsize, "The Gaussian filter", "Use a shorter run.")

        def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.empty(shape, dtype=dtype, device=target.device)

        exported = empty(sets, exported_size(self.layout, order.wanted), dtype=target.dtype)
        reports = self.kind.reports(*self.propagator.timeline.kinds.shape)
        found = Swept(empty(reports, sets), empty(sets), exported)
        vectors, matrices = stances or (exported, exported)  # which are then not read
        arguments: dict[str, Tensor | int] = {
            **self.propagator.tables,
            **found._asdict(),
            "parameters": target.tensor(parameters),
            "keys": no_keys(exported),
            "own_stances": vectors,
            "own_size": vectors.shape[1],
            "shared_stances": matrices,
            "first_rows": self._first_rows,
            "work": empty(work_size),
            "work_cells": work_cells,
            "stored_cells": stored_cells,
            "keeps": order.keeps,
            "exported_size": exported.shape[1],
            "rows": rows,
            "sets": sets,
            **{name: int(value) for name, value in order._asdict().items()},
        }
        self.kernel(tasks, target.threads, arguments)
        return found


class _KernelHost:
    def __init__(self, k: Program, propagator: FusedPropagator, layout: GuideLayout, task: Node) -> None:
        self.k = k
        self.bench = KernelBench(k)
        self.layout = layout
        self.segments: Count = k.integer("segments")
        self.rows: Count = k.integer("rows")
        self.store = Store(layout, len(propagator.equations.observations), k.integer("keeps"))
        #: The block's first set, and how many of its lanes are in use. The rest repeat the first.
        self.first = task * k.lanes
        self.present = k.integer("sets") - self.first
        self._set = k.where(k.lane < self.present, self.first + k.lane, self.first)
        self._equations = propagator.equations
        self._solver = solver_for_sigma_points(propagator.solver)
        count = len(self._equations.parameters)
        self.p: Sequence[Tensor] = [k.buffer("parameters")[self._set * count + n] for n in range(count)]

    def images(self, segment: Count, draws: Draws, points: Matrix) -> Matrix:
        images = self.bench.matrix(self.layout.coordinates.size, points.columns)
        with self.k.routine():
            block = Block(Members(self.k), self._equations, self._solver, self._set)
            for column in self.bench.range(0, points.columns):
                point = [self.narrowed(points[row, column]) for row in range(points.rows)]
                for row, u in enumerate(self._image(block, self.k.constant(segment, "i64"), draws, point)):
                    images[row, column] = u
        return images

    def _image(self, block: Block, segment: Node, draws: Draws, point: Sequence[Tensor]) -> list[Tensor]:
        coordinates = self.layout.coordinates
        if draws is self.layout.first_draws:
            block.begin(segment, draws.given(point))
        else:
            block.set(coordinates.states(point[: coordinates.live], self.k.constant(0.0)))
            is_finite = torch.abs(reduce(add, point, self.narrowed(self.k.constant(0.0)))) < math.inf
            block.failure.set(torch.where(is_finite, self.k.constant(0, "u32"), 1))
            block.cross(segment, draws.given(point[coordinates.live :]))
        x = block.get()
        sound = reduce(and_, map(is_sound, x, block.equations.positive))
        return [torch.where(sound, u, math.nan) for u in coordinates.of(x)]

    def first_row(self, segment: Count) -> Count:
        return self.k.buffer("first_rows", "i64")[segment]

    def observed(self, row: Count, column: int) -> tuple[Count, Tensor, Sequence[Tensor]]:
        entry = row * len(self._equations.observations) + column
        details = details_at(self.k, self._equations, row, column)
        return self.k.buffer("kinds", "i64")[entry], self.k.buffer("values")[entry], details

    def narrowed(self, value: Tensor) -> Tensor:
        return self.k.constant(value).cast(self.k.real)

    def widened(self, value: Tensor) -> Tensor:
        return self.k.constant(value).cast("f64")

    def export(self, start: Count, matrices: Sequence[Matrix]) -> None:
        """Each set's numbers lie together, since its particles read them together."""
        own = self._set * self.k.integer("exported_size")
        for place, matrix, entry in self._entries(start, matrices):
            self.k.buffer("exported").scatter(own + place, self.present, self.narrowed(matrix[entry]))

    def take(self, start: Count, matrices: Sequence[Matrix], are_own: bool) -> None:
        numbers = self.k.buffer("own_stances" if are_own else "shared_stances")
        first = self._set * self.k.integer("own_size") if are_own else 0
        for place, matrix, entry in self._entries(start, matrices):
            matrix[entry] = self.widened(numbers[first + place])

    def _entries(
        self, start: Count, matrices: Sequence[Matrix]
    ) -> Iterator[tuple[Count, Matrix, tuple[Count, Count]]]:
        """Loops over them, with each one's place if they lie row by row from `start`."""
        for matrix in matrices:
            for row, column in self.bench.places(matrix.rows, matrix.columns):
                yield start + row * matrix.columns + column, matrix, (row, column)
            start = start + matrix.rows * matrix.columns

    def report(self, row: Count, log_density: Tensor) -> None:
        start = self.k.integer("sets") * row + self.first
        self.k.buffer("increments", "f64").write(start, self.present, log_density)

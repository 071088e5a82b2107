"""The Gaussian filter on the `torch` back end. All sets and all sigma points step together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbgc.kernels.matrices import Count, Matrix, TensorBench, TensorMatrix, tensor_of
from torchbgc.kernels.philox import no_keys
from torchbgc.likelihoods.guide.sketch import Stances
from torchbgc.likelihoods.guide.store import Store
from torchbgc.likelihoods.guide.sweeps import Order, Sweeps, Swept, exported_size, solver_for_sigma_points
from torchbgc.systems.box.eager import EagerPropagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.steering import Draws, GuideLayout


class EagerSweeps:
    def __init__(self, propagator: Propagator, layout: GuideLayout, kind: type[Sweeps] = Sweeps) -> None:
        self.kind = kind
        solver = solver_for_sigma_points(propagator.solver)
        self.propagator = EagerPropagator(propagator.equations, propagator.timeline, solver, propagator.target)
        self.layout = layout

    @torch.no_grad()
    def __call__(self, parameters: Tensor, order: Order, stances: Stances | None = None) -> Swept:
        reports = self.kind.reports(*self.propagator.timeline.kinds.shape)
        host = _TensorHost(self.propagator, self.layout, parameters, order, stances, reports)
        sweeps = self.kind(host, self.propagator.equations, self.propagator.timeline, self.layout)
        sweeps.run(*order)
        return Swept(host.increments, sweeps.blur[0, 0], host.exported)


class _TensorHost:
    def __init__(
        self,
        propagator: EagerPropagator,
        layout: GuideLayout,
        parameters: Tensor,
        order: Order,
        stances: Stances | None,
        reports: int,
    ) -> None:
        self._propagator = propagator
        self._layout = layout
        self._stances = stances
        self._parameters = propagator.target.tensor(parameters)
        timeline = propagator.timeline
        sets = len(parameters)
        self.segments: Count = layout.segments
        self.rows: Count = len(timeline.stops)
        self.store = Store(layout, len(timeline.observations), order.keeps)
        self.bench = TensorBench(sets, self.store.cells(self.segments, self.rows), propagator.target.device)
        self.p: Sequence[Tensor] = list(self._parameters.T)
        self.increments = self._parameters.new_empty(reports, sets, dtype=torch.float64)
        self.exported = self._parameters.new_empty(sets, exported_size(layout, order.wanted))

    def images(self, segment: Count, draws: Draws, points: Matrix) -> Matrix:
        coordinates = self._layout.coordinates
        point = list(self.narrowed(tensor_of(points)).mT)
        ensemble = self._propagator.ensemble(self._parameters, no_keys(self._parameters), points.columns)
        if draws is not self._layout.first_draws:
            ensemble.states = torch.stack(coordinates.states(point[: coordinates.live], ensemble.states[0]))
            ensemble.failures = (~ensemble.states.isfinite().all(0)).int()
            point = point[coordinates.live :]
        self._propagator.cross(ensemble, segment, draws.given(point))
        u = torch.stack(coordinates.of(list(ensemble.states)))
        return TensorMatrix(self.bench, self.widened(torch.where(ensemble.failures == 0, u, math.nan)).mT)

    def first_row(self, segment: Count) -> Count:
        return self._propagator.timeline.rows_after(segment).start

    def observed(self, row: Count, column: int) -> tuple[Count, Tensor, Sequence[Tensor]]:
        propagator = self._propagator
        kind = int(propagator.timeline.kinds[row, column])
        return kind, propagator.values[row, column], list(propagator.details[row, column])

    def narrowed(self, value: Tensor) -> Tensor:
        return value.to(self._parameters.dtype)

    def widened(self, value: Tensor) -> Tensor:
        return value.double()

    def export(self, start: Count, matrices: Sequence[Matrix]) -> None:
        numbers = torch.cat([tensor_of(matrix).flatten(0, 1) for matrix in matrices])
        self.exported[:, start : start + len(numbers)] = numbers.T

    def take(self, start: Count, matrices: Sequence[Matrix], are_own: bool) -> None:
        assert self._stances is not None
        numbers = self._stances.vectors.T if are_own else self._stances.matrices[:, None]
        for matrix in matrices:
            stop = start + matrix.rows * matrix.columns
            tensor_of(matrix).copy_(numbers[start:stop].unflatten(0, (matrix.rows, matrix.columns)))
            start = stop

    def report(self, row: Count, log_density: Tensor) -> None:
        self.increments[row] = log_density

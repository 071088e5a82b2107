"""One day of a column by a frozen scheme, whose digest stands for the equations in a checkpoint.

Checkpoints of every release hold that digest, so none of the arithmetic here may change. The scheme takes
`steps_per_day` steps in the run's own precision. Each stage sinks once, diffuses, and then resets the nutrient.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.systems.column import transport
from torchbgc.systems.column.eager import EagerColumn, EagerDay
from torchbgc.systems.column.fused import FusedColumn
from torchbgc.systems.column.kernel import run_forward
from torchbgc.systems.column.kernel_day import ForwardDay
from torchbgc.systems.column.solver import ColumnSolver, Span
from torchbgc.systems.column.workspace import STATE, Variant, Workspace

#: The backward Euler steps in half a step.
_IMPLICIT_STEPS = 4


def fingerprint(solver: ColumnSolver, parameters: Tensor, dtype: torch.dtype) -> np.ndarray:
    """Each tracer's mean after the first day, as [1, tracers], rounded to be the same on any back end."""
    biology = copy.copy(solver.biology)
    biology.positive = biology.tracers
    target = replace(solver.target.on_the_host, dtype=dtype)
    kind = _Fused if target.backend == "fused" else EagerColumn
    frozen = kind(biology, solver.forcing, target)
    span = frozen.span([1 - solver.forcing.spin_up_days], solver.model.steps_per_day)
    table = frozen.table(parameters)
    if isinstance(frozen, FusedColumn):
        tracers = frozen.solve(span, table, frozen.start(table)).profiles[:, 0, :-1]
    else:
        tracers = _EagerDay(frozen, span, table, frozen.start(table)).take(parameters)
    return tracers.transpose(0, 1)[None].mean((2, 3, 4)).numpy().round(3)


def _sinking(solver: ColumnSolver, speeds: Tensor) -> list[Tensor]:
    """Over half a step and over a whole one."""
    half = transport.sinking(speeds, solver.widths, 0.5 / solver.model.steps_per_day)
    return [solver.target.tensor(half), solver.target.tensor(half @ half)]


def _implicit_step(solver: ColumnSolver) -> float:
    return 0.5 / solver.model.steps_per_day / _IMPLICIT_STEPS


class _Fused(FusedColumn):
    def table(self, parameters: Tensor) -> Tensor:
        self._speeds = self.speeds(parameters)  # before they are rounded
        return super().table(parameters)

    def _write(self, k: Program, variant: Variant) -> None:
        with k.tasks() as task:
            work = Workspace(k, self.biology, variant, task)
            work.dt = 1 / self.model.steps_per_day
            run_forward(work, lambda row: _KernelDay(work, row).take())

    def _sinking_matrices(self, span: Span, table: Tensor) -> Tensor:
        return torch.cat(_sinking(self, self._speeds), 1)

    def _diffusion_factors(self, days: float) -> Tensor:
        return super()._diffusion_factors(_implicit_step(self))


class _KernelDay(ForwardDay):
    def take(self) -> None:
        with self.dry_layers_still(), self.k.range(0, self.work.steps + 1) as stage:
            halves = self.halves(stage)
            self._sink(STATE, transposed=False, first_matrix=(halves - 1) * len(self.sinkers))
            with self.k.range(0, halves * _IMPLICIT_STEPS):
                self.diffuse()
            self.hold_nutrient()
            self.when(stage < self.work.steps, partial(self.react, stage))

    def _is_held(self, layer: Node) -> None:
        return None

    def _reach(self, layer: Node) -> float:
        return 0.0


class _EagerDay(EagerDay):
    def take(self, parameters: Tensor) -> Tensor:
        column = self.column
        row = self.row = column.forcing.row(self.span.days[0])
        sinking = [self._for_every_tracer(one) for one in _sinking(column, column.speeds(parameters))]
        implicit = transport.diffusion(column.diffusivity[row], column.widths, _implicit_step(column))
        half = column.target.tensor(torch.linalg.matrix_power(implicit, _IMPLICIT_STEPS))
        mixing = [half, half @ half]
        with self.dry_layers_still():
            for stage in range(self.span.steps + 1):
                self.x = self.x @ sinking[self.halves(stage) - 1]
                self._mix(mixing[self.halves(stage) - 1])
                if column.held is not None:
                    self.x = torch.where(self._is_nutrient & column.bottom[row], column.held[row], self.x)
                self.when(stage < self.span.steps, partial(self.react, stage))
        return self.x

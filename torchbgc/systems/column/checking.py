"""All that is compared between two solutions of a column: its tracers, its observed fields and its bottles."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.column.accuracy import Errors, FieldCheck, Pair, Tolerance
from torchbgc.systems.column.fused_accuracy import FusedFieldCheck
from torchbgc.systems.column.sampling import BottleSampler
from torchbgc.systems.column.solver import ColumnSolver, Solution


class Checks:
    """The solutions hold the `days`. The days of any bottles must be among them."""

    def __init__(
        self, solver: ColumnSolver, tolerance: Tolerance, days: Sequence[int], sampler: BottleSampler | None
    ) -> None:
        self._solver = solver
        self._tolerance = tolerance
        self._days = days
        self._sampler = sampler
        host = solver.target.on_the_host
        widths = host.tensor(solver.model.widths)
        wet = solver.wet_on_the_host[solver.forcing.row(np.array(days))][:, None] if solver.has_bed else None
        self._check = FieldCheck(tolerance, widths, wet)
        if host.backend == "fused":
            self._check = FusedFieldCheck(tolerance, widths, wet, host)

    def errors(self, table: Tensor, coarse: Solution, fine: Solution) -> Iterator[Errors]:
        """Those of each check. The cheap ones come first, and may be enough to ask for more steps."""
        tracers = self._solver.biology.tracers
        for row in range(len(tracers)):
            yield self._check(_row(coarse.profiles, fine.profiles, row), _row(coarse.doubts, fine.doubts, row))
        before, after = (self._solver.observable(solution.profiles, table) for solution in (coarse, fine))
        fields = {name: Pair(before[name], after[name]) for name in after}
        for name, field in fields.items():
            if name not in tracers:
                yield self._check(field, None)
        if self._sampler is not None:
            yield from self._of_bottles(self._sampler, fields)

    def are_finite(self, table: Tensor, solution: Solution) -> list[bool]:
        fields = self._solver.observable(solution.profiles, table).values()
        sums = torch.stack([self._check.in_water(field).sum((0, 2, 3)) for field in fields])
        return sums.isfinite().all(0).tolist()

    def _of_bottles(self, sampler: BottleSampler, fields: dict[str, Pair]) -> Iterator[Errors]:
        has_all_days = len(sampler.days) == len(self._days)
        days = slice(None) if has_all_days else np.searchsorted(self._days, sampler.days).tolist()
        for name in sampler.rows:
            if self._solver.model.observed[name].logarithmic:
                coarse, fine = (sampler.of_variable(name, field[days]) for field in fields[name])
                found = self._tolerance.of_logarithms(coarse, fine, self._check.in_water(fields[name].fine))
                yield Errors(found, torch.zeros_like(found))


def _row(coarse: Tensor, fine: Tensor, row: int) -> Pair:
    return Pair(coarse[:, :, row].transpose(0, 1), fine[:, :, row].transpose(0, 1))

"""Where the sweeps of the Gaussian filter keep what they leave for one another."""

import math
from typing import NamedTuple

from torchbgc.kernels.matrices import Bench, Count, Matrix
from torchbgc.likelihoods.guide.algebra import Linear, Lookahead, Shift, Site
from torchbgc.systems.box.steering import Draws, GuideLayout


class _Guidance(NamedTuple):
    """What a backward sweep leaves for a segment: the lookahead before it, and the shift of its draws."""

    later: Lookahead
    shift: Shift


class Store:
    """It has a slot for each segment, and then the sites of each row.

    A slot holds the mean about which its segment was linearised, and beside it the linear step and the
    guidance by turns. Each of those is made from the other, which is then no longer needed.

    `keeps` is 1, or 0 if no backward sweep follows. All segments after the first then share one slot, which
    stays in the processor's cache.
    """

    def __init__(self, layout: GuideLayout, variables: int, keeps: Count) -> None:
        self._layout = layout
        self._keeps = keeps
        self._variables = variables
        self._first_slot, self._slot = (self._slot_size(is_first) for is_first in (True, False))

    def cells(self, segments: Count, rows: Count) -> Count:
        return self._start(segments - 1) + self._slot + rows * (self._variables * len(Site._fields))

    def sites(self, bench: Bench, segments: Count, row: Count) -> Matrix:
        """A column for each variable."""
        return bench.stored(self.cells(segments, row), len(Site._fields), self._variables)

    def centre(self, bench: Bench, segment: Count | None) -> Matrix:
        """None stands for segment 0, here and below."""
        return self._matrices(bench, segment, [])[0]

    def linear(self, bench: Bench, segment: Count | None) -> Linear:
        return Linear(*self._matrices(bench, segment, self._linear_shapes(segment is None))[1:])

    def guidance(self, bench: Bench, segment: Count | None) -> _Guidance:
        matrices = self._matrices(bench, segment, self._guidance_shapes(segment is None))[1:]
        return _Guidance(Lookahead(*matrices[:2]), Shift(*matrices[2:]))

    def _start(self, segment: Count) -> Count:
        """Of the slot of a segment after the first."""
        return (segment - 1) * self._keeps * self._slot + self._first_slot

    def _sizes(self, is_first: bool) -> tuple[int, int, Draws]:
        """Those of u before the segment and after it, and the draws."""
        layout = self._layout
        after = layout.coordinates.size
        return (
            (0, after, layout.first_draws) if is_first else (layout.coordinates.live, after, layout.later_draws)
        )

    def _linear_shapes(self, is_first: bool) -> list[tuple[int, int]]:
        before, after, draws = self._sizes(is_first)
        return [*((after, columns) for columns in (before, draws.guided, 1, after, draws.blind)), (before, 1)]

    def _guidance_shapes(self, is_first: bool) -> list[tuple[int, int]]:
        before, _, draws = self._sizes(is_first)
        shift = [(draws.guided, columns) for columns in (1, before, draws.guided, draws.guided)]
        return [(before, 1), (before, before), *shift]

    def _slot_size(self, is_first: bool) -> int:
        uses = self._linear_shapes(is_first), self._guidance_shapes(is_first)
        return self._sizes(is_first)[0] + max(sum(map(math.prod, shapes)) for shapes in uses)

    def _matrices(self, bench: Bench, segment: Count | None, shapes: list[tuple[int, int]]) -> list[Matrix]:
        cell = 0 if segment is None else self._start(segment)
        matrices = []
        for rows, columns in [(self._sizes(segment is None)[0], 1), *shapes]:
            matrices.append(bench.stored(cell, rows, columns))
            cell = cell + rows * columns
        return matrices

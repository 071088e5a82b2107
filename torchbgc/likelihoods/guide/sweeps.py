"""The passes of the Gaussian filter over a timeline, written once for kernels and for tensors.

A forward sweep is a Kalman filter on steps that are linearised as it goes. A backward sweep gathers what the
later data say. The next forward sweep linearises about the laws given all of the data, which fit better.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.matrices import Bench, Count, Matrix
from torchbgc.likelihoods.guide import algebra
from torchbgc.likelihoods.guide.algebra import Law, Linear, Lookahead, Shift, Site
from torchbgc.likelihoods.guide.sites import Fitted, exact_site, gaussian_in, matched_site
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.values import Row
from torchbgc.solvers.settings import Solver
from torchbgc.systems.box.steering import Draws, GuideLayout
from torchbgc.systems.box.timeline import CENSORED, MEASURED, Timeline

#: Sigma points lie at least this far apart, beside a coordinate's size. Closer ones would see only rounding.
_CLOSEST = 1e-4

#: A sigma point that needs more attempts than this within one step is far out, and is given up.
_MOST_ATTEMPTS = 1000


def solver_for_sigma_points(solver: Solver) -> Solver:
    return replace(solver, max_attempts=min(solver.max_attempts, _MOST_ATTEMPTS))


class Order(NamedTuple):
    """What is asked of the sweeps."""

    passes: int
    #: Whether the passes after the first find each step's push, which takes a point for each pair of coordinates.
    pushing: bool
    #: If not, the last backward sweep is left out.
    wants_guide: bool


class Swept(NamedTuple):
    increments: Tensor  # [rows, sets]: each row's log density, given the rows before it
    blur: Tensor  # [sets]: as in `PulledBack`, over all segments
    guide: Tensor  # [sets, the layout's size], if one was wanted


class Host(Protocol):
    """What a back end does for the sweeps."""

    bench: Bench
    segments: Count
    rows: Count
    #: The parameters, in the run's precision.
    p: Row

    def images(self, segment: Count, draws: Draws, points: Matrix) -> Matrix:
        """Where a segment takes each column. That holds u and then the draws, or for segment 0 the draws alone."""

    def first_row(self, segment: Count) -> Count:
        """The first row that is weighed after this segment, or after a later one."""

    def observed(self, row: Count, column: int) -> tuple[Count, Tensor]:
        """The kind of an entry of the table of observations, and its value in the run's precision."""

    def narrowed(self, value: Tensor) -> Tensor:
        """In the run's precision."""

    def widened(self, value: Tensor) -> Tensor:
        """In float64."""

    def export(self, start: Count, matrices: Sequence[Matrix]) -> None:
        """Write them to the guide, one after another."""

    def report(self, row: Count, log_density: Tensor) -> None:
        """That of a row, given the earlier ones."""


class _Guidance(NamedTuple):
    """What a backward sweep leaves for a segment: the lookahead before it, and the shift of its draws."""

    later: Lookahead
    shift: Shift


class Store:
    """Where the sweeps keep things: a slot for each segment, and then the sites of each row.

    A slot holds the mean about which its segment was linearised, and beside it the linear step and the guidance by turns. Each of those is
    made from the other, which is then no longer needed.
    """

    def __init__(self, layout: GuideLayout, variables: int) -> None:
        self._layout = layout
        self._variables = variables
        self._first_slot, self._slot = (self._slot_size(is_first) for is_first in (True, False))

    def cells(self, segments: Count, rows: Count) -> Count:
        return (segments - 1) * self._slot + self._first_slot + rows * (self._variables * len(Site._fields))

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

    def _sizes(self, is_first: bool) -> tuple[int, int, Draws]:
        """Those of u before the segment and after it, and the draws."""
        layout = self._layout
        after = layout.coordinates.size
        return (0, after, layout.first_draws) if is_first else (layout.coordinates.live, after, layout.later_draws)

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
        cell = 0 if segment is None else self.cells(segment, 0)
        matrices = []
        for rows, columns in [(self._sizes(segment is None)[0], 1), *shapes]:
            matrices.append(bench.stored(cell, rows, columns))
            cell = cell + rows * columns
        return matrices


class Sweeps:
    def __init__(self, host: Host, equations: Equations, timeline: Timeline, layout: GuideLayout) -> None:
        self.host = host
        self.bench = host.bench
        self.equations = equations
        self.layout = layout
        self.coordinates = layout.coordinates
        self.store = Store(layout, len(equations.observations))
        self._kinds = timeline.kinds
        size = self.coordinates.size
        self.law = Law(self.bench.matrix(size, 1), self.bench.matrix(size, size))
        self.later = Lookahead(self.bench.matrix(size, 1), self.bench.matrix(size, size))
        self.blur = self.bench.full(1, 1, 0.0)

    def run(self, passes: Count, pushing: Count, wants_guide: Count) -> None:
        """As in `Order`."""
        bench = self.bench
        for done in bench.range(0, passes):
            self._forward(done, pushing)
            for _ in bench.only_if((done < passes - 1) | (wants_guide != 0)):
                self._backward(exporting=done == passes - 1)

    def _forward(self, passes_done: Count, pushing: Count) -> None:
        bench = self.bench
        for segment in bench.range(0, self.host.segments):
            for _ in bench.only_if(segment == 0):
                self._predict(None, passes_done, pushing)
            for _ in bench.only_if(segment > 0):
                self._predict(segment, passes_done, pushing)
            for row in bench.range(self.host.first_row(segment), self.host.first_row(segment + 1)):
                self._correct(row)

    def _predict(self, segment: Count | None, passes_done: Count, pushing: Count) -> None:
        bench = self.bench
        draws = self.layout.first_draws if segment is None else self.layout.later_draws
        live = slice(0 if segment is None else self.coordinates.live)
        before = Law(self.law.mean.part(live), self.law.covariance.part(live, live))
        with bench.temporaries():
            around = Law(before.mean.copy(), before.covariance.copy())
            guidance = self.store.guidance(bench, segment)
            for _ in bench.only_if(passes_done > 0):
                with bench.temporaries():
                    _assign(around, algebra.smoothed(before, guidance.later))
            for _ in bench.only_if(passes_done == 0):
                with bench.temporaries():
                    _assign(guidance.shift, algebra.blind_shift(bench, before.mean.rows, draws.guided))
            self._keep_apart(around)

            step = partial(self.host.images, 0 if segment is None else segment, draws)
            stencil = algebra.stencil_about(step, around, guidance.shift, draws.blind)
            linear = algebra.linearised(stencil, guidance.shift)
            if segment is not None:
                for _ in bench.only_if((passes_done > 0) & (pushing != 0)):
                    with bench.temporaries():
                        linear.push.assign(algebra.push_of(step, stencil, self._lookahead_after(segment).L))
            _assign(self.law, algebra.predicted(before, linear))
            _assign(self.store.linear(bench, segment), linear)
            self.store.centre(bench, segment).assign(around.mean)

    def _lookahead_after(self, segment: Count) -> Lookahead:
        """That of the last pass, with the segment's own rows."""
        self._forget_later()
        for _ in self.bench.only_if(segment + 1 < self.host.segments):
            self._set_later(self.store.guidance(self.bench, segment + 1).later)
        for row in self.bench.range(self.host.first_row(segment), self.host.first_row(segment + 1)):
            self._include(row)
        return self.later

    def _forget_later(self) -> None:
        for matrix in self.later:
            matrix.fill(lambda: 0.0)

    def _set_later(self, of_the_live: Lookahead) -> None:
        live = slice(self.coordinates.live)
        if self.coordinates.live < self.coordinates.size:
            self._forget_later()
        _assign([self.later.eta.part(live), self.later.L.part(live, live)], of_the_live)

    def _keep_apart(self, around: Law) -> None:
        for n in range(around.mean.rows):
            closest = _CLOSEST if self.coordinates.logarithmic[n] else _CLOSEST * around.mean[n, 0]
            around.covariance[n, n] = around.covariance[n, n] + closest * closest

    def _correct(self, row: Count) -> None:
        with self.bench.temporaries():
            sites = self.store.sites(self.bench, self.host.segments, row).fill(lambda: 0.0)
            total = self.bench.full(1, 1, 0.0)
            for column, name, coordinate in self._variables():
                kind, y = self.host.observed(row, column)
                for wanted in np.intersect1d([MEASURED, CENSORED], self._kinds[:, column]).tolist():
                    for _ in self.bench.only_if(kind == wanted):
                        site, log_density = self._fitted(name, coordinate, y, wanted == CENSORED)
                        algebra.correct(self.law, coordinate, site)
                        total[0, 0] = total[0, 0] + log_density
                        for place, value in enumerate(site):
                            sites[place, column] = value
            self.host.report(row, total[0, 0])

    def _variables(self) -> Iterator[tuple[int, str, int]]:
        """The column, the name and the coordinate of each that has any data."""
        for column, name in enumerate(self.equations.observations):
            if self._kinds[:, column].any():
                yield column, name, self.coordinates.places.index(self.equations.states.index(name))

    def _fitted(self, name: str, coordinate: int, y: Tensor, censored: bool) -> Fitted:
        """Any other state that the observation reads is held at its mean."""
        host = self.host
        u = [host.narrowed(entry) for entry in self.law.mean.entries()]
        x = self.coordinates.states(u, torch.zeros_like(u[0]))
        mean = self.law.mean[coordinate, 0]
        variance = self.law.covariance[coordinate, coordinate]

        error = gaussian_in(self.equations.observations[name], name, self.coordinates.logarithmic[coordinate])
        if error is not None and not censored:
            _, state, v = self.equations.predict(name, x, host.p)
            return exact_site(error, host.widened(y), host.widened(error.spread(v, state)), mean, variance)

        def log_density(at: Tensor) -> Tensor:
            moved = list(x)
            moved[self.coordinates.places[coordinate]] = self.coordinates.state(coordinate, host.narrowed(at))
            prediction = self.equations.predict(name, moved, host.p)
            return host.widened(prediction.log_cdf(y) if censored else prediction.log_prob(y))

        return matched_site(self.bench, log_density, mean, variance)

    def _backward(self, exporting: Tensor | bool) -> None:
        bench = self.bench
        self._forget_later()
        self.blur[0, 0] = 0.0
        centre = self.law.mean  # the filter is done with it
        for segment in bench.backwards(0, self.host.segments):
            for row in bench.backwards(self.host.first_row(segment), self.host.first_row(segment + 1)):
                for _ in bench.only_if(exporting):
                    with bench.temporaries():
                        start = self.layout.twist_start(row, self.host.segments)
                        self.host.export(start, [centre, self.later.slope_at(centre), self.later.L])
                self._include(row)
            for _ in bench.only_if(segment == 0):
                self._pull_back(None, exporting)
            for _ in bench.only_if(segment > 0):
                self._pull_back(segment, exporting)
                centre.part(slice(self.coordinates.live)).assign(self.store.centre(bench, segment))

    def _include(self, row: Count) -> None:
        sites = self.store.sites(self.bench, self.host.segments, row)
        for column, _, coordinate in self._variables():
            algebra.include(self.later, coordinate, Site(*sites.column(column).entries()))

    def _pull_back(self, segment: Count | None, exporting: Tensor | bool) -> None:
        bench = self.bench
        with bench.temporaries():
            later, shift, blur = algebra.pulled_back(self.later, self.store.linear(bench, segment))
            guidance = self.store.guidance(bench, segment)
            _assign(guidance.later, later)
            _assign(guidance.shift, shift)
            self.blur[0, 0] = self.blur[0, 0] + blur
            if segment is not None:
                self._set_later(later)
            for _ in bench.only_if(exporting):
                centre = self.store.centre(bench, segment)
                log_volume = bench.matrix(1, 1)
                log_volume[0, 0] = algebra.log_determinant(shift.root)
                record = [centre, shift.mean + shift.gain @ centre, shift.gain, shift.root, log_volume]
                self.host.export(self.layout.shift_start(segment), record)


def _assign(targets: Sequence[Matrix], sources: Sequence[Matrix]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.assign(source)

"""The passes of the Gaussian filter over a timeline, written once for kernels and for tensors.

A forward sweep is a Kalman filter on steps that are linearised as it goes. A backward sweep gathers what the
later data say. The next forward sweep linearises about the laws given all of the data, which fit better.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.matrices import Bench, Count, Matrix
from torchbgc.likelihoods.guide import algebra
from torchbgc.likelihoods.guide.algebra import Law, Lookahead, Shift, Site
from torchbgc.likelihoods.guide.sites import Fitted, exact_site, gaussian_in, matched_site
from torchbgc.likelihoods.guide.sketch import Stance, stance_sizes
from torchbgc.likelihoods.guide.store import Store
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.observation import KINDS, MEASURED
from torchbgc.modelling.values import Row
from torchbgc.solvers.settings import Solver
from torchbgc.systems.box.steering import Draws, GuideLayout
from torchbgc.systems.box.timeline import Timeline

#: Sigma points lie at least this far apart, beside a coordinate's size. Closer ones would see only rounding.
_CLOSEST = 1e-4

#: A sigma point that needs more attempts than this within one step is far out, and is given up.
_MOST_ATTEMPTS = 1000


def solver_for_sigma_points(solver: Solver) -> Solver:
    return replace(solver, max_attempts=min(solver.max_attempts, _MOST_ATTEMPTS))


class Order(NamedTuple):
    """What is asked of the sweeps."""

    passes: int
    #: Whether the passes after the first find each step's push, which takes a point for each pair of
    #: coordinates.
    pushing: bool
    #: What is exported: nothing, the guide, or the stances of the last pass. Only a guide needs a last backward
    #: sweep.
    wanted: int
    #: Whether the first pass is given its stances.
    is_warm: bool = False

    @property
    def keeps(self) -> int:
        """As in `Store`."""
        return int(self.passes > 1 or self.wanted == GUIDE)


NOTHING, GUIDE, STANCES = range(3)


def exported_size(layout: GuideLayout, wanted: int) -> int:
    return {NOTHING: 1, GUIDE: layout.size, STANCES: (layout.segments - 1) * sum(stance_sizes(layout))}[wanted]


class Swept(NamedTuple):
    increments: Tensor  # [rows, sets]: each row's log density, given the rows before it
    blur: Tensor  # [sets]: as in `PulledBack`, over all segments
    exported: Tensor  # [sets, numbers]


class Host(Protocol):
    """What a back end does for the sweeps."""

    segments: Count
    rows: Count
    store: Store
    #: The parameters, in the run's precision.
    p: Row

    @property
    def bench(self) -> Bench: ...

    def images(self, segment: Count, draws: Draws, points: Matrix) -> Matrix:
        """Where a segment takes each column. That holds u, unless it is segment 0, and then the draws."""

    def first_row(self, segment: Count) -> Count:
        """The first row that is weighed after this segment, or after a later one."""

    def observed(self, row: Count, column: int) -> tuple[Count, Tensor, Row]:
        """The kind of an entry among the observations; and its value and details, in the run's precision."""

    def narrowed(self, value: Tensor) -> Tensor:
        """In the run's precision."""

    def widened(self, value: Tensor) -> Tensor:
        """In float64."""

    def export(self, start: Count, matrices: Sequence[Matrix]) -> None:
        """Write them out, one after another."""

    def take(self, start: Count, matrices: Sequence[Matrix], are_own: bool) -> None:
        """Fill them from the given stances: from each set's own vectors, or from the shared matrices."""

    def report(self, row: Count, log_density: Tensor) -> None:
        """That of a row, given the earlier ones."""


class Pass(NamedTuple):
    """What a forward sweep does."""

    is_first: Tensor | bool
    is_later: Tensor | bool
    takes_stances: Tensor | bool
    pushes: Tensor | bool
    exports_stances: Tensor | bool


class Sweeps:
    def __init__(self, host: Host, equations: Equations, timeline: Timeline, layout: GuideLayout) -> None:
        self.host = host
        self.bench = host.bench
        self.equations = equations
        self.layout = layout
        self.coordinates = layout.coordinates
        self.store = host.store
        self._kinds = timeline.kinds
        size = self.coordinates.size
        self.law = Law(self.bench.matrix(size, 1), self.bench.matrix(size, size))
        self.later = Lookahead(self.bench.matrix(size, 1), self.bench.matrix(size, size))
        self.blur = self.bench.full(1, 1, 0.0)

    @staticmethod
    def reports(rows: int, columns: int) -> int:
        """How many numbers it reports, for a table of observations of this size."""
        return rows

    def run(self, passes: Count, pushing: Count, wanted: Count, is_warm: Count) -> None:
        """As in `Order`."""
        bench = self.bench
        for done in bench.range(0, passes):
            is_last = done == passes - 1
            is_first = done == 0
            self._forward(
                Pass(is_first, done > 0, is_first & (is_warm != 0), pushing != 0, is_last & (wanted == STANCES))
            )
            for _ in bench.only_if((done < passes - 1) | (wanted == GUIDE)):
                self._backward(exporting=is_last)

    def _forward(self, this: Pass) -> None:
        bench = self.bench
        for segment in bench.range(0, self.host.segments):
            for _ in bench.only_if(segment == 0):
                self._predict(None, this)
            for _ in bench.only_if(segment > 0):
                self._predict(segment, this)
            self._before_its_rows(segment, this)
            for row in bench.range(self.host.first_row(segment), self.host.first_row(segment + 1)):
                self._correct(row)

    def _before_its_rows(self, segment: Count, this: Pass) -> None:
        """For a subclass."""

    def _predict(self, segment: Count | None, this: Pass) -> None:
        bench = self.bench
        draws = self.layout.first_draws if segment is None else self.layout.later_draws
        live = slice(0 if segment is None else self.coordinates.live)
        before = Law(self.law.mean.part(live), self.law.covariance.part(live, live))
        with bench.temporaries():
            around = Law(before.mean.copy(), before.covariance.copy())
            later, shift = self.store.guidance(bench, segment)
            push = bench.full(before.mean.rows, 1, 0.0)
            for _ in bench.only_if(this.is_later):
                with bench.temporaries():
                    _assign(around, algebra.smoothed(before, later))
            for _ in bench.only_if(this.is_first):
                with bench.temporaries():
                    _assign(shift, algebra.blind_shift(bench, before.mean.rows, draws.guided))
            if segment is not None:
                for _ in bench.only_if(this.takes_stances):
                    self._take_stance(segment, around, shift, push)
            self._keep_apart(around)

            step = partial(self.host.images, 0 if segment is None else segment, draws)
            stencil = algebra.stencil_about(step, around, shift, draws.blind)
            linear = algebra.linearised(stencil, shift, push)
            if segment is not None:
                for _ in bench.only_if(this.is_later & this.pushes):
                    with bench.temporaries():
                        push.assign(algebra.push_of(step, stencil, self._lookahead_after(segment).L))
                for _ in bench.only_if(this.exports_stances):
                    with bench.temporaries():
                        self.host.export(
                            (segment - 1) * sum(stance_sizes(self.layout)), Stance.of(around, shift, push)
                        )
            _assign(self.law, algebra.predicted(before, linear))
            _assign(self.store.linear(bench, segment), linear)
            self.store.centre(bench, segment).assign(around.mean)

    def _take_stance(self, segment: Count, around: Law, shift: Shift, push: Matrix) -> None:
        """Into these."""
        in_vectors, in_matrices = stance_sizes(self.layout)
        with self.bench.temporaries():
            stance = Stance.empty(self.bench, self.layout)
            self.host.take((segment - 1) * in_vectors, stance.vectors, are_own=True)
            self.host.take((segment - 1) * in_matrices, stance.matrices, are_own=False)
            _assign([*around, *shift, push], [*stance.law(), *stance.shift(), stance.push])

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
                kind, y, details = self.host.observed(row, column)
                for wanted in np.intersect1d(KINDS, self._kinds[:, column]).tolist():
                    for _ in self.bench.only_if(kind == wanted):
                        with self.bench.routine():
                            site, log_density = self._fitted(self.law, name, coordinate, y, details, wanted)
                            algebra.correct(self.law, coordinate, site)
                            total[0, 0] = total[0, 0] + log_density
                            for place, value in enumerate(site):
                                sites[place, column] = value
            self.host.report(row, total[0, 0])

    def _variables(self) -> Iterator[tuple[int, str, int]]:
        """The column, the name and the coordinate of each that has any data."""
        for column, name in enumerate(self.equations.observations):
            if self._kinds[:, column].any():
                state = self.equations.states.index(self.equations.observed_state[name])
                yield column, name, self.coordinates.places.index(state)

    def _fitted(self, law: Law, name: str, coordinate: int, y: Tensor, details: Row, kind: int) -> Fitted:
        """Any other state that the observation reads is held at its mean."""
        host = self.host
        u = [host.narrowed(entry) for entry in law.mean.entries()]
        x = self.coordinates.states(u, torch.zeros_like(u[0]))
        mean = law.mean[coordinate, 0]
        variance = law.covariance[coordinate, coordinate]

        error = gaussian_in(self.equations.observations[name], name, self.coordinates.logarithmic[coordinate])
        if error is not None and kind == MEASURED:
            _, state, v = self.equations.predict(name, x, host.p, details)
            return exact_site(error, host.widened(y), host.widened(error.spread(v, state)), mean, variance)

        def log_density(at: Tensor) -> Tensor:
            moved = list(x)
            moved[self.coordinates.places[coordinate]] = self.coordinates.state(coordinate, host.narrowed(at))
            prediction = self.equations.predict(name, moved, host.p, details)
            return host.widened(prediction.log_term(y, kind))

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
                mean = shift.mean + shift.gain @ centre
                record = [centre, mean, algebra.softness_of(shift), shift.gain, shift.root, log_volume]
                self.host.export(self.layout.shift_start(segment), record)


def _assign(targets: Sequence[Matrix], sources: Sequence[Matrix]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.assign(source)

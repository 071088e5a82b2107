"""How a guide steers particles: it shifts their noise towards the later data, and weighs them for that.

This serves tensors and traced nodes alike. `likelihoods/guide` makes the guide, as one row of numbers for
each set of parameters. The estimate is unbiased whatever those numbers are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.elementary import log_of_normal
from torchbgc.kernels.graph import Node
from torchbgc.kernels.matrices import Count
from torchbgc.kernels.philox import Stream
from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise, GivenNoise, Noise, SplitNoise, UnroundedNoise
from torchbgc.modelling.values import Row
from torchbgc.systems.box.timeline import Timeline

#: The noise of each stage of one segment.
Dice = Callable[[Stream], Noise]
#: From where a record starts in a guide, a reader of its numbers by their places.
Reader = Callable[[Count], Callable[[int], Tensor]]


class Coordinates:
    """The vector u on which a guide is Gaussian: the states that matter to it, positive ones as logs."""

    def __init__(self, equations: Equations) -> None:
        drifts = set(equations.states) - set(equations.model.states) | set(equations.model.drifting)
        passed_on = equations.read | equations.carried | drifts
        observed = set(equations.observed_state.values()).union(*equations.read_by.values()) - passed_on
        #: Their places among the states. The others are only diagnosed, and never read.
        self.places = [
            n for some in (passed_on, observed) for n, name in enumerate(equations.states) if name in some
        ]
        self.logarithmic = [equations.positive[n] for n in self.places]
        self.size = len(self.places)
        #: The next segment depends only on so many, which come first.
        self.live = len(passed_on.intersection(equations.states))
        self._states = len(equations.states)

    def of(self, x: Row) -> list[Tensor]:
        """They mean nothing for states that are not sound."""
        return [_log(x[n]) if log else x[n] for n, log in zip(self.places, self.logarithmic, strict=True)]

    def state(self, coordinate: int, u: Tensor) -> Tensor:
        """That which was 0 is 0 again."""
        if not self.logarithmic[coordinate]:
            return u
        x = torch.exp(u)
        return torch.where(x < 2 * NEGLIGIBLE, 0.0, x)

    def states(self, u: Row, zero: Tensor) -> list[Tensor]:
        """From all of the coordinates, or from the live ones. The other states are zero."""
        known = {self.places[coordinate]: self.state(coordinate, value) for coordinate, value in enumerate(u)}
        return [known.get(n, zero) for n in range(self._states)]


def _log(x: Tensor) -> Tensor:
    bounded = torch.where(x > NEGLIGIBLE, x, NEGLIGIBLE)
    return log_of_normal(bounded) if isinstance(bounded, Node) else torch.log(bounded)


class Draws(NamedTuple):
    """The random numbers of a segment. Its plain normal ones are guided, and the others are blind."""

    #: Where each stage's lie among either kind.
    guided_by_stage: dict[Stream, range]
    blind_by_stage: dict[Stream, range]
    guided: int
    blind: int

    @classmethod
    def of(cls, equations: Equations, stages: Sequence[Stream]) -> "Draws":
        x, p, f = equations.probes()
        guided, blind = CountedNoise(x[0]), CountedNoise(x[0])
        noise = SplitNoise(guided, blind)
        methods = {
            Stream.INITIAL: lambda: equations.initial(p, f, noise),
            Stream.BEFORE_STEP: lambda: equations.before_step(x, p, f, noise),
            Stream.AFTER_STEP: lambda: equations.after_step(x, p, f, noise),
        }
        guided_by_stage = {}
        blind_by_stage = {}
        for stage in stages:
            first_guided, first_blind = guided.used, blind.used
            methods[stage]()
            guided_by_stage[stage] = range(first_guided, guided.used)
            blind_by_stage[stage] = range(first_blind, blind.used)
        return cls(guided_by_stage, blind_by_stage, guided.used, blind.used)

    def dice(self, guided: Row, blind: Dice) -> Dice:
        return lambda stage: SplitNoise(_of_stage(guided, self.guided_by_stage[stage]), blind(stage))

    def given(self, normals: Row) -> Dice:
        """Those of a sigma point. The guided draws come first. A blind one is made from its normal."""
        return lambda stage: UnroundedNoise(
            _of_stage(normals, self.guided_by_stage[stage]),
            _of_stage(normals[self.guided :], self.blind_by_stage[stage]),
        )


def _of_stage(normals: Row, places: range) -> Noise:
    return GivenNoise([normals[n] for n in places])


class GuideLayout:
    """A guide holds a power and a wariness, a shift for each segment, and a twist for each row of observations.

    A shift or a twist is some matrices, row by row, that act on d = u - centre.

    shift: centre, mean, softness, gain, root, log det root. With the pull p = gain d, the guided draws are
        mean + p / sqrt(1 + wariness softness p^2) + root z, for standard normals z. The root is an upper
        triangle. Only the live coordinates count, and segment 0 has none.
    twist: centre, slope, curvature. Up to a constant, the data after the row have about the log-likelihood
        slope d - d curvature d / 2. Resampling takes that times the power.
    """

    #: Their places.
    POWER, WARINESS = 0, 1

    def __init__(self, equations: Equations, timeline: Timeline) -> None:
        self.coordinates = Coordinates(equations)
        self.first_draws = Draws.of(equations, [Stream.INITIAL])
        self.later_draws = Draws.of(equations, [Stream.BEFORE_STEP, Stream.AFTER_STEP])
        states = self.coordinates.size
        self._first_shift = _shift_size(0, self.first_draws.guided)
        self._later_shift = _shift_size(self.coordinates.live, self.later_draws.guided)
        self._twist = 2 * states + states**2
        self.segments = len(timeline.times)
        self.size = self.twist_start(len(timeline.stops), self.segments)

    def shift_start(self, segment: Count | None) -> Count:
        """None stands for segment 0."""
        first = self.WARINESS + 1
        return first if segment is None else (segment - 1) * self._later_shift + (first + self._first_shift)

    def twist_start(self, row: Count, segments: Count) -> Count:
        """The count of segments is given, so that one kernel can serve timelines of any length."""
        return self.shift_start(segments) + row * self._twist

    def blind(self, like: Tensor) -> Tensor:
        """The guide that does nothing. Its roots are identities, and all else is 0."""
        guide = like.new_zeros(self.size)
        first = guide[None, self.shift_start(None) : self.shift_start(1)]
        later = guide[self.shift_start(1) : self.shift_start(self.segments)].view(-1, self._later_shift)
        for shifts, draws in ((first, self.first_draws.guided), (later, self.later_draws.guided)):
            shifts[:, -1 - draws**2 : -1 : draws + 1] = 1
        return guide


def _shift_size(states: int, draws: int) -> int:
    return states + 2 * draws + draws * states + draws**2 + 1


class Steered(Equations):
    """The same equations with one more state, the last: a part of the log-weight that has yet to be applied.

    It gathers what the shifts owe. At a row it is paid along with the twist, and then owes that twist back.
    """

    def __init__(self, equations: Equations, layout: GuideLayout) -> None:
        vars(self).update(vars(equations))
        self.layout = layout
        self.states = [*equations.states, "the guide's weight"]
        self.positive = [*equations.positive, False]

    def steer(self, read: Reader, segment: Count, x: Row | None, blind: Dice) -> tuple[list[Tensor], Tensor]:
        """A segment's guided draws, and the log of their density over the guide's. Segment 0 has no `x`."""
        layout = self.layout
        draws = layout.first_draws if x is None else layout.later_draws
        record = _Record(read(layout.shift_start(None if x is None else segment)))
        d = [] if x is None else record.departures(layout.coordinates.of(x)[: layout.coordinates.live])
        mean, softness, gain, root = (
            record.matrix(draws.guided, columns) for columns in (1, 1, len(d), draws.guided)
        )
        log_ratio = record.matrix(1, 1)(0, 0)

        source = blind(Stream.GUIDED)
        z = [source.normal() for _ in range(draws.guided)]
        guided = []
        for row, own in enumerate(z):
            pull = sum((gain(row, n) * one for n, one in enumerate(d)), torch.zeros_like(own))
            e = mean(row, 0) + pull / torch.sqrt(1 + read(0)(layout.WARINESS) * softness(row, 0) * pull * pull)
            e = sum((root(row, n) * z[n] for n in range(row, len(z))), e)
            log_ratio = log_ratio + 0.5 * (own - e) * (own + e)
            guided.append(e)
        return guided, log_ratio

    def twist(self, read: Reader, row: Count, segments: Count, x: Row) -> Tensor:
        """What resampling adds to the log-weight of these states, for the sake of the data after this row."""
        record = _Record(read(self.layout.twist_start(row, segments)))
        d = record.departures(self.layout.coordinates.of(x))
        slope, curvature = (record.matrix(len(d), columns) for columns in (1, len(d)))
        total = torch.zeros_like(d[0])
        for n, own in enumerate(d):
            falling = sum((curvature(n, m) * d[m] for m in range(n)), 0.5 * curvature(n, n) * own)
            total = total + (slope(n, 0) - falling) * own
        return read(0)(self.layout.POWER) * total


class _Record:
    """Takes the matrices of one shift or twist in turn. An entry is read only when it is asked for."""

    def __init__(self, number_at: Callable[[int], Tensor]) -> None:
        self._number_at = number_at
        self._next = 0

    def matrix(self, rows: int, columns: int) -> Callable[[int, int], Tensor]:
        first = self._next
        self._next += rows * columns
        return lambda row, column: self._number_at(first + row * columns + column)

    def departures(self, u: Row) -> list[Tensor]:
        centre = self.matrix(len(u), 1)
        return [own - centre(n, 0) for n, own in enumerate(u)]

"""The kernel of the network's particle filter, over a stretch of weeks.

It keeps only each particle's ancestors. At the end it picks one by weight, and finds that one's history again
from its random numbers. So it can be conditional too, as particle Gibbs needs (Andrieu, Doucet and Holenstein
2010).
"""

import math
from functools import cache

import torch

from torchbgc.kernels import cpu
from torchbgc.kernels.graph import Node
from torchbgc.kernels.philox import Stream, normal_and_uniforms
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.blooms.guided_week import Drawn, GuidedWeek
from torchbgc.likelihoods.blooms.wiring import Lanes, Own

#: It resamples when the effective particles fall below this share.
_THRESHOLD = 0.5


class _Filter:
    """Its particles fill whole blocks.

    Each of `mass` and `epoch` has two sides, which the weeks take in turn.
    """

    def __init__(self, k: Program, number: Node, draws_effects: bool) -> None:
        self.k = k
        self.number = number
        self.week = GuidedWeek(k, number, draws_effects)
        self.polygons = self.week.wiring.polygons
        self.first, self.end, self.particles = (k.integer(name) for name in ("first", "end", "particles"))
        self.mass, self.epoch, self.log_weight = (
            k.buffer(name, "f32") for name in ("masses", "epochs", "log_weights")
        )
        self.sums = k.buffer("sums", "f64")
        self.ancestors = k.buffer("ancestors", "i64")
        self.start = Own(k, "start", number * self.polygons)
        self.increment, self.ess = (
            Own(k, name, number * self.week.wiring.weeks) for name in ("increment", "ess")
        )
        self.own = number * self.particles

    def side(self, week: Node) -> Node:
        """The place of particle 0."""
        return 2 * self.own + (week & 1) * self.particles

    def ancestors_of(self, week: Node) -> Node:
        return self.own * (self.end - self.first + 1) + (week - self.first) * self.particles

    def mass_of(self, place: Node) -> Node:
        """Where a particle's first polygon lies. The next is a block further."""
        lane = place & (self.k.lanes - 1)
        return (place - lane) * self.polygons + lane

    def begin(self) -> None:
        k = self.k
        with k.range(0, self.particles, k.lanes) as block:
            place = self.side(self.first - 1) + block
            self.epoch.write(place, k.lanes, self.week.E[self.first - 1].cast("f32"))
            self.log_weight.write(self.own + block, k.lanes, 0.0)
            self.ancestors.write(self.ancestors_of(self.first) + block, k.lanes, block + k.lane)
            with k.range(0, self.polygons) as polygon:
                self.mass.write(
                    self.mass_of(place) + polygon * k.lanes, k.lanes, self.start[polygon].cast("f32")
                )

    def advance(self, week: Node) -> Node:
        """It gives the highest log weight."""
        k = self.k
        highest = k.variable(-math.inf)
        with k.range(0, self.particles, k.lanes) as block:
            old = self.side(week - 1) + self.ancestors.read(self.ancestors_of(week) + block, k.lanes)
            new = self.side(week) + block

            def keep(polygon: Node, drawn: Drawn) -> None:
                self.mass.write(self.mass_of(new) + polygon * k.lanes, k.lanes, drawn.mass)

            E, gained = self.week.advance(
                week,
                block + k.lane,
                self.epoch[old],
                lambda polygon: self.mass[self.mass_of(old) + polygon * k.lanes],
                keep,
            )
            self.epoch.write(new, k.lanes, E)
            log_weight = self.log_weight.read(self.own + block, k.lanes) + gained
            log_weight = k.where(log_weight == log_weight, log_weight, -math.inf)
            self.log_weight.write(self.own + block, k.lanes, log_weight)
            highest.set(torch.maximum(highest.get(), log_weight))
        return k.across("max", highest.get())

    def resample(self, week: Node, highest: Node) -> None:
        """Choose the next week's ancestors, independently.

        After the last week, they are the particles picked.
        """
        k = self.k
        total, squares = (k.variable(0.0, "f64", wide=False) for _ in range(2))
        with k.range(0, self.particles, k.lanes) as block:
            weight = k.here(torch.exp(self.log_weight.read(self.own + block, k.lanes) - highest)).cast("f64")
            self.sums.write(self.own + block, k.lanes, total.get() + k.running_sum(weight))
            total.set(total.get() + k.across("sum", weight))
            squares.set(squares.get() + k.across("sum", weight * weight))
        count = self.particles.cast("f64")
        log_mean = highest.cast("f64") + torch.log(total.get() / count)
        ess = total.get() * total.get() / squares.get()
        self.increment[week], self.ess[week] = log_mean, ess
        is_last = week + 1 == self.end
        resamples = is_last | (ess < _THRESHOLD * count)

        with k.range(0, self.particles, k.lanes) as block:
            particle = block + k.lane
            ancestor = k.variable(particle)
            with k.when(resamples):
                _, level, _ = normal_and_uniforms(
                    self.week.key, k.here(particle).cast("u32"), week.cast("u32"), Stream.RESAMPLE
                )
                is_held = (particle == 0) & (k.integer("is_conditional") > 0) & ~is_last
                ancestor.set(k.where(is_held, 0, self.particle_at(level.cast("f64") * total.get())))
            self.ancestors.write(self.ancestors_of(week + 1) + block, k.lanes, ancestor.get())
            kept = self.log_weight.read(self.own + block, k.lanes) - log_mean.cast("f32")
            self.log_weight.write(self.own + block, k.lanes, k.where(resamples, 0.0, kept))

    def particle_at(self, level: Node) -> Node:
        """The first whose running sum of weights passes the level, by bisection."""
        k = self.k
        below = k.variable(0, "i64")
        left = k.variable(self.particles, wide=False)
        goes_on = k.variable(True, "bool", wide=False)
        with k.repeat(goes_on):
            half = left.get() >> 1
            below.set(below.get() + k.where(self.sums[self.own + below.get() + half - 1] <= level, half, 0))
            left.set(left.get() - half)
            goes_on.set(left.get() > 1)
        return below.get()

    def replay(self) -> None:
        """Write the first pick's history over `E`, `A` and `standard`. Every lane follows it."""
        k = self.k
        with k.range(self.first, self.end) as turn:  # each week's first ancestor makes way for the pick's
            week = self.end + self.first - turn
            later = self.ancestors[self.ancestors_of(week)]
            self.ancestors[self.ancestors_of(week - 1)] = self.ancestors[self.ancestors_of(week - 1) + later]
        mass = Lanes(k, "replayed", self.number, self.polygons, "f32")
        with k.range(0, self.polygons) as polygon:
            mass[polygon] = self.start[polygon].cast("f32")

        def scalar(value: Node) -> Node:
            return k.across("max", value).cast("f64")

        with k.range(self.first, self.end) as week:
            particle = k.variable(self.ancestors[self.ancestors_of(week + 1)]).get()

            def keep(polygon: Node, drawn: Drawn) -> None:
                mass[polygon] = drawn.mass
                self.week.A[week * self.polygons + polygon] = scalar(drawn.new)
                self.week.standard[week * self.polygons + polygon] = scalar(drawn.standard)

            E_before = k.variable(self.week.E[week - 1].cast("f32")).get()
            E, _ = self.week.advance(week, particle, E_before, mass.__getitem__, keep)
            self.week.E[week] = scalar(E)


@cache
def filter_kernel(draws_effects: bool) -> cpu.CpuKernel:
    """A task is a filter. A week's `increment` lacks the constants of its measured counts' densities."""
    k = cpu.host().program("f32", "f32")
    with k.tasks() as number:
        one = _Filter(k, number, draws_effects)
        one.begin()
        with k.range(one.first, one.end) as week:
            one.resample(week, one.advance(week))
        one.replay()
    return cpu.CpuKernel(k, cpu.host())

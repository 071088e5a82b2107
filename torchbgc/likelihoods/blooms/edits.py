"""The kernel that tries edits to the epochs and the new blooms, one after another, in each chain.

The innovations stay as they are. An edit's masses are run forward until they can no longer matter to any count.
"""

from collections.abc import Callable
from functools import cache

import torch

from torchbgc.kernels.cpu import CpuKernel
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.blooms.innovations import softened
from torchbgc.likelihoods.blooms.wiring import NO_MASS, Own, Wiring, on_the_cpu

#: The whole numbers of an edit: the cell to empty, the cell to seed, and two weeks to flip. Row 0 stands for
#: none.
PLACES = 4
#: A trial ends when what is left of its change would move the later log masses at counts by this much in all.
_NEGLIGIBLE = 1e-7
#: An edit is refused if on the way its gain strays this far beyond both 0 and its end. That rule is the same
#: for the reverse edit, so it keeps the balance, and it ends a hopeless trial early.
_FURTHEST_STRAY = 50.0


class _Chain:
    def __init__(self, k: Program, chain: Node) -> None:
        self.k = k
        self.wiring = wiring = Wiring(k)

        def own(name: str, entries: Node | int) -> Own:
            return Own(k, name, chain * entries)

        self.E = own("E", wiring.weeks)
        self.A = own("A", wiring.cells)
        self.w = own("w", wiring.cells)
        #: Each epoch's factors of growth.
        self.before = own("before", 2 * wiring.cells)
        self.after = own("after", 2 * wiring.cells)
        #: For each week and each pair of epochs: the log chance of the second, and of no new bloom in it.
        self.calm = own("calm", 4 * wiring.weeks)
        noise = own("noise", 5)
        self.sigma_eta, self.sigma_eps, self.gain, self.spread, self.softness = (noise[n] for n in range(5))
        #: As they stand, and as an edit would have them.
        self.mass, self.tried_mass = own("mass", wiring.cells), own("tried_mass", wiring.cells)
        self.score, self.tried_score = own("score", wiring.weeks), own("tried_score", wiring.weeks)
        #: How the mass moves with what reaches its cell, and how the log masses at later counts move with it.
        self.response = own("response", wiring.cells)
        self.reach = own("reach", wiring.cells)
        #: exp(sigma_eta w)
        self.kick = own("kick", wiring.cells)
        self.leaving = own("leaving", wiring.polygons)

    def epoch(self, week: Node) -> Node:
        return self.E[week].cast("i64")

    def week(self, week: Node, mass: Own, each_cell: Callable[[Node, Node, Node], None]) -> Node:
        """Fill its masses, and give its log density. `each_cell` gets each number, mass and response."""
        k, wiring = self.k, self.wiring
        E = self.epoch(week)
        first = week * wiring.polygons
        score = k.variable(self.calm[4 * week + 2 * self.epoch(week - 1) + E], wide=False)
        with k.range(0, wiring.polygons) as polygon:
            grown = self.before[E * wiring.cells + first + polygon]
            self.leaving[polygon] = mass[first - wiring.polygons + polygon] * grown
        with k.range(0, wiring.polygons) as polygon:
            cell = first + polygon
            carried = wiring.arriving(week, polygon, self.leaving.__getitem__, wide=False)
            new = self.A[cell]
            expected = new + carried * self.after[E * wiring.cells + cell]
            factor = k.variable(self.kick[cell], wide=False)
            response = k.variable(factor.get(), wide=False)
            with k.when((new > 0) & (E == 0), rare=True):
                score.set(-torch.inf)
            with k.when(wiring.number("measurements", cell) > 0):
                surprise = wiring.number("mean_log_count", cell) - torch.log(k.here(expected) + NO_MASS)
                standard = self.gain * surprise + self.spread * self.w[cell]
                factor.set(torch.exp(self.sigma_eta * standard))
                response.set(factor.get() * self.spread * self.spread)
                score.set(score.get() - standard * standard / 2)
            after = expected * factor.get()
            mass[cell] = after
            each_cell(cell, after, response.get())
            wiring.misfits(
                cell,
                after,
                self.sigma_eps,
                lambda cost, _: score.set(score.get() - softened(cost, self.softness)),
            )
        return score.get()

    def survey(self) -> None:
        """The masses and the scores as they stand, from `first_week` on."""

        def keep_response(cell: Node, _: Node, response: Node) -> None:
            self.response[cell] = response

        with self.k.range(self.k.integer("first_week"), self.wiring.weeks) as week:
            self.score[week] = self.week(week, self.mass, keep_response)

    def find_reaches(self) -> None:
        k, wiring = self.k, self.wiring
        with wiring.weeks_backwards() as week, k.range(0, wiring.polygons) as polygon:
            in_epoch = self.epoch(week) * wiring.cells + week * wiring.polygons
            cell = week * wiring.polygons + polygon
            from_here = self.reach[cell] + wiring.number("attention", cell)
            of_arrivals = from_here * self.response[cell] * self.after[in_epoch + polygon]
            with wiring.links_into(week, polygon) as (source, share):
                earlier = (week - 1) * wiring.polygons + source
                self.reach[earlier] = self.reach[earlier] + share * self.before[in_epoch + source] * of_arrivals

    def trial(self, first: Node, last: Node, bar: Node) -> Node:
        """Whether the edit to these weeks gains more than the bar. If so, its masses are kept."""
        k, wiring = self.k, self.wiring
        with k.range((first - 1) * wiring.polygons, first * wiring.polygons) as cell:
            self.tried_mass[cell] = self.mass[cell]
        gain, least, most = (k.variable(0.0, wide=False) for _ in range(3))
        end = k.variable(first, "i64", wide=False)
        goes_on = k.variable(True, "bool", wide=False)
        with k.repeat(goes_on):
            week = end.get()
            left = k.variable(0.0, wide=False)

            def add_what_is_left(cell: Node, mass: Node, _: Node) -> None:
                left.set(left.get() + abs(mass - self.mass[cell]) * self.reach[cell])

            score = self.week(week, self.tried_mass, add_what_is_left)
            self.tried_score[week] = score
            so_far = gain.get() + score - self.score[week]
            gain.set(so_far)
            least.set(torch.minimum(least.get(), so_far))
            most.set(torch.maximum(most.get(), so_far))
            end.set(week + 1)
            has_hope = so_far > torch.clamp_max(bar, 0.0) - _FURTHEST_STRAY
            matters = (week <= last) | ~(left.get() < _NEGLIGIBLE)
            goes_on.set(has_hope & matters & (week + 1 < wiring.weeks))

        total = gain.get()
        is_direct = least.get() > torch.clamp_max(total, 0.0) - _FURTHEST_STRAY
        is_direct &= most.get() < torch.clamp_min(total, 0.0) + _FURTHEST_STRAY
        is_accepted = (total > bar) & is_direct
        with k.when(is_accepted):
            with k.range(first, end.get()) as week:
                self.score[week] = self.tried_score[week]
            with k.range(first * wiring.polygons, end.get() * wiring.polygons) as cell:
                self.mass[cell] = self.tried_mass[cell]
        return is_accepted

    def attempt(self, edit: Node) -> None:
        k, wiring = self.k, self.wiring
        emptied, seeded, *flipped = (k.buffer("places", "i64")[PLACES * edit + n] for n in range(PLACES))
        weeks = [emptied // wiring.polygons, seeded // wiring.polygons, *flipped]
        first, last = wiring.weeks, k.constant(0, "i64")
        for week in weeks:
            first = k.where((week > 0) & (week < first), week, first)
            last = k.where(week > last, week, last)

        def flip() -> None:
            for week in flipped:
                self.E[week] = k.where(week > 0, 1 - self.E[week], 0.0)

        with k.when((seeded == emptied) | (self.A[seeded] == 0)):
            old = self.A[emptied]
            self.A[emptied] = 0.0
            self.A[seeded] = wiring.number("seed", edit)
            flip()
            is_accepted = self.trial(first, last, wiring.number("bar", edit))
            with k.when(~is_accepted):
                flip()
                self.A[seeded] = 0.0
                self.A[emptied] = old


@cache
def edit_kernel() -> CpuKernel:
    """A task is a chain. With no edits, it only finds the masses and the scores.

    `mass` must hold the weeks before `first_week`, and `reach` must hold 0 if there are edits.
    """

    def write(k: Program) -> None:
        with k.tasks() as number:
            chain = _Chain(k, number)
            chain.survey()
            first = k.buffer("first_edit", "i64")
            with k.when(first[number] < first[number + 1]):
                chain.find_reaches()
            with k.range(first[number], first[number + 1]) as edit:
                chain.attempt(edit)

    return on_the_cpu(write)

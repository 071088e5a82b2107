"""The kernels of a week's density given the masses of the week before, in each epoch, and of its gradient.

New blooms are summed out, as `NetworkSolver.transition` has them. A task is one week of a block of sets.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.cpu import CpuKernel
from torchbgc.kernels.derivatives import pull_back
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.blooms.wiring import Lanes, Tables, Wiring, in_blocks, on_the_cpu, out_of_blocks
from torchbgc.systems.network.solver import (
    log_one_plus_exp,
    log_surviving,
    normal_log_density,
    with_a_new_bloom,
)

#: The columns of `numbers`.
NUMBERS = ("a", "b", "sigma_eta", "sigma_eps")
#: What a week gives: the masses' log density in either epoch, and that of its counts.
_TERMS = 3
_EPOCHS = (0, 1)


class Inputs(NamedTuple):
    """Each has the sets on its first axis. The weeks begin with row 0."""

    log_mass: Tensor
    #: The log growths, as [sets, each epoch, weeks, polygons].
    before: Tensor
    after: Tensor
    initiation: Tensor
    numbers: Tensor


class _Week:
    def __init__(self, k: Program, task: Node) -> None:
        self.k = k
        self.wiring = wiring = Wiring(k)
        self.task = task
        self.block = task // (wiring.weeks - 1)
        self.week = 1 + task - self.block * (wiring.weeks - 1)
        self.first = self.week * wiring.polygons
        self.log_mass, self.before, self.after, self.initiation = self.fields("")
        numbers = Lanes(k, "numbers", self.block, len(NUMBERS))
        self.a, self.b, self.sigma_eta, self.sigma_eps = (numbers[n] for n in range(len(NUMBERS)))
        self.leaving = Lanes(k, "leaving", task, 2 * wiring.polygons)

    def fields(self, prefix: str) -> list[Lanes]:
        sizes = {"log_mass": 1, "before": 2, "after": 2, "initiation": 1}
        return [Lanes(self.k, prefix + name, self.block, n * self.wiring.cells) for name, n in sizes.items()]

    def departure(self, polygon: Node) -> tuple[list[Node], list[Tensor]]:
        """What the mass that leaves a polygon depends on, and that mass in each epoch."""
        cell = self.first + polygon
        last = self.log_mass[cell - self.wiring.polygons]
        growths = [self.before[E * self.wiring.cells + cell] for E in _EPOCHS]
        alive = log_surviving(last, self.wiring.number("log_extinction", polygon))
        return [last, *growths], [torch.exp(alive + growth) for growth in growths]

    def depart(self) -> None:
        with self.k.range(0, self.wiring.polygons) as polygon:
            for E, mass in enumerate(self.departure(polygon)[1]):
                self.leaving[2 * polygon + E] = mass

    def arrival(self, polygon: Node) -> tuple[list[Node], list[Tensor], Tensor]:
        """What a cell's density depends on, that density in each epoch, and P(I = 1 | E = 1)."""
        wiring = self.wiring
        cell = self.first + polygon
        arrivals = [self.arriving(polygon, E) for E in _EPOCHS]
        growths = [self.after[E * wiring.cells + cell] for E in _EPOCHS]
        log_mass, logit = self.log_mass[cell], self.initiation[cell]
        background = wiring.number("background", polygon)
        decayed, grown = (torch.exp(g) * mass + background for g, mass in zip(growths, arrivals, strict=True))

        variance = self.sigma_eta * self.sigma_eta
        seeded_mean, spread = with_a_new_bloom(grown, self.a, self.b)
        without = normal_log_density(log_mass, torch.log(grown), variance)
        seeded = normal_log_density(log_mass, seeded_mean, variance + spread)
        log_odds = logit + seeded - without
        # The larger term leads, so that no digits are lost where the other is far smaller.
        larger = self.k.where(log_odds > 0, logit + seeded, without)
        either = larger + log_one_plus_exp(self.k.where(log_odds > 0, -log_odds, log_odds))
        densities = [
            normal_log_density(log_mass, torch.log(decayed), variance),
            either - log_one_plus_exp(logit),
        ]
        causes = [log_mass, logit, *growths, *arrivals, self.a, self.b, self.sigma_eta]
        return causes, densities, torch.sigmoid(log_odds)

    def arriving(self, polygon: Node, E: int) -> Node:
        return self.wiring.arriving(self.week, polygon, lambda source: self.leaving[2 * source + E])

    def forwards(self) -> None:
        k, wiring = self.k, self.wiring
        chance = Lanes(k, "chance", self.block, wiring.cells)
        terms = Lanes(k, "terms", self.task, _TERMS)
        self.depart()
        with k.range(0, wiring.polygons) as polygon:
            cell = self.first + polygon
            _, densities, chance[cell] = self.arrival(polygon)
            for E, density in enumerate(densities):
                terms.add(E, density)
            mass = torch.exp(self.log_mass[cell])
            wiring.misfits(cell, mass, self.sigma_eps, lambda misfit, _: terms.add(2, -misfit))

    def backwards(self) -> None:
        """`of_last` gets the slopes in last week's masses, since another task writes that week's own."""
        k, wiring = self.k, self.wiring
        of_terms = Lanes(k, "of_terms", self.task, _TERMS)
        of_log_mass, of_before, of_after, of_initiation = self.fields("of_")
        of_last = Lanes(k, "of_last", self.block, wiring.cells)
        of_leaving = Lanes(k, "of_leaving", self.task, 2 * wiring.polygons)
        of_numbers = Lanes(k, "of_numbers", self.task, len(NUMBERS))
        self.depart()
        with k.range(0, wiring.polygons) as polygon:
            cell = self.first + polygon
            causes, densities, _ = self.arrival(polygon)
            slopes = pull_back(causes, densities, [of_terms[E] for E in _EPOCHS])
            of_log_mass[cell], of_initiation[cell], of_after[cell], of_after[wiring.cells + cell] = slopes[:4]
            for n, slope in enumerate(slopes[6:]):
                of_numbers.add(n, slope)
            with wiring.links_into(self.week, polygon) as (source, share):
                for E, of_arrivals in enumerate(slopes[4:6]):
                    of_leaving.add(2 * source + E, share * of_arrivals)

            def add_count(misfit: Node, z: Node) -> None:
                (slope,) = pull_back([z], [misfit], [of_terms[2] / self.sigma_eps])
                of_log_mass.add(cell, slope)
                of_numbers.add(NUMBERS.index("sigma_eps"), slope * z)

            wiring.misfits(cell, torch.exp(self.log_mass[cell]), self.sigma_eps, add_count)
        with k.range(0, wiring.polygons) as polygon:
            cell = self.first + polygon
            slopes = pull_back(*self.departure(polygon), [of_leaving[2 * polygon + E] for E in _EPOCHS])
            of_last[cell - wiring.polygons], of_before[cell], of_before[wiring.cells + cell] = slopes


@cache
def _kernel(is_backwards: bool) -> CpuKernel:
    def write(k: Program) -> None:
        with k.tasks() as task:
            week = _Week(k, task)
            if is_backwards:
                week.backwards()
            else:
                week.forwards()

    return on_the_cpu(write)


class _WeeklyDensity(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tables: Tables, threads: int, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        lanes = {name: in_blocks(values) for name, values in zip(Inputs._fields, inputs, strict=True)}
        blocks, weeks, _, width = lanes["log_mass"].shape
        terms = lanes["log_mass"].new_zeros(blocks, weeks - 1, _TERMS, width)
        chance = torch.zeros_like(lanes["log_mass"])
        context.tasks, context.threads = blocks * (weeks - 1), threads
        context.arguments = {**tables, **lanes, "leaving": torch.empty_like(lanes["before"])}
        _kernel(False)(context.tasks, threads, {**context.arguments, "terms": terms, "chance": chance})
        found = out_of_blocks(terms, len(inputs[0])), out_of_blocks(chance, len(inputs[0]))
        context.mark_non_differentiable(found[1])
        return found

    @staticmethod
    def backward(context: Any, of_terms: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        given = context.arguments
        slopes = {f"of_{name}": torch.zeros_like(given[name]) for name in Inputs._fields}
        by_week = slopes["of_numbers"][:, None].repeat(1, of_terms.shape[1], 1, 1)
        work = {"of_last": torch.zeros_like(given["log_mass"]), "of_leaving": torch.zeros_like(given["before"])}
        arguments = {**given, **slopes, **work, "of_numbers": by_week, "of_terms": in_blocks(of_terms)}
        _kernel(True)(context.tasks, context.threads, arguments)
        slopes["of_log_mass"] += work["of_last"]
        slopes["of_numbers"] = by_week.sum(1)
        return None, None, *(out_of_blocks(slope, len(of_terms)) for slope in slopes.values())


class Weekly(NamedTuple):
    #: [sets, weeks - 1, each epoch]
    by_epoch: Tensor
    #: [sets]: the log density of the log counts, without the constants of the measured counts.
    of_counts: Tensor
    #: [sets, weeks - 1, polygons]: P(I = 1 | E = 1).
    chance_of_start: Tensor


def weekly_density(tables: Tables, threads: int, inputs: Inputs) -> Weekly:
    terms, chance = _WeeklyDensity.apply(tables, threads, *inputs)
    return Weekly(terms[..., :2], terms[..., 2].sum(1), chance[:, 1:])

"""The kernel of a Hamiltonian trajectory, in the innovations, the new blooms' masses and some parameters.

Its force takes the log growth as linear in the parameters' values, and their unconstrained prior as normal.
Both are so for `hab`. A trajectory keeps volume and can be reversed under any force, so the true density at its
end makes the step exact for every model.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.cpu import CpuKernel
from torchbgc.kernels.derivatives import pull_back
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program, Variable
from torchbgc.likelihoods.blooms.innovations import Pull, softened
from torchbgc.likelihoods.blooms.wiring import NO_MASS, Lanes, Wiring, on_the_cpu

#: The columns of the table `coordinates`, which has a row for each parameter that moves.
COLUMNS = ("edge", "span", "is_interval", "is_half", "prior_mean", "prior_precision", "pace")
#: The parameters that it moves beside those of growth. `A` holds each new bloom's mass times b, so that they
#: all change with b. The draws of b given the masses move it the other way.
SCALES = ("sigma_eta", "sigma_eps", "b")
#: The counts pin a new bloom's log mass about this much more tightly than an innovation.
PACE_OF_A_BLOOM = 0.3
#: No force passes through less mass than this, whose reciprocal would overflow.
_LEAST_MASS = 1e-250


class Shape(NamedTuple):
    """What a kernel is compiled for."""

    #: How many parameters move. The first so many of them act on growth.
    moving: int
    growing: int
    #: The place among them of each of the `SCALES`, unless it is held.
    scales: tuple[int | None, ...]
    grows_before: bool


class _Noise(NamedTuple):
    sigma_eta: Node
    sigma_eps: Node
    gain: Tensor
    spread: Tensor


class _Trajectory:
    def __init__(self, k: Program, block: Node, shape: Shape) -> None:
        self.k = k
        self.shape = shape
        self.wiring = wiring = Wiring(k)

        def for_cells(*names: str) -> list[Lanes]:
            return [Lanes(k, name, block, wiring.cells) for name in names]

        self.E = Lanes(k, "E", block, wiring.weeks)
        self.w, self.w_momentum, self.A, self.A_momentum = for_cells("w", "w_momentum", "A", "A_momentum")
        self.u, self.u_momentum = (Lanes(k, name, block, shape.moving) for name in ("u", "u_momentum"))
        self.u_force = Lanes(k, "u_force", block, 2 * shape.moving)
        # What the pass forwards leaves for the pass back. A slope is that of the counts' density in log mass.
        self.mass, self.expected, self.before, self.after = for_cells("mass", "expected", "before", "after")
        self.surprise, self.slope = for_cells("surprise", "slope")
        self.leaving, self.of_leaving, self.of_mass = (
            Lanes(k, name, block, wiring.polygons) for name in ("leaving", "of_leaving", "of_mass")
        )
        constants = Lanes(k, "constants", block, 7)
        self.step, self.a, self.softness, self.pull, *self.held_scales = (constants[n] for n in range(7))

    def coordinate(self, row: int, column: str) -> Node:
        return self.wiring.number("coordinates", row * len(COLUMNS) + COLUMNS.index(column))

    def value(self, row: int, u: Node) -> Node:
        """As `ParameterSpace.constrain` has it."""
        shape = self.k.where(self.coordinate(row, "is_half") > 0, torch.exp(u), u)
        shape = self.k.where(self.coordinate(row, "is_interval") > 0, torch.sigmoid(u), shape)
        return self.coordinate(row, "edge") + self.coordinate(row, "span") * shape

    def terms(self, stage: str, cell: Node, is_favourable: Node) -> list[Node]:
        """Of a cell's log growth: the slope in each parameter, and then the constant."""
        size = self.shape.growing + 1
        in_epochs = [
            [self.wiring.number(stage, (2 * cell + E) * size + n) for E in (1, 0)] for n in range(size)
        ]
        return [self.k.where(is_favourable, *pair) for pair in in_epochs]

    def growth(self, stage: str, cell: Node, is_favourable: Node, values: Sequence[Node]) -> Tensor:
        *slopes, constant = self.terms(stage, cell, is_favourable)
        return torch.exp(sum((slope * value for slope, value in zip(slopes, values, strict=False)), constant))

    def forwards(self, values: Sequence[Node], noise: _Noise, unit: Node) -> Node:
        """It gives the slope of the counts' density in sigma_eps. `unit` is 1 / b."""
        k, wiring = self.k, self.wiring
        of_sigma_eps = k.variable(0.0)
        with k.range(1, wiring.weeks) as week:
            is_favourable = self.E[week] > 0
            with k.range(0, wiring.polygons) as polygon:
                cell = week * wiring.polygons + polygon
                leaving = self.mass[cell - wiring.polygons]
                if self.shape.grows_before:
                    self.before[cell] = grown = self.growth("before_terms", cell, is_favourable, values)
                    leaving = leaving * grown
                self.leaving[polygon] = leaving
            with k.range(0, wiring.polygons) as polygon:
                cell = week * wiring.polygons + polygon
                self.after[cell] = grown = self.growth("after_terms", cell, is_favourable, values)
                expected = self.A[cell] * unit + grown * wiring.arriving(
                    week, polygon, self.leaving.__getitem__
                )
                self.expected[cell] = expected
                standard = k.variable(self.w[cell])
                with k.when(wiring.number("measurements", cell) > 0):
                    surprise = wiring.number("mean_log_count", cell) - torch.log(k.here(expected) + NO_MASS)
                    self.surprise[cell] = surprise
                    standard.set(noise.gain * surprise + noise.spread * standard.get())
                self.mass[cell] = mass = expected * torch.exp(noise.sigma_eta * standard.get())
                self.slope[cell] = 0.0

                def add(misfit: Node, z: Node) -> None:
                    (of_z,) = pull_back([z], [softened(misfit, self.softness)], [1 / noise.sigma_eps])
                    self.slope.add(cell, of_z)
                    of_sigma_eps.set(of_sigma_eps.get() + of_z * z)

                wiring.misfits(cell, mass, noise.sigma_eps, add)
        return of_sigma_eps.get()

    def backwards(self, noise: _Noise, unit: Node, kick: Node, drift: Node) -> tuple[list[Node], _Noise, Node]:
        """Kick and move each cell, and give the slopes in the growth's parameters, the noise and the unit."""
        k, wiring = self.k, self.wiring
        of_values = [k.variable(0.0) for _ in range(self.shape.growing)]
        of_sigma_eta, of_gain, of_spread, of_unit = (k.variable(0.0) for _ in range(4))

        def add_growth(stage: str, cell: Node, is_favourable: Node, of_log_growth: Node) -> None:
            for total, slope in zip(of_values, self.terms(stage, cell, is_favourable), strict=False):
                _add(total, slope * of_log_growth)

        with k.range(0, wiring.polygons) as polygon:
            self.of_mass[polygon] = self.of_leaving[polygon] = 0.0
        with wiring.weeks_backwards() as week:
            is_favourable = self.E[week] > 0
            with k.range(0, wiring.polygons) as polygon:
                cell = week * wiring.polygons + polygon
                w = self.w[cell]
                of_log_mass = self.of_mass[polygon] * self.mass[cell] + self.slope[cell]
                standard = k.variable(w)
                of_w = k.variable(noise.sigma_eta * of_log_mass - w)
                of_log_expected = k.variable(of_log_mass)
                with k.when(wiring.number("measurements", cell) > 0):
                    surprise = self.surprise[cell]
                    standard.set(noise.gain * surprise + noise.spread * w)
                    of_standard = noise.sigma_eta * of_log_mass - standard.get()
                    of_w.set(of_standard * noise.spread)
                    of_log_expected.set(of_log_mass - of_standard * noise.gain)
                    _add(of_gain, of_standard * surprise)
                    _add(of_spread, of_standard * w)
                _add(of_sigma_eta, of_log_mass * standard.get())
                self.w_momentum[cell] = momentum = self.w_momentum[cell] + kick * of_w.get()
                self.w[cell] = w + drift * momentum

                expected, new = self.expected[cell], self.A[cell]
                of_expected = k.where(expected > _LEAST_MASS, of_log_expected.get() / expected, 0.0)
                add_growth("after_terms", cell, is_favourable, of_expected * (expected - new * unit))
                _add(of_unit, of_expected * new)
                self.move_a_bloom(cell, new, of_expected * unit, kick, drift)
                of_arrivals = of_expected * self.after[cell]
                with wiring.links_into(week, polygon) as (source, share):
                    self.of_leaving.add(source, share * of_arrivals)
            with k.range(0, wiring.polygons) as polygon:
                cell = week * wiring.polygons + polygon
                of_mass = self.of_leaving[polygon]
                if self.shape.grows_before:
                    of_mass = of_mass * self.before[cell]
                    add_growth("before_terms", cell, is_favourable, of_mass * self.mass[cell - wiring.polygons])
                self.of_mass[polygon] = of_mass
                self.of_leaving[polygon] = 0.0
        of_noise = _Noise(of_sigma_eta.get(), k.constant(0.0), of_gain.get(), of_spread.get())
        return [total.get() for total in of_values], of_noise, of_unit.get()

    def move_a_bloom(self, cell: Node, new: Node, of_new: Node, kick: Node, drift: Node) -> None:
        k = self.k
        with k.when(k.across("any", new > 0), rare=True):
            new = k.here(new)
            force = k.where(new > 0, (of_new - 1) * new + self.a, 0.0)
            self.A_momentum[cell] = momentum = self.A_momentum[cell] + PACE_OF_A_BLOOM * kick * force
            self.A[cell] = new * torch.exp(PACE_OF_A_BLOOM * drift * momentum)

    def leap(self, kick: Node, drift: Node, is_first: Node) -> None:
        k = self.k
        points = [self.u[row] for row in range(self.shape.moving)]
        values = [self.value(row, u) for row, u in enumerate(points)]
        places = zip(self.shape.scales, self.held_scales, strict=True)
        sigma_eta, sigma_eps, b = (held if place is None else values[place] for place, held in places)
        unit = b.reciprocal()
        noise = _Noise(sigma_eta, sigma_eps, *Pull.of(sigma_eta, sigma_eps, self.pull))

        of_sigma_eps = self.forwards(values, noise, unit)
        of_values, of_noise, of_unit = self.backwards(noise, unit, kick, drift)
        # Each count's density has 1 / sigma_eps, and the innovation of a cell with any has the Jacobian
        # `spread`.
        of_noise = of_noise._replace(
            sigma_eps=of_sigma_eps - k.integer("measured_counts").cast("f64") / sigma_eps,
            spread=of_noise.spread + k.integer("measured_cells").cast("f64") / noise.spread,
        )
        forces = pull_back(points, [*values[: len(of_values)], *noise, unit], [*of_values, *of_noise, of_unit])
        for row, (u, force) in enumerate(zip(points, forces, strict=True)):
            force = force - self.coordinate(row, "prior_precision") * (u - self.coordinate(row, "prior_mean"))
            pace = self.coordinate(row, "pace")
            self.u_force[k.where(is_first, k.constant(row, "i64"), self.shape.moving + row)] = force
            self.u_momentum[row] = momentum = self.u_momentum[row] + pace * kick * force
            self.u[row] = u + pace * drift * momentum


def _add(total: Variable, term: Tensor) -> None:
    total.set(total.get() + term)


@cache
def leapfrog_kernel(shape: Shape) -> CpuKernel:
    """A task is a block of chains, which takes `leaps` steps. `u_force` gets the first force and the last."""

    def write(k: Program) -> None:
        with k.tasks() as block:
            trajectory = _Trajectory(k, block, shape)
            leaps = k.integer("leaps")
            with k.range(0, leaps + 1) as leap:
                kick = k.where((leap == 0) | (leap == leaps), trajectory.step / 2, trajectory.step)
                trajectory.leap(kick, drift=k.where(leap == leaps, 0.0, trajectory.step), is_first=leap == 0)

    return on_the_cpu(write)

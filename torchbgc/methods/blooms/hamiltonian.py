"""The Hamiltonian move of the innovations, the new blooms' masses, and the parameters of growth and noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.blooms.fields import Fields
from torchbgc.likelihoods.blooms.history import Density, History
from torchbgc.likelihoods.blooms.innovations import Leniency
from torchbgc.likelihoods.blooms.leapfrog import SCALES, Shape, leapfrog_kernel
from torchbgc.likelihoods.blooms.wiring import Tables, in_blocks, out_of_blocks

#: The first step and paces are small enough for any record. They grow within some tens of moves.
_FIRST_STEP, _FIRST_PACE = 0.02, 0.01
#: Steps are tuned to this chance of acceptance, and are never so long that an innovation alone is unstable.
_AIM, _LONGEST_STEP = 0.75, 0.7
#: A parameter's pace is this many times its SD given all else. The innovations hold the step well below 1.
_BOLDNESS = 2.0
#: The mean of log |z| for a standard normal z. Logarithms keep one wild force from setting a pace.
_MEAN_LOG_SIZE = -0.635
#: Each step is scaled by a factor in this range, so that no trajectory keeps returning to its start.
_JITTER = (0.7, 1.3)
#: A quarter turn of a standard normal takes 1.6. The parameters go on gaining beyond that.
_LENGTH, _MOST_LEAPS = 2.2, 48
#: The normal that stands for the prior in the force is fitted to this many draws.
_PRIOR_DRAWS = 4000
#: The slopes of growth are differences over this share of a value, or of 1.
_NUDGE = 1e-6


class Tuning(NamedTuple):
    #: One for each chain.
    steps: Tensor
    #: For each parameter that moves.
    paces: Tensor
    #: The unconstrained point at which growth is made linear.
    centre: Tensor


class Trajectory(NamedTuple):
    end: History
    #: For each chain: the kinetic energy that it lost, and the change in the force on its parameters.
    work: Tensor
    change: Tensor


class Hamiltonian:
    def __init__(self, density: Density) -> None:
        self.density = density
        space = density.space
        self._growing = [space.names[column] for column in density.growing]
        names = list(dict.fromkeys([*self._growing, *(name for name in SCALES if name in space.free)]))
        #: The columns of a point that move.
        self.columns = [space.names.index(name) for name in names]
        self._scales = tuple(names.index(name) if name in names else None for name in SCALES)

        drawn = space.starting_points(random_source(0, "prior"), _PRIOR_DRAWS)
        sds = [
            float(drawn[:, n].std()) if space.free[name].proper else math.inf
            for n, name in enumerate(space.names)
        ]
        self._prior_sds = drawn.new_tensor(sds)[self.columns]
        self._coordinates = torch.stack([*space.mapping, drawn.mean(0)], 1)[self.columns]
        self._latest: tuple[Tensor, dict[str, Tensor]] | None = None

    def first_tuning(self, u: Tensor) -> Tuning:
        return Tuning(
            u.new_full([len(u)], _FIRST_STEP), u.new_full([len(self.columns)], _FIRST_PACE), u.mean(0)
        )

    def tuned(self, tuning: Tuning, trajectory: Trajectory, chances: Tensor, rate: float) -> Tuning:
        """After one move, whose ends had these chances of acceptance."""
        steps = (tuning.steps * (2 * rate * (chances - _AIM)).exp()).clamp_max(_LONGEST_STEP)
        # A force's SD is one over its parameter's. Its change shows that SD, even far from the posterior.
        sizes = (trajectory.change[chances > 0].abs() / math.sqrt(2)).log().mean(0) - _MEAN_LOG_SIZE
        wanted = torch.minimum(-sizes, self._prior_sds.log()) + math.log(_BOLDNESS)
        log_paces = tuning.paces.log()
        log_paces = torch.where(wanted.isfinite(), log_paces.lerp(wanted, rate / 2), log_paces)
        return tuning._replace(steps=steps, paces=log_paces.exp())

    def trajectory(
        self, history: History, tuning: Tuning, leniency: Leniency, source: np.random.Generator
    ) -> Trajectory:
        density = self.density
        chains = len(history.u)
        blooms = history.A.nonzero(as_tuple=True)
        momenta = {
            "u_momentum": torch.from_numpy(source.standard_normal((chains, len(self.columns)))),
            "w_momentum": torch.from_numpy(source.standard_normal(history.w.shape)),
            "A_momentum": torch.zeros_like(history.A),
        }
        momenta["A_momentum"][blooms] = torch.from_numpy(source.standard_normal(len(blooms[0])))
        fields = density.fields(history.u)
        steps = tuning.steps * torch.from_numpy(source.uniform(*_JITTER, chains))
        softness, pull = (torch.full_like(steps, number) for number in (leniency.softness, leniency.pull))
        b = fields.named["b"]
        constants = [steps, fields.named["a"], softness, pull, *fields.sigmas(leniency), b]
        given = {
            "E": history.E,
            "A": history.A * b[:, None, None],  # in units of 1 / b, so that b and the seeds move together
            "w": history.w,
            "u": history.u[:, self.columns],
            **momenta,
        }
        lanes = {name: in_blocks(values) for name, values in given.items()}
        lanes["constants"] = in_blocks(torch.stack(constants, 1))
        lanes["u_force"] = torch.empty_like(lanes["u"]).repeat(1, 2, 1)
        lanes["mass"] = torch.zeros_like(lanes["w"])
        lanes |= {
            name: torch.empty_like(lanes["w"]) for name in ("expected", "before", "after", "surprise", "slope")
        }
        lanes |= {name: torch.empty_like(lanes["w"][:, 0]) for name in ("leaving", "of_leaving", "of_mass")}

        terms = self._linear_growth(tuning.centre)
        scales, paces = self._scales, tuning.paces.clone()
        if leniency.sigmas is not None:  # a search holds them
            paces[[place for place in scales if place is not None]] = 0
            scales = (None,) * len(SCALES)
        shared: Tables = {
            "coordinates": torch.column_stack([self._coordinates, self._prior_sds**-2, paces]),
            "leaps": min(_MOST_LEAPS, math.ceil(_LENGTH / float(tuning.steps.median()))),
            "measured_counts": density.measured_counts,
            "measured_cells": density.measured_cells,
        }
        shape = Shape(len(self.columns), len(self._growing), scales, "before_terms" in terms)
        leapfrog_kernel(shape)(
            len(lanes["w"]), density.system.target.threads, {**density.tables, **terms, **shared, **lanes}
        )

        def found(name: str) -> Tensor:
            return out_of_blocks(lanes[name], chains)

        first, last = found("u_force").view(chains, 2, -1).unbind(1)
        u = history.u.clone()
        u[:, self.columns] = found("u")
        b = density.fields(u).named["b"]
        work = sum(_kinetic(drawn) - _kinetic(found(name)) for name, drawn in momenta.items())
        return Trajectory(
            history._replace(u=u, A=found("A") / b[:, None, None], w=found("w")),
            torch.as_tensor(work),
            last - first,
        )

    def _linear_growth(self, centre: Tensor) -> dict[str, Tensor]:
        """Each stage's slopes and constant, as [weeks, polygons, each epoch, terms].

        One that is 0 is left out.
        """
        if self._latest is not None and self._latest[0] is centre:
            return self._latest[1]
        space = self.density.space
        columns = [list(space.parameters).index(name) for name in self._growing]
        parameters = space.parameters_at(centre).repeat(len(columns) + 1, 1)
        values = parameters[-1, columns]
        nudges = _NUDGE * values.abs().clamp_min(1)
        parameters[range(len(columns)), columns] += nudges
        fields = Fields(self.density.system, parameters)

        def terms(growth: Tensor) -> Tensor:
            growth = growth.permute(2, 3, 1, 0)
            slopes = (growth[..., :-1] - growth[..., -1:]) / nudges
            return torch.cat([slopes, growth[..., -1:] - slopes @ values[:, None]], -1).contiguous()

        found = {"after_terms": terms(fields.after)}
        if fields.before.any():
            found["before_terms"] = terms(fields.before)
        self._latest = centre, found
        return found


def _kinetic(momenta: Tensor) -> Tensor:
    return momenta.flatten(1).square().sum(1) / 2

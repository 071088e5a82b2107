"""Fit a bloom model by SVI, from several starts that are read off the data. The highest ELBO is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.devices import HOST
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.adapted import likely_path
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.ascent import MOST_STEPS, Ascent, Pace, climb, elbo_group
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.bloom_guide import Anchor, BloomProgram, Tuned, guide_about
from torchbgc.methods.bloom_starts import guessed_start
from torchbgc.methods.seeded_pyro import drawing_from, own_generator
from torchbgc.methods.seeding import seeded_path
from torchbgc.results.groups import DrawAxes
from torchbgc.systems.base import Paths
from torchbgc.systems.network.network import THIN_SHARE, Network
from torchbgc.systems.network.solver import Blooms

#: Unasked. The ELBO has local maxima, and three starts show whether they matter.
_RESTARTS = 3
#: All but the first start are scattered by this SD, on the log scale.
_SCATTER = 0.2
#: A step moves a log mass by about this much, which is well within its spread.
_RATE = 0.04
#: The ELBO's noise grows with the polygon-weeks, so its tolerance is 1 and this much for each.
_TOLERANCE_FOR_A_CELL = 5e-4
#: Windows of SVI that improve the parameters before the path is drawn again.
_FIRST_WINDOWS = 4
#: The filter for a starting path takes this many particle-cells, which is seconds, within this
#: range of particles.
_FILTER_BUDGET, _FEWEST_PARTICLES, _MOST_PARTICLES = 2e7, 200, 1500
#: A first chance of initiation for a thinly sampled network, where most onsets are older blooms arriving.
_RARE = 0.005
#: The stored draws of the parameters, and how many of them come with a path, which is far larger.
_STORED_DRAWS, _STORED_PATHS = 2000, 200
#: This many weeks after the season a bloom has decayed, and over this share of detections cannot be strays.
_WEEKS_TO_DECAY, _MOST_LATE = 8, 0.05

TOO_NARROW = (
    "Variational intervals are too narrow. Against PMMH on 3 polygons, they had about half the right width "
    "for alpha, b and the sigmas, and a 25th of it for gamma, which those data left open."
)
_THIN = (
    f"Under {THIN_SHARE:.0%} of the polygon-weeks have a count, so the fit depends on its start. "
    "On simulated data this thin, gamma and the sigmas came out 45-75% too high, far outside their intervals. "
    "Take the estimates as rough. More --restarts may find a higher ELBO."
)


class Restart(NamedTuple):
    anchor: Anchor
    ascent: Ascent

    def to(self, device: torch.device) -> "Restart":
        return Restart(Anchor(*(part.to(device) for part in self.anchor)), self.ascent.to(device))


class BloomState(NamedTuple):
    #: By number. One that has not begun is None, or lies past the end.
    restarts: tuple[Restart | None, ...]


class BloomVariational(Method[BloomState]):
    name = "svi"
    state_type = BloomState

    def __init__(self, likelihood: Enumeration, effort: Effort) -> None:
        likelihood.system.require_room(_STORED_PATHS)
        self.likelihood = likelihood
        self.restarts = effort.restarts or _RESTARTS
        self.most_steps = effort.steps or MOST_STEPS

    def init(self, context: Context) -> BloomState:
        return BloomState(())

    def step(self, state: BloomState, context: Context) -> BloomState:
        """One window, of as many restarts as there are workers."""
        restarts = self._padded(state)
        numbers = self._unfinished(state)[: context.workers.count]
        tasks = [(restarts[number], context.seed, number) for number in numbers]
        for number, restart in zip(numbers, context.workers.map(advance, self.likelihood, tasks), strict=True):
            restarts[number] = restart
        return BloomState(tuple(restarts))

    def status(self, state: BloomState) -> Status:
        unfinished = self._unfinished(state)
        number = unfinished[0] if unfinished else self.restarts - 1
        restart = self._padded(state)[number]
        steps = len(restart.ascent.elbo) if restart else 0
        return Status(
            f"Restart {number + 1} of {self.restarts}", steps, self.most_steps, finished=not unfinished
        )

    def finish(self, state: BloomState, context: Context) -> Outcome:
        system = self.likelihood.system
        begun = [restart for restart in state.restarts[: self.restarts] if restart]
        begun.sort(key=lambda restart: -restart.ascent.level)
        best = begun[0]
        tuned = Tuned(*best.ascent.values)

        u, blooms = self._draw_paths(best.to(system.target.device), context.seed)
        paths = Paths(system.flattened(blooms), system.space.parameters_at(u), DrawAxes.of(1, _STORED_PATHS))
        z = u.new_tensor(context.source.standard_normal((_STORED_DRAWS - _STORED_PATHS, len(system.space))))
        draws = system.space.constrain(torch.cat([u, tuned.mean + z @ tuned.root.T]))
        levels = ", ".join(f"{restart.ascent.level:.0f}" for restart in begun)
        return Outcome(
            draws[None],
            [*_data_checks(system.network), best.ascent.check()],
            facts=best.ascent.facts(),
            notes=[TOO_NARROW, f"The restarts reached ELBOs of {levels}, and the best is kept."],
            groups={"elbo": elbo_group([restart.ascent for restart in begun])},
            settings={"restarts": self.restarts, "steps": self.most_steps},
            paths=paths,
        )

    def _padded(self, state: BloomState) -> list[Restart | None]:
        return [*state.restarts, *[None] * (self.restarts - len(state.restarts))]

    def _unfinished(self, state: BloomState) -> list[int]:
        asked_for = enumerate(self._padded(state)[: self.restarts])
        return [n for n, restart in asked_for if not (restart and restart.ascent.finished(self.most_steps))]

    def _draw_paths(self, restart: Restart, seed: int) -> tuple[Tensor, Blooms]:
        """Draws of `u`, and their paths. The discrete parts are their probabilities given the masses."""
        likelihood = self.likelihood
        tuned = Tuned(*restart.ascent.values)
        program = BloomProgram(likelihood, restart.anchor)
        weeks, polygons = likelihood.shape
        u = tuned.mean.new_empty(_STORED_PATHS, len(tuned.mean))
        sizes = (1, polygons, polygons)
        blooms = Blooms(*(u.new_zeros(weeks + 1, _STORED_PATHS, size, dtype=torch.float32) for size in sizes))
        with torch.no_grad(), drawing_from(own_generator(u.device, seed, "draws")):
            for n in range(_STORED_PATHS):
                u[n], log_mass = program.guide(tuned)
                favourable, initiation = likelihood.probabilities(likelihood.named(u[n]), log_mass)
                blooms.favourable[1:, n, 0] = favourable
                blooms.initiation[1:, n] = initiation
                blooms.density[1:, n] = log_mass.exp() / likelihood.solver.volumes
        return u.cpu(), Blooms(*(part.cpu() for part in blooms))


def advance(likelihood: Enumeration, restart: Restart | None, seed: int, number: int) -> Restart:
    """One more window of a restart, which begins if it is None."""
    source = random_source(seed, "restart", number)
    own_seed = int(source.integers(2**62))
    restart = restart or begin(likelihood, number, source, own_seed)
    return window(likelihood, restart, own_seed)


def window(likelihood: Enumeration, restart: Restart, seed: int) -> Restart:
    import pyro  # it is slow to import

    on_the_device = restart.to(likelihood.solver.device)
    program = BloomProgram(likelihood, on_the_device.anchor)
    elbo = pyro.infer.Trace_ELBO(max_plate_nesting=0)

    def loss(values: Sequence[Tensor]) -> Tensor:
        return elbo.differentiable_loss(program.model, program.guide, Tuned(*values))

    pace = Pace(_RATE, tolerance=1 + _TOLERANCE_FOR_A_CELL * restart.anchor.log_mass.numel())
    return restart._replace(ascent=climb(on_the_device.ascent, loss, pace, seed).to(HOST))


def begin(likelihood: Enumeration, number: int, source: np.random.Generator, seed: int) -> Restart:
    """From the adapted filter's path.

    On a thinly sampled network, every other one searches for its blooms instead.
    """
    system = likelihood.system
    scatter = _SCATTER if number else 0.0
    if system.network.thinly_sampled and number % 2 == 0:
        log_factors, log_mass = seeded_path(
            system.solver,
            lambda log_factors: likelihood.named(guessed_start(system, log_factors, _RARE)),
            source.normal(0, scatter, 3),
        )
        if log_mass.isfinite().all():
            return starting_at(likelihood, guessed_start(system, log_factors, _RARE), log_mass)

    def from_the_filter(u: Tensor) -> Restart:
        particles = int(np.clip(_FILTER_BUDGET / np.prod(likelihood.shape), _FEWEST_PARTICLES, _MOST_PARTICLES))
        return starting_at(likelihood, u, likely_path(system.solver, likelihood.named(u), particles, source))

    guess = guessed_start(system, np.zeros(3))
    restart = from_the_filter(guess + guess.new_tensor(source.normal(0, scatter, len(guess))))
    for _ in range(_FIRST_WINDOWS):
        restart = window(likelihood, restart, seed)
    return from_the_filter(Tuned(*restart.ascent.values).mean)


def starting_at(likelihood: Enumeration, u: Tensor, log_mass: Tensor) -> Restart:
    anchor, tuned = guide_about(likelihood, u, log_mass)
    return Restart(anchor, Ascent.starting_at(tuned))


def _data_checks(network: Network) -> list[Check]:
    detections = network.counts[~network.counts["censored"]]
    recently_in_season = np.convolve(network.in_season, np.ones(_WEEKS_TO_DECAY + 1))[: len(network.weeks)] > 0
    late = 1 - recently_in_season[detections["row"]].mean() if len(detections) else 0.0
    return [
        Check(
            "detections",
            len(detections) > 0,
            "No count is above the detection limit, so the data say nothing of growth or decay.",
        ),
        Check(
            "season",
            late <= _MOST_LATE,
            f"{late:.0%} of the detections come over eight weeks after the season, when the model allows only "
            "decay. Set it, as in --option season=1,12.",
        ),
        Check("sampling", not network.thinly_sampled, _THIN),
    ]

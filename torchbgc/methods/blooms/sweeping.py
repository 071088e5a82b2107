"""One sweep of the Gibbs scheme, which leaves the exact posterior of a bloom network as it is."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.blooms.history import Density, History, Landscape
from torchbgc.likelihoods.blooms.innovations import EXACT, Leniency
from torchbgc.likelihoods.blooms.likelihood import MOST_FILTERED_POLYGONS, OPERATIONS_FOR_A_CELL
from torchbgc.methods.blooms import proposals
from torchbgc.methods.blooms.conditionals import Conditionals
from torchbgc.methods.blooms.hamiltonian import Hamiltonian, Tuning
from torchbgc.methods.blooms.redrawing import redrawn, seasons_of
from torchbgc.methods.mixture import Gaussian

#: Unasked. They fill two blocks of lanes, one for each of two cores.
CHAINS = 8
#: Under this, short chains differ by about each one's own spread at most. Their pooled intervals then hold,
#: though the ends are rough. Chains that are stuck in different accounts of the blooms lie far above it.
TRUSTED_R_HAT = 1.5
#: Particle Gibbs runs in one of so many sweeps, with these particles. Fewer in each sweep gain less for the
#: time.
FILTERED_EVERY, _PARTICLES = 3, 512
#: The operations of a sweep whatever its size, and those for each chain, week and polygon beside the filter's.
_FOR_A_SWEEP, _FOR_A_CELL = 8e8, 2e4
#: The parameters' first SD in the conditional draws. It suits a record with few blooms.
_FIRST_SD = 0.5
#: Growth is made linear again when a parameter's mean has moved this far, in its unconstrained units.
_FAR_FROM_THE_CENTRE = 0.1


class Moves(NamedTuple):
    """The edits of one sweep."""

    #: Rounds in which each bloom is offered a shift.
    shifts: int = 2
    #: The shares of the cells that are offered a birth, and of the weeks in season that are offered a flip.
    births: float = 0.004
    flips: float = 0.15
    #: Whether the parameters of the epochs and the new blooms are drawn.
    conditionals: bool = True
    #: Whether particle Gibbs draws the seasons again, on a network that the filter can follow.
    by_the_filter: bool = False


def usual_moves(sweep: int) -> Moves:
    return Moves(by_the_filter=sweep % FILTERED_EVERY == 0)


class Sweeper(NamedTuple):
    """The chains, and what warm-up has taught their moves."""

    history: History
    tuning: Tuning
    #: The running mean and covariance of the points.
    spread: Gaussian


class Swept(NamedTuple):
    sweeper: Sweeper
    #: Of the history after the Hamiltonian move. The draws that follow it change no mass.
    mass: Tensor
    log_joint: Tensor
    acceptance: Tensor


class Sweeps:
    def __init__(self, density: Density, particles: int | None = None) -> None:
        self.density = density
        self.particles = particles or _PARTICLES
        self.can_filter = density.system.polygons <= MOST_FILTERED_POLYGONS
        self.seasons = seasons_of(density.system.network)
        self.hamiltonian = Hamiltonian(self.density)
        self.conditionals = Conditionals(self.density)

    def starting_at(self, history: History) -> Sweeper:
        u = history.u
        spread = Gaussian(u.mean(0), _FIRST_SD**2 * torch.eye(u.shape[1], dtype=u.dtype))
        return Sweeper(history, self.hamiltonian.first_tuning(u), spread)

    def operations(self, chains: int) -> float:
        """Of one sweep, as `budget.py` counts them."""
        in_the_filter = OPERATIONS_FOR_A_CELL * self.particles / FILTERED_EVERY if self.can_filter else 0
        return _FOR_A_SWEEP + chains * self.density.system.network.residency.size * (
            _FOR_A_CELL + in_the_filter
        )

    def masses(self, history: History) -> Tensor:
        return Landscape(self.density, history, EXACT).surveyed(history).mass

    def sweep(
        self,
        sweeper: Sweeper,
        moves: Moves,
        source: np.random.Generator,
        learning: float = 0.0,
        leniency: Leniency = EXACT,
    ) -> Swept:
        """`learning` is the rate at which the moves adapt. It is exact only at 0, and with no leniency."""
        history, tuning, spread = sweeper
        chains = len(history.u)
        landscape = Landscape(self.density, history, leniency)
        if self.can_filter and moves.by_the_filter:
            history = redrawn(landscape, history, self.seasons, self.particles, source)
        share = proposals.affordable_share(landscape) if self.can_filter else np.ones(chains)
        for _ in range(moves.shifts):
            shifts = proposals.shuffled([proposals.shifts(landscape, history, source)], share, source)
            history = landscape.edited(history, shifts, source).history
        births = proposals.births_and_deaths(landscape, history, moves.births, source)
        flips = proposals.flips(landscape, chains, moves.flips, source)
        history = landscape.edited(history, proposals.shuffled([births, flips], share, source), source).history
        start = landscape.surveyed(history)
        before = landscape.log_joint(start)

        trajectory = self.hamiltonian.trajectory(history, tuning, leniency, source)
        landscape = Landscape(self.density, trajectory.end, leniency)
        end = landscape.surveyed(trajectory.end)
        after = landscape.log_joint(end)
        chances = (after - before + trajectory.work).clamp_max(0).exp().nan_to_num(0)
        is_accepted = torch.from_numpy(source.random(chains)) < chances
        history = history.replaced_where(is_accepted, trajectory.end)
        if moves.conditionals:
            history = self.conditionals.drawn(history, spread.covariance, source)

        if learning:
            tuning = self.hamiltonian.tuned(tuning, trajectory, chances, learning)
        if learning and len(self.density.space):
            spread = spread.blend(Gaussian.fit(history.u), learning / 4)
            if ((spread.mean - tuning.centre)[self.hamiltonian.columns].abs() > _FAR_FROM_THE_CENTRE).any():
                tuning = tuning._replace(centre=spread.mean)
        mass = torch.where(is_accepted[:, None, None], end.mass, start.mass)
        return Swept(Sweeper(history, tuning, spread), mass, torch.where(is_accepted, after, before), chances)

"""Find where the blooms began, by sweeps that at first forgive the counts which no bloom explains.

Otherwise one unexplained count would outweigh all else, and any bloom that leaked a trace to it would be kept.
"""

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.blooms.fields import SIGMAS
from torchbgc.likelihoods.blooms.innovations import Leniency
from torchbgc.methods.blooms.guessing import within_the_priors
from torchbgc.methods.blooms.sweeping import Moves, Sweeper, Sweeps

SWEEPS = 60
#: A first sweep takes as long as this many usual ones: 3 at 136 polygons, and 5 at 408.
SLOWNESS = 4
#: Each goes from its first value to its last by equal factors. The cap is the most that one count can cost.
_CAP = (4.0, 40.0)
_SIGMA_ETA = (0.1, 0.25)
_SIGMA_EPS = (1.6, 0.6)
#: Until these shares of the sweeps, the counts do not pull the masses, the epochs stay favourable, and the new
#: blooms' parameters stay as guessed. Any of them would otherwise make up for a bloom that is yet to be found.
_PULL_FROM, _FLIPS_FROM, _CONDITIONALS_FROM = 0.5, 0.1, 0.7
#: The chains are culled after these sweeps. Earlier, their densities say little of where they will end.
_CULLED_AFTER = range(19, SWEEPS, 10)
_MOVES = Moves(births=0.03, flips=0.5)
_LEARNING = 0.4


def searched(sweeps: Sweeps, sweeper: Sweeper, number: int, source: np.random.Generator) -> Sweeper:
    """After the search's sweep of this number, from 0."""
    progress = number / (SWEEPS - 1)
    cap, sigma_eta, sigma_eps = (
        first * (last / first) ** progress for first, last in (_CAP, _SIGMA_ETA, _SIGMA_EPS)
    )
    pull = max(0.0, (progress - _PULL_FROM) / (1 - _PULL_FROM))
    leniency = Leniency(1 / cap, pull, (sigma_eta, sigma_eps))
    moves = _MOVES._replace(conditionals=progress >= _CONDITIONALS_FROM)
    if progress < _FLIPS_FROM:
        moves = moves._replace(flips=0.0)
    swept = sweeps.sweep(sweeper, moves, source, _LEARNING, leniency)
    after = culled(swept.sweeper, swept.log_joint) if number in _CULLED_AFTER else swept.sweeper
    return after if number < SWEEPS - 1 else _with_sigmas(sweeps, after, (sigma_eta, sigma_eps))


def culled(sweeper: Sweeper, merits: Tensor) -> Sweeper:
    """The worse half of the chains take the places of the better.

    Odd and even ones never mix, so that R-hat can still compare two searches.
    """
    history, tuning, spread = sweeper
    chosen = torch.arange(len(history.u))
    for family in (chosen[0::2].clone(), chosen[1::2].clone()):
        ranked = family[merits[family].argsort(descending=True, stable=True)]
        replaced = len(ranked) // 2
        chosen[ranked[len(ranked) - replaced :]] = ranked[:replaced]
    return Sweeper(history.of_chains(chosen), tuning._replace(steps=tuning.steps[chosen]), spread)


def _with_sigmas(sweeps: Sweeps, sweeper: Sweeper, sigmas: tuple[float, float]) -> Sweeper:
    """The free ones begin where the search left off, and their paces anew."""
    space = sweeps.density.space
    u = sweeper.history.u.clone()
    start = space.unconstrain(within_the_priors(space, dict(zip(SIGMAS, sigmas, strict=True))))
    columns = [column for column, name in enumerate(space.names) if name in SIGMAS]
    u[:, columns] = start[columns]
    paces = sweeper.tuning.paces.minimum(sweeps.hamiltonian.first_tuning(u).paces)
    return sweeper._replace(history=sweeper.history._replace(u=u), tuning=sweeper.tuning._replace(paces=paces))

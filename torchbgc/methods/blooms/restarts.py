"""The restarts of SVI on a bloom network, which climb together."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.ascent import Ascent, Pace, climb_together
from torchbgc.methods.blooms.guide import Anchor, BloomProgram, Tuned, guide_about
from torchbgc.methods.mixture import Gaussian

#: A step moves a log mass by about this much, which is well within its spread.
_RATE = 0.04
#: The ELBO's tolerance in a window is 1 and this much for each polygon-week. Smaller gains come from masses
#: that no count could show, and leave the parameters' guide as it is.
_TOLERANCE_FOR_A_CELL = 0.012


class Restart(NamedTuple):
    anchor: Anchor
    ascent: Ascent

    @classmethod
    def at(cls, likelihood: Enumeration, u: Tensor, mass: Tensor) -> "Restart":
        """From one chain's point and its masses, as [weeks, polygons]."""
        log_mass = (mass[1:] + likelihood.system.solver.background).log()
        anchor, tuned = guide_about(likelihood, u, log_mass)
        return cls(anchor, Ascent.starting_at(tuned))

    @property
    def gaussian(self) -> Gaussian:
        """The guide of the unconstrained parameters."""
        tuned = Tuned(*self.ascent.values)
        return Gaussian(tuned.mean, tuned.root @ tuned.root.T)


def advance(
    likelihood: Enumeration, restarts: Sequence[Restart], numbers: Sequence[int], seed: int
) -> list[Restart]:
    """One more window of each."""
    centres = torch.stack([restart.gaussian.mean for restart in restarts])
    program = BloomProgram(likelihood, [restart.anchor for restart in restarts], centres)

    def losses(values: Sequence[Sequence[Tensor]]) -> Tensor:
        return -program.elbos(Tuned(*map(torch.stack, zip(*values, strict=True))))

    pace = Pace(_RATE, tolerance=1 + _TOLERANCE_FOR_A_CELL * restarts[0].anchor.log_mass.numel(), windows=1)
    seeds = [int(random_source(seed, "restart", number).integers(2**62)) for number in numbers]
    ascents = climb_together([restart.ascent for restart in restarts], losses, pace, seeds)
    return [restart._replace(ascent=ascent) for restart, ascent in zip(restarts, ascents, strict=True)]

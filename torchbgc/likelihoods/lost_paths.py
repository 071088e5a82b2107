"""Set a guided filter beside blind particles, to see whether its guide has left out a mode of the hidden paths.

A guide follows one mode. The particles that would reach another are so rare that no run sees one, so the
estimates are steady, and too low.
"""

import math

import numpy as np
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.abilities import CanLosePaths
from torchbgc.likelihoods.base import Likelihood
from torchbgc.results.findings import Findings

#: The filters are compared at up to this many points.
_MOST_POINTS = 4
#: Each gives this many estimates at a point, which is enough for a standard error.
_ESTIMATES = 8
#: The blind filters take this many operations in all, which is about half a second.
_OPERATIONS = 2e10
#: Fewer blind particles than the first count could show nothing, and more than the second are not needed.
_FEWEST_PARTICLES, _MOST_PARTICLES = 64, 16_384
#: Blind logarithms lie about half their variance too low. Above this one, that would hide all but a gross loss.
_NOISIEST = 10.0
#: A gap counts if it is this many standard errors.
_STANDARD_ERRORS = 4
#: It must also be this large. That is 5% of the paths, which could move a 95% band.
_LEAST_GAP = 0.05


def gap_to_blind(likelihood: Likelihood, parameters: Tensor, source: np.random.Generator) -> float | None:
    """How far its log-likelihood lies below the blind filter's, at some of these sets.

    It is 0 if no gap is clear. It is None with no guide, or if blind particles are too dear or too noisy.
    """
    if not isinstance(likelihood, CanLosePaths):
        return None
    repeated = parameters[:: math.ceil(len(parameters) / _MOST_POINTS)].repeat(_ESTIMATES, 1)
    particles = min(_MOST_PARTICLES, int(_OPERATIONS / len(repeated) / likelihood.blind(1).operations))
    if particles < _FEWEST_PARTICLES:
        return None

    def estimates(one: Likelihood) -> Tensor:
        keys = draw_keys(source, len(repeated))
        return one(repeated, keys).log_likelihood.view(_ESTIMATES, -1)

    blind = estimates(likelihood.blind(particles))
    if not blind.var(0).mean() < _NOISIEST:
        return None
    guided = estimates(likelihood)
    # A mean of logarithms errs low, so the blind filter gets no benefit of the doubt.
    gap = float((blind.mean(0) - guided.logsumexp(0)).mean()) + math.log(_ESTIMATES)
    standard_error = math.sqrt(float((blind.var(0) + guided.var(0)).mean()) / len(repeated))
    return gap if gap > max(_LEAST_GAP, _STANDARD_ERRORS * standard_error) else 0.0


def lost_path_findings(likelihood: Likelihood, parameters: Tensor, source: np.random.Generator) -> Findings:
    gap = gap_to_blind(likelihood, parameters, source)
    if gap is None:
        return Findings()
    problem = (
        f"The guided filter's log-likelihood is {gap:.2f} below that of blind particles. The hidden states "
        "have several modes, and the guide follows only one. Use `particle` in place of `guided`."
    )
    return Findings(problems=[problem] if gap else [], checks=["lost paths"])

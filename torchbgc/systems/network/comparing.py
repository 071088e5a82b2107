"""Set a network's counts against what its fitted paths predict from the week before.

The week's own masses have been drawn towards its counts, so they would hide a misfit.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbgc.results.groups import as_array
from torchbgc.results.misfit import Compared, Comparison
from torchbgc.systems.network.solver import Blooms, NetworkSolver
from torchbgc.systems.network.system import NetworkSystem

#: Each path gives whole distributions, so a few are enough.
_PATHS = 16
#: The draws that show each count's 95% range in a message. The verdict does not rest on them.
_DRAWS_FOR_A_RANGE = 200


def compare_counts(
    system: NetworkSystem, states: Tensor, parameters: Tensor, source: np.random.Generator
) -> list[Compared]:
    """From paths as [steps + 1, size, members], and each member's parameters."""
    solver = system.solver
    members = np.unique(np.linspace(0, len(parameters) - 1, _PATHS).astype(int))
    cases = [_cases(solver, system.blooms(states[..., [n]].double()), parameters[n]) for n in members]
    log_weights, means, sds = (torch.cat(part).T for part in zip(*cases, strict=True))
    log_weights = log_weights.log_softmax(1)
    below = (log_weights.exp() * torch.special.ndtr((solver.log_counts[:, None] - means) / sds)).sum(1)
    # Under a right model each path's score is a standard normal. Their mean has less spread, and one
    # path that has bent itself to an outlier cannot hide it.
    score = np.mean([_scores(solver, *of_a_path) for of_a_path in cases], 0)

    network = system.network
    counts = network.counts
    censored = counts["censored"].to_numpy()
    rank = (as_array(below) + counts["above"].to_numpy()) / np.where(censored, 2, 1)
    with np.errstate(over="ignore"):  # a hopeless fit's range can be endless
        masses = np.exp(_range(log_weights.exp(), means, sds, source))
    ranges = masses / as_array(solver.volumes[solver.polygons])
    return [
        Compared(
            "density",
            counts["value"].to_numpy(),
            censored,
            network.days[counts["row"]],
            network.origin,
            Comparison(score, score, rank, *ranges),
            fitted=True,
            places=network.waterways.names[counts["polygon"]],
        )
    ]


def _cases(solver: NetworkSolver, path: Blooms, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log weight, the mean and the SD of each log count in a transition's three cases, as [3, counts]."""
    p = solver.named(parameters)
    log_mass = (path.density[:-1, 0] * solver.volumes).maximum(solver.background).log()
    expected = solver.transition(p, log_mass, slice(1, None))
    weeks = solver.rows - 1
    polygons = solver.polygons
    favourable = path.favourable[solver.rows, 0, 0]
    initiation = expected.initiation.expand_as(log_mass)[weeks, polygons]
    log_weights = [
        (1 - favourable).log(),
        favourable.log() + logsigmoid(-initiation),
        favourable.log() + logsigmoid(initiation),
    ]
    variances = expected.variances[:, weeks, polygons] + p["sigma_eps"] ** 2
    return torch.stack(log_weights), expected.means[:, weeks, polygons], variances.sqrt()


def _scores(solver: NetworkSolver, log_weights: Tensor, means: Tensor, sds: Tensor) -> np.ndarray:
    """The normal score of each count, from one path's cases. A limit is out only if they lie past it."""
    from scipy.special import ndtri_exp

    z = (solver.log_counts - means) / sds
    below, above = (as_array((log_weights + torch.special.log_ndtr(x)).logsumexp(0)) for x in (z, -z))
    scores = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    is_as_predicted = as_array(solver.sides) * scores > 0
    return np.where(is_as_predicted, 0, scores)


def _range(weights: Tensor, means: Tensor, sds: Tensor, source: np.random.Generator) -> np.ndarray:
    """The 95% range of each row's mixture of Gaussians, as [2, rows]."""
    levels = means.new_tensor(source.random(_DRAWS_FOR_A_RANGE)).repeat(len(means), 1)
    chosen = torch.searchsorted(weights.cumsum(1).contiguous(), levels).clamp_max(means.shape[1] - 1)
    z = means.new_tensor(source.standard_normal(_DRAWS_FOR_A_RANGE))
    return np.quantile(as_array(means.gather(1, chosen) + sds.gather(1, chosen) * z), [0.025, 0.975], axis=1)

"""What `filter` finds on a large network: the likelihood by its filter, and the states by sweeps."""

import math
import time

import numpy as np
import torch

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods import fit_check
from torchbgc.likelihoods.blooms.filter_kernel import filter_kernel
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.likelihoods.filtering import DEGENERATE
from torchbgc.methods.base import Check
from torchbgc.methods.blooms.data_checks import size_check
from torchbgc.methods.blooms.keeping import Kept
from torchbgc.methods.blooms.starting import Start
from torchbgc.methods.blooms.sweeping import CHAINS, FILTERED_EVERY, TRUSTED_R_HAT, Sweeps, usual_moves
from torchbgc.results.diagnostics import convergence
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array
from torchbgc.systems.base import where_it_ran

#: However few paths are asked for, the chains take enough sweeps to be compared.
_FEWEST_SWEEPS = 16 * FILTERED_EVERY


def network_findings(likelihood: NetworkFilter, paths: int, seed: int) -> Findings:
    """Every parameter of the likelihood's model must be fixed."""
    system = likelihood.system
    filter_kernel(system.model.spatial)
    began = time.perf_counter()
    found = likelihood.run(system.space.typical_parameters(), draw_keys(random_source(seed, "filter"), 1))
    log_likelihood = float(found.increments.sum().nan_to_num(-math.inf, neginf=-math.inf))
    ess = found.ess[0, 1:].nan_to_num(0)
    facts = {
        "log_likelihood": log_likelihood,
        "particles": likelihood.particles,
        "least_ess": float(ess.min()),
        "seconds": round(time.perf_counter() - began, 4),
    }
    problems = []
    if ess.min() < DEGENERATE:
        problems.append(
            f"One particle at most carried the weight in week {int(ess.argmin()) + 1}, so the likelihood is "
            "noisy or far too low. Use more --particles, or better parameters, such as --params from `fit`."
        )
    findings = Findings(facts=facts, problems=problems, checks=["weights"]) + where_it_ran(system.target)
    return findings + _states(likelihood, paths, seed) if paths else findings


def _states(likelihood: NetworkFilter, paths: int, seed: int) -> Findings:
    system = likelihood.system
    system.require_room(paths)
    source = random_source(seed, "smoothing")
    sweeps = Sweeps(likelihood.density)
    start = Start(sweeps)
    started = start.first(CHAINS, source)
    while started.sweeps < start.length:
        started = start.advanced(started, source)

    for_a_chain = math.ceil(paths / CHAINS)
    sweeper, kept = started.sweeper, Kept(spacing=math.ceil(_FEWEST_SWEEPS / for_a_chain))
    least_count = system.solver.log_counts.min().exp()
    extents = []
    for number in range(kept.spacing * for_a_chain):
        swept = sweeps.sweep(sweeper, usual_moves(number), source)
        sweeper, kept = swept.sweeper, kept.offered(swept, CHAINS * for_a_chain)
        extents.append((swept.mass / least_count).log1p().sum((1, 2)))

    drawn = kept.as_paths(system)
    r_hat = convergence(as_array(torch.stack(extents, 1)[..., None]), ("r_hat",))["r_hat"]
    apart = "The chains that drew the states disagree on the extent of the blooms, so the bands are rough."
    checks = [Check("agreement", not np.any(r_hat > TRUSTED_R_HAT), apart), size_check(system.network)]
    findings = Findings(
        system.path_groups(drawn, seed),
        problems=[check.problem for check in checks if not check.passed],
        checks=[check.name for check in checks],
    )
    return findings + fit_check.of_a_network(system, drawn, seed)

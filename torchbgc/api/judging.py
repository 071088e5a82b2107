"""Choose the check of fit that suits a run's system."""

import torch

from torchbgc.likelihoods import fit_check
from torchbgc.likelihoods.abilities import UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.methods.base import Outcome
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array
from torchbgc.systems.base import System
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.sites.system import Site, SitesSystem


def fit_findings(system: System, likelihood: Likelihood, outcome: Outcome, seed: int) -> Findings:
    """A network that has no paths, and was not written as a box, gets no check."""
    likelihood = outcome.likelihood or likelihood
    draws = outcome.draws if outcome.estimate is None else outcome.estimate
    if isinstance(likelihood, BottleLikelihood):
        return fit_check.of_bottles(likelihood, draws, seed)
    if isinstance(system, ColumnSystem):
        scales = likelihood.scales if isinstance(likelihood, ProfileLikelihood) else {}
        return fit_check.of_a_column(system, draws, {name: scale.sd for name, scale in scales.items()})
    if isinstance(system, NetworkSystem) and outcome.paths is not None:
        return fit_check.of_a_network(system, outcome.paths, seed)
    particles = likelihood.particles if isinstance(likelihood, UsesParticles) else 1
    if isinstance(system, SitesSystem):
        parameters = system.space.complete(torch.tensor(as_array(draws), dtype=torch.float64))

        def of_a_site(site: Site) -> Findings:
            own = site.box.space.free_part(site.parameters(parameters))
            return fit_check.of_a_box(site.box, own, particles, site.seed(seed))

        return system.findings(of_a_site)
    if isinstance(likelihood.system, BoxSystem):
        return fit_check.of_a_box(likelihood.system, draws, particles, seed)
    return Findings()

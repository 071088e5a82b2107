"""Mixtures, warps and their fits. A proposal whose density is not that of its draws gives a wrong posterior."""

import numpy as np
import torch
from scipy import stats

from tests.support import double
from torchbgc.methods.mixture import Gaussian, Mixture
from torchbgc.methods.patching import patched
from torchbgc.methods.pool import Pool, Round
from torchbgc.methods.refitting import improved, improved_through_noise
from torchbgc.methods.warping import Proposal, Warp
from torchbgc.methods.weights import effective_size


def fitted(points):
    return Proposal.fit(double(points), torch.ones(len(points), dtype=torch.float64), len(points))


def test_a_warped_mixture_draws_from_its_own_density():
    roots = double([[[0.5, 0.0], [0.4, 0.3]], [[1.5, 0.0], [-1.0, 0.7]]])
    mixture = Mixture(double([0.3, 0.7]), double([[-2.0, 0.0], [1.0, 1.0]]), roots)
    proposal = Proposal(Warp(*double([[0.5, -1.0], [2.0, 0.7], [0.3, 0.0], [0.8, 1.0]])), mixture)
    points = proposal.draw(np.random.default_rng(0), 2_000_000)
    # Any density, over the proposal's, has a mean of 1. These lie in its middle, and in either kind of tail.
    for centre in ([0.0, 0.0], [-4.0, -1.0], [3.0, 4.0], [20.0, -2.0]):
        ratios = stats.multivariate_normal(centre).pdf(points) / proposal.log_density(points).exp().numpy()
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_a_gaussian_gets_one_component_and_no_warp():
    proposal = fitted(np.random.default_rng(0).normal(size=(2000, 5)))
    assert len(proposal.mixture.shares) == 1 and not proposal.warp.skew.any()


def test_a_curved_ridge_is_followed():
    source = np.random.default_rng(0)
    x, z = source.normal(size=(2, 4000))
    proposal = fitted(np.c_[x, x**2 + 0.1 * z])
    points = proposal.draw(source, 20_000)
    exact = stats.norm.logpdf(points[:, 0]) + stats.norm.logpdf(points[:, 1], points[:, 0] ** 2, 0.1)
    assert (
        effective_size(double(exact) - proposal.log_density(points)) > 0.3 * 20_000
    )  # one Gaussian gives 0.05


def test_a_tilt_finds_a_posterior_through_noise_that_leaves_few_effective_weights():
    source = np.random.default_rng(0)
    centre = torch.full((10,), 1.0, dtype=torch.float64)
    proposal = Proposal.plain(Gaussian(0 * centre, torch.eye(10, dtype=torch.float64)).mixture())
    rounds = []
    for _ in range(4):
        u = proposal.draw(source, 400)
        rounds.append(Round(proposal, u, -(u - centre).square().sum(1) / 2 + double(source.normal(0, 2, 400))))
        proposal = improved(proposal, Pool.of(rounds), source)
    assert effective_size(Pool.of(rounds).log_weights) < 100
    assert (proposal.focus(source).mean - centre).norm() < 0.5  # it began 3.2 away


def test_patches_cover_a_thin_spur_that_the_fit_leaves_out():
    """The spur has 1% of the mass. Its points' weights would each hold a chain for many draws."""
    source = np.random.default_rng(0)
    body = Gaussian(double([0.0, 0.0]), torch.eye(2).double()).mixture()
    spur = Gaussian(double([3.5, 0.0]), double([0.6, 0.002]).diag()).mixture()
    posterior = Mixture.joining([body, spur], [0.99, 0.01])
    plain = proposal = Proposal.plain(body)
    for _ in range(3):
        u = proposal.draw(source, 20_000)
        proposal = patched(plain, Pool.of([Round(proposal, u, posterior.log_gaussians(u).logsumexp(0))]))
    u = spur.draw(source, 1000, heavy_too=False)
    before, after = (posterior.log_gaussians(u).logsumexp(0) - one.log_density(u) for one in (plain, proposal))
    assert before.exp().median() > 10 and after.exp().max() < 5


def test_a_proposal_leans_towards_the_side_where_the_likelihood_is_noisy():
    """The variance is 2 where the first coordinate is positive. The best proposal draws 72% there."""
    source = np.random.default_rng(0)
    posterior = Gaussian(torch.zeros(3).double(), torch.eye(3).double()).mixture()
    proposal = Proposal.plain(posterior)
    u = proposal.draw(source, 3000)
    variances = torch.where(u[:, 0] > 0, 2.0, 0.1)
    noise = variances.sqrt() * torch.from_numpy(source.standard_normal(len(u))) - variances / 2
    pool = Pool.of([Round(proposal, u, posterior.log_gaussians(u)[0] + noise)])
    leaning = improved_through_noise(proposal, pool, source)
    assert 0.55 < (leaning.draw(source, 10_000)[:, 0] > 0).double().mean() < 0.85

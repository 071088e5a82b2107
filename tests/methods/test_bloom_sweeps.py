"""The sweeps and the network's filter, against the simulator's draws weighted by their counts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchbgc
from tests.internals import keys, network, typical
from tests.likelihoods.test_enumeration import COUNTS, MODEL, OVER_RANGE, POLYGONS, VALUES, WARMTH
from torchbgc import log_normal
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.methods.blooms.starting import Start
from torchbgc.methods.blooms.sweeping import Moves, Sweeps

PRIORS = {
    "tau1": torch.distributions.Beta(3.0, 2.0),
    "alpha": log_normal(0.5, 0.5),
    "mu0": Normal(0.0, 1.0),
    "lambda1": Normal(0.0, 0.5),
    "b": log_normal(300, 0.5),
    "sigma_eta": log_normal(0.6, 0.3),
    "sigma_eps": log_normal(0.6, 0.3),
}
TWICE = pd.concat([COUNTS, COUNTS.iloc[:1].assign(count="0.008")])
#: Mass outlasts the year between its seasons, so the second season's counts judge the first one's draws.
TWO_YEARS = pd.DataFrame(
    {"date": ["2020-07-21", "2020-07-29", "2021-07-07", "2021-07-14"], "site": list("abab")}
).assign(count=["<0.02", "0.01", "0.03", "<0.05"])
CLOSED = torchbgc.Polygons(
    pd.DataFrame({"from": list("aabb"), "to": list("abab"), "share": [0.9, 0.1, 0.2, 0.8]})
)


def spatial():
    model = torchbgc.load_model("hab", growth="both", covariates="warmth", spatial=True).with_values(VALUES)
    priors = {"mu0": Normal(-1.0, 1.0), "sigma_shared": log_normal(2.0, 0.5)}
    return network(model.with_values({"b": 300, "sigma_eps": 0.5}).with_priors(priors), TWICE, WARMTH, POLYGONS)


def two_years():
    values = {"tau0": 0.4, "tau1": 0.7, "alpha": 0.2, "lambda0": 0, "sigma_eta": 0.15, "sigma_eps": 0.6}
    model = torchbgc.load_model("hab", growth="none", season=(7, 7)).with_values(values)
    priors = {"gamma": log_normal(0.01, 0.5), "mu0": Normal(-1.5, 0.5), "b": log_normal(300, 0.5)}
    return network(model.with_priors(priors), TWO_YEARS, polygons=CLOSED)


SYSTEMS = {
    "every kind of parameter": lambda: network(MODEL.with_priors(PRIORS), TWICE, WARMTH, POLYGONS),
    "spatial": spatial,
    "two years": two_years,
    "too many to count": lambda: network(MODEL.with_priors(PRIORS), OVER_RANGE, WARMTH, POLYGONS),
}


def likelihoods_of(system, parameters, density):
    """`density` is [weeks, members, polygons]."""
    counts = system.network.counts
    sigma = parameters[:, list(system.model.parameters).index("sigma_eps")].numpy()
    predicted = density.numpy()[counts["row"], :, counts["polygon"]].clip(1e-300)
    values, censored, above = (counts[name].to_numpy()[:, None] for name in ("value", "censored", "above"))
    errors = stats.lognorm(sigma, scale=predicted)
    return np.select([above, censored], [errors.sf(values), errors.cdf(values)], errors.pdf(values)).prod(0)


def features(u, E, I, density):
    """For each member: its point and the squares, and sums and single values of its history."""
    seen = (density + 0.003).log()
    history = [E[:, 2], E.sum(1), I[:, 1, 1], I[:, 2, 1], I.sum((1, 2)), seen[:, 1, 1], seen[:, -1, 0]]
    return torch.column_stack([u, u.square(), *history, I[:, 2].prod(1)]).numpy()


@cache
def weighted(name):
    """The system, and its features' posterior means with their standard errors."""
    system, source = SYSTEMS[name](), np.random.default_rng(1)
    values = system.space.draw(source, 150_000)
    parameters = system.space.complete(values)
    paths = system.solver.simulate(parameters, source)
    weights = likelihoods_of(system, parameters, paths.density)
    weights /= weights.sum()
    E, I, density = (part.transpose(0, 1) for part in paths)
    E[:, 0] = 0
    found = features(system.space.unconstrain(values), E[..., 0], I, density)
    means = weights @ found
    return system, means, np.sqrt(weights**2 @ (found - means) ** 2)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    "moves", [Moves(flips=0.5), Moves(shifts=0, flips=0, by_the_filter=True)], ids=["edits", "particle Gibbs"]
)
def test_the_sweeps_leave_the_exact_posterior(name, moves):
    """Eight particles would be far from exact, unless the filter were rightly conditional."""
    system, wanted, errors = weighted(name)
    source = np.random.default_rng(2)
    sweeps = Sweeps(NetworkFilter(system).density, particles=8)
    sweeper = Start(sweeps).first(250, source).sweeper
    found = []
    for number in range(110):
        swept = sweeps.sweep(sweeper, moves, source, learning=0.3 if number < 25 else 0)
        sweeper = swept.sweeper
        u, E, A, *_ = sweeper.history
        found.append(features(u, E, (A > 0).double(), swept.mass / system.solver.volumes))
    of_each_chain = np.mean(found[50:], 0)
    z = (of_each_chain.mean(0) - wanted) / np.hypot(stats.sem(of_each_chain), errors)
    assert np.abs(z).max() < 4, z.round(1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_filter_is_unbiased(name):
    system = SYSTEMS[name]()
    parameters = typical(system, 1)
    parameters[0, list(system.model.parameters).index("mu0")] = -1
    many = parameters.expand(100_000, -1)
    wanted = likelihoods_of(system, many, system.solver.simulate(many, np.random.default_rng(3)).density)
    found = NetworkFilter(system, FilterOptions(64))(many[:1200], keys(1200)).log_likelihood.exp().numpy()
    error = np.hypot(stats.sem(wanted), stats.sem(found))
    assert abs(found.mean() - wanted.mean()) < 4 * error < 0.25 * wanted.mean()


def test_more_particles_take_the_noise_of_the_shared_effects_away():
    system = spatial()
    parameters = typical(system, 1)
    parameters[0, list(system.model.parameters).index("sigma_shared")] = 3
    many = parameters.expand(400_000, -1)
    wanted = likelihoods_of(system, many, system.solver.simulate(many, np.random.default_rng(4)).density)
    found = NetworkFilter(system, FilterOptions(2**15))(many[:16], keys(16)).log_likelihood.exp().numpy()
    assert found.std() < 0.1 * found.mean()
    assert abs(found.mean() - wanted.mean()) < 4 * np.hypot(stats.sem(wanted), stats.sem(found))

"""`sample`, `fit` and `filter` for blooms, on separate sites whose answer is a weighted simulation of one."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchbgc
from tests.internals import network
from torchbgc import InputError
from torchbgc.methods import budget
from torchbgc.methods.blooms.guessing import guessed_start

QUIET = {"progress": False}
RETENTION = 0.5
APART = {"polygons": torchbgc.Polygons(retention=RETENTION), **QUIET}
SHORT = {"warmup": 2, "draws": 4, **APART}
#: Every week is favourable, so the sites are independent.
VALUES = {"tau0": 1, "tau1": 1, "gamma": 1, "mu0": -1, "lambda0": 0, "b": 4, "sigma_eta": 0.3, "sigma_eps": 0.5}
MODEL = torchbgc.load_model("hab", season=(1, 12), growth="none").with_values(VALUES)
LIMIT, DETECTIONS = 0.2, {2: 1.5, 4: 4.0}


def counts(sites):
    """The first week's count is below the limit."""
    seen = {0: f"<{LIMIT}", **DETECTIONS}
    rows = [(f"2020-01-{1 + 7 * week:02}", f"site {n}", seen[week]) for n in range(sites) for week in seen]
    return pd.DataFrame(rows, columns=["date", "site", "count"])


class Weighted(NamedTuple):
    alpha: np.ndarray
    #: In the fourth week, which has no count.
    log_density: np.ndarray
    likelihood: np.ndarray

    def moments(self, values):
        mean = np.average(values, weights=self.likelihood)
        return mean, np.sqrt(np.average((values - mean) ** 2, weights=self.likelihood))


@cache
def one_site(alpha=None, members=1_000_000):
    """With no `alpha`, it comes from its prior."""
    source = np.random.default_rng(0)
    alpha = source.lognormal(np.log(0.6), 1, members).clip(max=30) if alpha is None else alpha
    masses = [np.zeros(members)]
    for _ in range(5):
        new = source.gamma(4, 1 / VALUES["b"], members) * (source.logistic(size=members) < VALUES["mu0"])
        noise = source.lognormal(0, VALUES["sigma_eta"], members)
        masses.append(noise * (new + np.exp(alpha) * RETENTION * masses[-1]))
    errors = [stats.lognorm(VALUES["sigma_eps"], scale=mass.clip(1e-300)) for mass in masses[1:]]
    densities = [errors[week].pdf(count) for week, count in DETECTIONS.items()]
    return Weighted(alpha, np.log(masses[4].clip(1e-300)), errors[0].cdf(LIMIT) * np.prod(densities, 0))


@pytest.mark.parametrize("command", [torchbgc.sample, torchbgc.fit])
def test_the_posterior_is_exact(command):
    run, exact = command(MODEL, counts(1), **APART), one_site()
    mean, sd = exact.moments(exact.alpha)
    draws = run["posterior"]["alpha"].values
    chains = run["refining_chains" if command is torchbgc.fit else "posterior"]["alpha"].values
    assert run.summary().trusted and set(draws.ravel()) == set(chains.ravel())
    assert abs(draws.mean() - mean) < 4 * stats.sem(chains.mean(1))
    assert abs(draws.std() - sd) < 4 * stats.sem(chains.std(1))
    if command is torchbgc.sample:
        error = np.hypot(run.facts["log_evidence_se"], 0.01)  # the second is the simulation's
        assert abs(run.facts["log_evidence"] - np.log(exact.likelihood.mean())) < 4 * error


def test_each_path_of_a_fit_belongs_to_its_draw():
    """Without noise or new blooms, a week's growth is the draw's own."""
    run = torchbgc.fit(MODEL, counts(1), params={"sigma_eta": 1e-3, "mu0": -12}, steps=20, **APART)
    density = run["states"]["density"].squeeze(["chain", "polygon"])
    growth = np.log(density.isel(time=4) / density.isel(time=3) / RETENTION)
    np.testing.assert_allclose(growth, run["posterior"]["alpha"].sel(chain=0, draw=growth["draw"]), atol=0.01)


def test_a_large_network_is_filtered_and_smoothed():
    sites, exact = 13, one_site(alpha=1.0)
    run = torchbgc.filter(MODEL, counts(sites), params={"alpha": 1}, particles=2**17, paths=160, **APART)
    noise = 1 / np.sqrt(run.facts["least_ess"]) * np.sqrt(1 + len(DETECTIONS))
    error = np.hypot(noise, sites * stats.sem(exact.likelihood) / exact.likelihood.mean())
    assert abs(run.facts["log_likelihood"] - sites * np.log(exact.likelihood.mean())) < 4 * error < 2
    of_each_site = np.log(run["states"]["density"].isel(time=3)).mean(["chain", "draw"]).values
    assert abs(of_each_site.mean() - exact.moments(exact.log_density)[0]) < 4 * stats.sem(of_each_site)
    assert run["states"].sizes["chain"] * run["states"].sizes["draw"] == 160


def test_a_network_beyond_the_filter_is_not_trusted_and_says_early_what_it_needs(monkeypatch, capsys):
    monkeypatch.setattr("torchbgc.methods.blooms.searching.SWEEPS", 40)
    monkeypatch.setattr("torchbgc.methods.blooms.gibbs._WARM_UP", 2)
    monkeypatch.setattr("torchbgc.methods.blooms.gibbs._FEWEST_DRAWS", 4)
    monkeypatch.setattr(budget, "_WHOLE_RUN", 1e9)
    run = torchbgc.sample(MODEL, counts(101), paths=8, **APART | {"progress": True})
    assert "beyond its budget" in capsys.readouterr().err
    assert any("cannot follow 101 polygons" in problem for problem in run.summary().problems)
    assert "log_evidence" not in run.facts and run["states"].sizes["draw"] == 1


def test_a_fit_whose_chains_disagree_is_not_trusted(monkeypatch):
    """Chains that have had no time to leave their starts stand for ones that are stuck."""
    monkeypatch.setattr("torchbgc.methods.blooms.hamiltonian._LONGEST_STEP", 1e-4)
    monkeypatch.setattr("torchbgc.methods.blooms.hamiltonian._MOST_LEAPS", 1)
    monkeypatch.setattr("torchbgc.methods.blooms.fitting._MOST_DRAWS", 120)
    problems = torchbgc.fit(MODEL, counts(1), restarts=1, steps=20, **APART).summary().problems
    assert any("do not agree on alpha" in problem for problem in problems)


def test_only_a_spatial_model_starts_neighbours_together():
    def correlation(**options):
        model = torchbgc.load_model("hab", polygons=3, weeks=2, season=(1, 12), **options)
        params = VALUES | {"alpha": 0.01} | ({"sigma_shared": 3} if options else {})
        states = torchbgc.simulate(model, params=params, members=4000, **QUIET)["states"]
        has_started = np.sign(states["density"].values[0, :, 0])  # in the first week
        return stats.pearsonr(*has_started.T[:2]).confidence_interval(0.9999)

    plain, spatial = correlation(), correlation(spatial=True)
    assert plain.low < 0 < plain.high < spatial.low


def test_growth_is_guessed_from_counts_that_are_weeks_apart():
    weeks = np.arange(0, 60, 3)
    table = {"time": 7.0 * weeks, "site": ["a"] * len(weeks), "density": (np.exp(1.6) * RETENTION) ** weeks}
    system = network(MODEL, pd.DataFrame(table), polygons=APART["polygons"])
    assert system.space.constrain(guessed_start(system, 0.01)).item() == pytest.approx(1.6)


@pytest.mark.parametrize(
    "command, name", [(torchbgc.fit, "sigma_eta"), (torchbgc.fit, "sigma_eps"), (torchbgc.sample, "sigma_eps")]
)
def test_a_noise_that_is_needed_cannot_be_zero(command, name):
    with pytest.raises(InputError, match=f"{name} at 0"):
        command(MODEL, counts(1), params={name: 0}, **APART)


@pytest.mark.parametrize("method", ["gibbs", "pmmh"])
def test_one_chain_of_either_sampler_runs_on_a_large_network(method):
    run = torchbgc.sample(MODEL, counts(13), method=method, chains=1, particles=256, paths=0, **SHORT)
    assert run["posterior"]["alpha"].shape == (1, 4) and not run.summary().trusted

"""The Gaussian filter and the guided filter, against the Kalman filter and against long bootstrap runs."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import torchbgc
from tests.internals import box, filtered, keys, on_cpu, typical
from tests.support import OBS, Linear, assert_normal_draws, double, exact_log_likelihood, exact_states
from torchbgc.likelihoods.abilities import Focus
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guide.maker import Care
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.particle import FilterOptions

BACKENDS = ["fused", "torch"]


def guided(system, particles, care=None):
    return GuidedLikelihood(system, FilterOptions(particles), *([care] if care else []))


def log_mean(estimates):
    """The logarithm of their mean, and its standard error."""
    ratios = (estimates - estimates.max()).exp()
    return float(estimates.max() + ratios.mean().log()), float(ratios.std() / ratios.mean()) / len(
        ratios
    ) ** 0.5


@pytest.mark.parametrize("backend", BACKENDS)
def test_both_are_the_kalman_filter_on_a_linear_model(backend):
    """OBS has a replicate, and two times within one step."""
    one = box(Linear, OBS, backend=backend, dtype="float64")
    parameters = typical(one, 5)
    parameters[:, 0] = torch.linspace(-2, 3, 5)
    exact = [exact_log_likelihood(level) for level in parameters[:, 0].tolist()]
    for likelihood in (GaussianLikelihood(one), guided(one, 1), guided(one, 3, Care(1, False))):
        np.testing.assert_allclose(likelihood(parameters, keys(5)).log_likelihood, exact, atol=1e-4)


class Coupled(torchbgc.Model):
    """Only x gets noise as it goes, so the step has no density."""

    parameters = {"kick": torchbgc.Parameter(value=0.4)}
    states = {name: torchbgc.State(positive=False) for name in "xy"}
    observed = {"x": torchbgc.NormalError(sd=0.5), "y": torchbgc.NormalError(sd=0.01)}
    rtol = 1e-7

    def initial(self, v, noise):
        return {"x": noise.normal(), "y": 0.0}

    def after_step(self, v, noise):
        return {"x": v.x + v.kick * noise.normal()}

    def rates(self, v):
        return {"x": -0.2 * v.x - 0.1 * v.y, "y": 0.5 * v.x - 0.3 * v.y}


def test_missing_values_and_a_state_with_no_noise_are_exact():
    rng = np.random.default_rng(0)
    step = linalg.expm(np.array([[-0.2, -0.1], [0.5, -0.3]]))
    loadings = [np.outer([1.0, 0.0], np.eye(21)[0])]
    for day in range(1, 21):
        loadings.append(step @ loadings[-1] + np.outer([0.4, 0.0], np.eye(21)[day]))
    loadings = np.vstack(loadings[1:])
    covariance = loadings @ loadings.T + np.diag(np.tile([0.5, 0.01], 20) ** 2)
    values = rng.multivariate_normal(np.zeros(40), covariance)
    seen = rng.random(40) < 0.6
    exact = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(values[seen])

    table = pd.DataFrame(np.where(seen, values, np.nan).reshape(20, 2), columns=["x", "y"]).assign(
        time=range(1, 21)
    )
    for method, seed in [("gaussian", 0), ("guided", 0), ("guided", 1)]:
        run = torchbgc.filter(
            Coupled, table, method=method, start=0, paths=0, seed=seed, compute=on_cpu(dtype="float64")
        )
        assert run.facts["log_likelihood"] == pytest.approx(exact, abs=1e-3)


class Logistic(torchbgc.Model):
    parameters = {"r": torchbgc.Parameter(value=0.6, lower=0)}
    states = {"x": torchbgc.State()}
    observed = {"x": torchbgc.LogNormalError(sd=0.15)}

    def initial(self, v, noise):
        return {"x": 0.2 * torch.exp(0.5 * noise.normal())}

    def after_step(self, v, noise):
        return {"x": v.x * torch.exp(0.3 * noise.normal())}

    def rates(self, v):
        return {"x": v.r * v.x * (1 - v.x)}


class Harvested(Logistic):
    """Uniform and gamma draws stay blind."""

    def before_step(self, v, noise):
        return {"x": v.x * (0.8 + 0.2 * noise.uniform()) * noise.gamma(100.0) / 100}


CENSORED = {
    "time": [1, 2, 3.5, 5, 5, 7, 8, 10, 12, 13],
    "x": ["<0.2", "0.3", "<0.4", "0.9", "1.1", "<0.5", "0.7", "1.6", "<0.6", "0.8"],
}


@pytest.mark.parametrize(
    "model", [Logistic(), Harvested(), Logistic().with_drift({"r": 0.3})], ids=["plain", "blind draws", "drift"]
)
def test_a_nonlinear_model_with_censoring_is_unbiased_and_quieter(model):
    one = box(model, CENSORED)
    reference, its_error = log_mean(filtered(one, 50_000, typical(one, 40), keys(40)).log_likelihood)
    estimates = guided(one, 16)(typical(one, 16_000), keys(16_000, 1)).log_likelihood
    found, error = log_mean(estimates)
    assert abs(found - reference) < 4 * math.hypot(error, its_error) < 0.06
    assert estimates.std() < filtered(one, 16, typical(one, 4000), keys(4000)).log_likelihood.std() / 4


def test_the_back_ends_agree_on_a_nonlinear_model():
    found = []
    for backend in BACKENDS:
        one = box(Harvested().with_drift({"r": 0.3}), CENSORED, backend=backend, dtype="float64")
        likelihoods = GaussianLikelihood(one), guided(one, 20, Care(3, True))
        found.append(
            torch.cat([likelihood(typical(one, 2), keys(2)).log_likelihood for likelihood in likelihoods])
        )
    np.testing.assert_allclose(*found, atol=1e-5)


def test_a_set_does_not_depend_on_its_neighbours():
    one = box(Logistic, CENSORED)
    parameters = typical(one, 19) * torch.linspace(0.2, 3, 19)[:, None]
    likelihood = guided(one, 16)
    together = likelihood(parameters, keys(19)).log_likelihood
    assert torch.equal(likelihood(parameters[17:18], keys(19)[17:18]).log_likelihood, together[17:18])


class Cliff(Linear):
    """Above a level of 1, a step fails in a narrow gap, where the Gaussian filter has its first mean."""

    def before_step(self, v, noise):
        is_in_the_gap = (v.level > 1) & (abs(v.x) < 1e-9)
        return {"x": torch.where(is_in_the_gap, math.nan, v.x + 0.5 * noise.normal())}


def test_a_set_whose_guide_breaks_down_goes_blind_and_is_counted():
    obs = OBS.assign(x=[0.0, *OBS["x"][1:]])
    one = box(Cliff, obs)
    parameters = typical(one, 4000)
    parameters[:, 0] = torch.tensor([0.5, 1.5]).repeat(2000)
    found = guided(one, 64)(parameters, keys(4000))
    assert found.failures.unguided.tolist() == [0, 1] * 2000
    sound = box(Linear, obs)
    exact = float(GaussianLikelihood(sound)(parameters[1:2], keys(1)).log_likelihood)
    blind, error = log_mean(found.log_likelihood[1::2])
    assert abs(blind - exact) < 4 * error < 0.05

    run = torchbgc.filter(Cliff, obs, method="guided", params={"level": 1.5}, paths=0)
    assert run.facts["unguided_sets"] == 1 and any("guide broke down" in note for note in run.summary().notes)


@pytest.mark.parametrize("method", ["guided", "gaussian"])
def test_smoothed_states_are_the_kalman_smoothers(method):
    run = torchbgc.filter(Linear, OBS, method=method, params={"level": 1.5}, paths=1000)
    assert run.summary().trusted
    assert_normal_draws(run["states"]["x"].values[0], *exact_states(range(13), 1.5), 800)


def test_paths_of_a_guided_posterior_are_exact():
    run = torchbgc.sample(Linear, OBS, likelihood="guided", chains=8, warmup=10, draws=150, paths=1200)
    assert run.facts["filter"] == "guided" and run.facts["log_likelihood_sd"] == 0
    assert_normal_draws(run["states"]["x"].values.reshape(-1, 13), *exact_states(range(13), 0, 2), 1000)


def test_discrete_states_are_refused():
    model = torchbgc.load_model("hab", polygons=2, weeks=8, sampled=1)
    with pytest.raises(torchbgc.InputError, match="cannot follow the discrete states"):
        torchbgc.filter(model, torchbgc.simulate(model, params={"mu0": 0}), method="guided")


class Free(Logistic):
    parameters = {"r": torchbgc.Parameter(torchbgc.log_normal(0.6, 0.5))}


def about_the_prior(one):
    return Focus(one.space.unconstrain(one.space.typical()), torch.full((1, 1), 0.3, dtype=torch.float64))


def test_one_pass_from_a_sketch_gives_nearly_the_settled_guide():
    one = box(Free, CENSORED)
    parameters = typical(one) * 1.3
    warm = GuidedLikelihood(one, care=Care(1, False, is_warm=True), focus=about_the_prior(one))
    cold = GuidedLikelihood(one, care=Care(1, False))
    settled, from_a_sketch, from_nothing = (
        likelihood.filter.guides(parameters)[0] for likelihood in (GuidedLikelihood(one), warm, cold)
    )
    assert (from_a_sketch - settled).abs().median() < (from_nothing - settled).abs().median() / 4


def test_the_back_ends_agree_from_a_sketch():
    found = []
    for backend in BACKENDS:
        one = box(Free, {"time": [1, 3], "x": [0.2, 0.9]}, backend=backend, dtype="float64")
        likelihood = GuidedLikelihood(one, FilterOptions(8), Care(1, False, is_warm=True), about_the_prior(one))
        found.append(likelihood(typical(one, 2) * double([[0.5], [1.5]]), keys(2)).log_likelihood)
    np.testing.assert_allclose(*found, atol=1e-6)

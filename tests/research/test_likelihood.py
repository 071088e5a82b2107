"""`likelihood`, against closed forms and finite differences, and inside other libraries."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import torchbgc
from tests.methods.jobs import blooms, column
from tests.recipes.combined import AT_TWO_SITES, Combined
from tests.recipes.manual import recipe
from tests.released.user_models import Relaxing
from tests.support import OBS, Linear, assert_normal_draws, double, exact_log_likelihood, exact_states
from torchbgc import InputError

FREE_SIGMA = {"sigma": "Uniform(0.5, 1)"}
SETS = np.array([[1.0, 0.6], [-9.0, 0.3], [0.0, 2.0]])


@pytest.fixture(scope="module")
def gaussian():
    return torchbgc.likelihood(Linear, OBS, method="gaussian", priors=FREE_SIGMA)


@pytest.fixture(scope="module")
def solved():
    return torchbgc.likelihood(Relaxing, OBS, priors=FREE_SIGMA)


def with_noise(level, sigma):
    return exact_log_likelihood(level, sigma=sigma)


def without_noise(level, sigma):
    return stats.norm(level * (1 - np.exp(-0.3 * OBS["time"])), sigma).logpdf(OBS["x"]).sum()


@pytest.mark.parametrize("name, exact", [("gaussian", with_noise), ("solved", without_noise)])
def test_values_and_derivatives_are_exact_even_beyond_the_priors(name, exact, request):
    function = request.getfixturevalue(name)
    assert function.names == ["level", "sigma"] and function.differentiable
    np.testing.assert_allclose(function(SETS), [exact(*one) for one in SETS], rtol=1e-4)
    slopes = [optimize.approx_fprime(one, lambda at: exact(*at)) for one in SETS]
    np.testing.assert_allclose(function.value_and_gradient(SETS)[1], slopes, rtol=1e-3)
    np.testing.assert_allclose(torch.vmap(torch.func.grad(function))(double(SETS)), slopes, rtol=1e-3)
    np.testing.assert_allclose(torch.func.jacfwd(function)(double(SETS[0])), slopes[0], rtol=1e-3)

    curvature = optimize.approx_fprime(
        SETS[0], lambda at: optimize.approx_fprime(at, lambda x: exact(*x), 1e-5), 1e-5
    )
    for hessian in (torch.func.hessian(function), lambda at: torch.autograd.functional.hessian(function, at)):
        np.testing.assert_allclose(hessian(double(SETS[0])), curvature, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["npzd", "Ricker", "column"])
def test_gradients_match_wide_differences(name):
    """Counts in the Gaussian filter would make a staircase, whose own slope is 0."""
    if name == "column":
        function = torchbgc.likelihood(*column())
    else:
        model = name if name == "npzd" else recipe(name)[name]
        design = torchbgc.Design({"Chla": 4, "N": 6} if name == "npzd" else {"cells": 1})
        function = torchbgc.likelihood(
            model, torchbgc.simulate(model, design=design, end=24), method="gaussian"
        )
    at = 1.05 * function.typical.numpy()
    steps = 1e-3 * np.diag(at)
    wide = (function(at + steps) - function(at - steps)) / 2e-3
    np.testing.assert_allclose(function.value_and_gradient(at)[1] * at, wide, atol=2e-3 * abs(wide).max())


@pytest.mark.parametrize("method", ["auto", "guided"])
def test_a_filter_is_unbiased_and_repeats_with_its_seed(method):
    function = torchbgc.likelihood(Linear, OBS, method=method, particles=64)
    levels = np.ones((2000, 1))
    ratios = np.exp(function(levels) - exact_log_likelihood(1.0))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios)) + 1e-4  # the last is float32's
    assert (function(levels[:5], seed=1) == pickle.loads(pickle.dumps(function))(levels[:9], seed=1)[:5]).all()
    assert method == "guided" or (function(levels[:5], seed=1) != function(levels[:5], seed=2)).all()
    with pytest.raises(InputError, match="no gradient.*gaussian"):
        function(torch.ones(1, requires_grad=True)).backward()


def test_a_networks_two_filters_agree():
    estimates = []
    for method in ("auto", "particle"):
        function = torchbgc.likelihood(*blooms(), method=method, params={"mu0": 0}, particles=16_384)
        estimates.append(function(function.typical.repeat(16, 1)))
    error = math.sqrt(sum(one.var() / 16 for one in estimates))
    assert abs(estimates[0].mean() - estimates[1].mean()) < 4 * error + estimates[1].var() / 2


def test_a_choice_of_device_keeps_the_digits():
    function = torchbgc.likelihood(Relaxing, OBS, compute=torchbgc.Compute(device="cpu"))
    slope = (without_noise(1.001, 0.6) - without_noise(0.999, 0.6)) / 2e-3
    assert (function([1 + 1e-9]) - function([1.0])) / 1e-9 == pytest.approx(slope, rel=1e-3)


def test_the_forms_of_the_values(solved):
    wanted = solved(SETS)
    by_name = {"sigma": SETS[:, 1], "level": SETS[:, 0]}
    for form in (SETS.tolist(), by_name, pd.DataFrame(by_name), torch.tensor(SETS), list(torch.tensor(SETS))):
        np.testing.assert_array_equal(solved(form), wanted)
    assert solved(torch.ones(4, 3, 2)).shape == (4, 3) and solved(np.ones((0, 2))).shape == (0,)
    assert isinstance(solved(SETS[0]), float) and solved({"level": SETS[:, 0], "sigma": 0.6})[0] == wanted[0]


def test_vectors_and_sites_by_name():
    function = torchbgc.likelihood(Combined, AT_TWO_SITES, sites="site", particles=40)
    assert function.names == ["typical", "supply[a]", "supply[b]", "loss[0]", "loss[1]"]
    named = {"typical": 1.0, "supply": [0.8, 1.1], "loss": torch.tensor([[0.25, 0.125]])}
    assert function(named).item() == function([1.0, 0.8, 1.1, 0.25, 0.125]) > -math.inf


@pytest.mark.parametrize("count", [3, 1100])
@pytest.mark.parametrize("wrong", [[1.0, -0.1], [math.nan, 1.0], [math.inf, 1.0]])
def test_an_impossible_set_spoils_no_other(gaussian, solved, count, wrong):
    for function in (gaussian, solved):
        sets = np.tile(SETS[0], (count, 1))
        sets[1] = wrong
        values, slopes = function.value_and_gradient(sets)
        assert values[1] == function(sets)[1] == -math.inf and not slopes[1].any()
        np.testing.assert_allclose(np.delete(values, 1), function(SETS[0]))


@pytest.mark.parametrize(
    "values, words",
    [
        ([1.0], "must be .batch, 2."),
        ({"level": 1}, "no value for sigma"),
        ({"levle": 1}, "Did you mean"),
        ("a", "numbers"),
    ],
)
def test_bad_values_are_named(solved, values, words):
    with pytest.raises(InputError, match=words):
        solved(values)


def test_optimisers_find_the_same_peak(gaussian):
    wanted = optimize.minimize(lambda at: -with_noise(*at), SETS[0]).x
    np.testing.assert_allclose(optimize.minimize(lambda at: -gaussian(at), SETS[0]).x, wanted, atol=1e-3)
    at = double(SETS[0]).log().requires_grad_()
    optimiser = torch.optim.LBFGS([at], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -gaussian(at.exp())).backward()
        return value

    optimiser.step(loss)
    np.testing.assert_allclose(at.detach().exp(), wanted, atol=1e-3)


def test_a_users_own_pyro_model(gaussian):
    def model():
        level = pyro.sample("my level", dist.Normal(0.0, 2.0))
        pyro.factor("data", gaussian({"level": level, "sigma": 0.6}))

    (mean,), (sd,) = exact_states([1000], 0.0, 2.0)
    pyro.clear_param_store()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        guide = pyro.infer.autoguide.AutoNormal(model)
        elbo = pyro.infer.Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=0)
        svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.98}), elbo)
        for _ in range(200):
            svi.step()
        nuts = pyro.infer.MCMC(pyro.infer.NUTS(model), 200, 50, disable_progbar=True)
        nuts.run()
    low, high = guide.quantiles(stats.norm.cdf([-1, 1]).tolist())["my level"].tolist()
    assert abs((low + high) / 2 - mean) < 0.15 * sd and abs((high - low) / 2 / sd - 1) < 0.15
    assert_normal_draws(nuts.get_samples()["my level"].numpy(), mean, sd, effective=60)


def test_a_column_warns_of_a_set_that_it_cannot_solve():
    function = torchbgc.likelihood(*column(), compute=torchbgc.Compute(rtol=1e-12))
    with pytest.warns(UserWarning, match="not accurate"):
        function(function.typical)

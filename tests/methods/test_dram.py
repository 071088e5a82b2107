import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import InverseGamma, Normal

import torchbgc
from tests.support import assert_normal_draws, double, real
from torchbgc.methods import dram
from torchbgc.results.diagnostics import convergence


def stays_exponential():
    """Start from exact draws of a skewed target, and see whether they still are."""
    source, count = np.random.default_rng(0), 200_000
    u = torch.from_numpy(source.exponential(size=(count, 1)))

    def evaluate(points):
        return torch.where(points > 0, -points, -np.inf)

    for _ in range(20):
        z = torch.from_numpy(source.normal(size=(2, count, 1)) * np.array([1, 1.2])[:, None, None])
        thresholds = torch.from_numpy(np.log(source.random((2, count))))
        u, _, stage = dram.delayed_rejection(
            u, evaluate(u), evaluate, double([1.0]), double([[1.0]]), z, thresholds
        )
    assert (stage == 2).double().mean() > 0.1
    return stats.kstest(u[:, 0], "expon").pvalue


def test_delayed_rejection_leaves_a_skewed_target_invariant():
    assert stays_exponential() > 1e-3


@pytest.mark.parametrize("dropped", ["proposals", "rejections"])
def test_that_check_fails_for_a_wrong_second_stage(monkeypatch, dropped):
    right = dram.second_stage_log_ratio

    def wrong(here, first, second, z1, z2):
        return (
            right(here, first, second, z1, 0 * z2)
            if dropped == "proposals"
            else right(here, first - np.inf, second, z1, z2)
        )

    monkeypatch.setattr(dram, "second_stage_log_ratio", wrong)
    assert stays_exponential() < 1e-6


class Line(torchbgc.Model):
    parameters = {
        "slope": torchbgc.Parameter(Normal(0.0, 1.0)),
        "variance": torchbgc.Parameter(InverseGamma(3.0, 1.0), lower=0),
    }
    states = {"y": torchbgc.State(positive=False)}
    observed = {"y": torchbgc.NormalError(variance="variance")}

    def initial(self, v, noise):
        return {"y": 0.0}

    def rates(self, v):
        return {"y": v.slope}


POINTS = pd.DataFrame({"time": [0, 1, 2, 3.5, 5, 6], "y": [0.3, 0.2, 1.5, 1.4, 3.1, 2.6]})


def on_a_grid():
    slope, variance = np.meshgrid(np.linspace(-1, 2, 600), np.linspace(0.005, 8, 1600))
    log = stats.norm.logpdf(slope) + stats.invgamma(3, scale=1).logpdf(variance)
    log += sum(stats.norm(slope * t, np.sqrt(variance)).logpdf(y) for t, y in POINTS.to_numpy())
    values, weights = np.array([slope.ravel(), np.log(variance).ravel()]), np.exp(log).ravel()
    return np.average(values, 1, weights), np.sqrt(np.diag(np.cov(values, aweights=weights, ddof=0)))


def unconstrained(run):
    return np.column_stack(
        [run["posterior"]["slope"].values.ravel(), np.log(run["posterior"]["variance"].values.ravel())]
    )


@pytest.mark.parametrize("method, name", [("dram", "dram"), ("auto", "mh")])
def test_a_conjugate_variance_matches_quadrature(method, name):
    run = torchbgc.sample(Line, POINTS, method=method, chains=64, warmup=20, draws=100, paths=0)
    assert run.tree.attrs["method"] == name and {"mcse", "tau", "geweke"} < set(run.summary().table)
    assert_normal_draws(unconstrained(run), *on_a_grid(), 4000)


def test_svi_and_nuts_find_the_same_posterior():
    mean, sd = on_a_grid()
    fitted = unconstrained(torchbgc.fit(Line, POINTS))
    assert np.all(np.abs(fitted.mean(0) - mean) < 0.2 * sd) and np.all(
        np.abs(fitted.std(0) / sd - 1) < 0.2
    )  # it is an approximation
    posterior = torchbgc.log_posterior(Line, POINTS)
    pyro.set_rng_seed(0)
    chain = pyro.infer.MCMC(
        pyro.infer.NUTS(posterior.pyro_model, max_tree_depth=3),
        150,
        50,
        {"u": posterior.locate()[0]},
        disable_progbar=True,
    )
    chain.run()
    assert_normal_draws(chain.get_samples()["u"].numpy(), mean, sd, 50)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_log_posterior_has_the_right_gradient(backend):
    table = {
        "time": range(8),
        "A": np.linspace(1, 3, 8),
        "P": [9.0] * 8,
        "flushing": [0.05] * 8,
        "temperature": [15] * 8,
        "P_in": [9] * 8,
    }
    posterior = torchbgc.log_posterior(
        "algae", table, compute=torchbgc.Compute(backend, "cpu", "float64", rtol=1e-8)
    )
    u = torch.linspace(-2, 0.5, len(posterior.names), dtype=torch.float64, requires_grad=True)
    steps = 1e-5 * torch.eye(len(u))
    differences = (posterior(u.detach() + steps) - posterior(u.detach() - steps)) / (2 * steps.diag())
    torch.testing.assert_close(torch.autograd.grad(posterior(u), u)[0], differences, rtol=1e-3, atol=1e-4)


def lake(**options):
    return torchbgc.sample("algae", real("algae/algaedata.mat"), paths=0, **options)


def lakes_draws(run):
    """[chains, draws, parameters], without the error variances."""
    return run["posterior"].to_dataarray().transpose("chain", "draw", ...).values[..., :9]


def assert_like_the_independent_samplers(draws):
    means = [0.589, 0.081, 0.1010, 13.3, 0.02408, 1.0068, 0.971, 1.83, 8.96]
    sds = np.array([0.088, 0.063, 0.0055, 4.6, 0.0013, 0.0124, 0.29, 0.49, 0.87])
    assert (abs(draws.mean((0, 1)) - means) < 0.15 * sds).all() and (
        abs(draws.std((0, 1)) / sds - 1) < 0.2
    ).all()


def test_the_lake_matches_an_independent_sampler():
    """That sampler's prior on rhoa was flat, and its chains kept out of the far tail, which has no SD.

    So the same chains of ours are compared. Whether any other enters the tail and stays is a matter of chance.
    """
    run = lake(method="dram", draws=200, priors={"rhoa": "Flat()"})
    assert any("flat for mumax, rhoa, rhoz, alpha" in note for note in run.summary().notes)
    draws = lakes_draws(run)[(run["posterior"]["rhoa"] < 0.4).all("draw").values]
    assert len(draws) >= 16 and (convergence(draws)["r_hat"] <= 1.01).all()
    assert_like_the_independent_samplers(draws)


@pytest.mark.parametrize("options", [{"method": "dram", "draws": 200}, {}], ids=["dram", "default"])
def test_the_bound_on_rhoa_leaves_the_lakes_posterior_as_it_was(options):
    run = lake(**options)
    assert_like_the_independent_samplers(lakes_draws(run))
    summary = run.summary()
    assert summary.trusted and any("flat for mumax, rhoz, alpha" in note for note in summary.notes)


def test_the_published_flat_prior_is_reported_as_not_identified():
    summary = torchbgc.sample(
        "algae", real("algae/algaedata.mat"), method="dram", priors={"k": "Flat()"}
    ).summary()
    assert "mumax and k are not identified" in summary.problems[0] and summary.table.empty
    assert summary.facts["warmup"] + summary.facts["draws"] < 160, "it should stop once the chains are lost"


def test_a_search_that_runs_off_says_so():
    """Once the rate is high, the data cannot tell it from any higher one."""

    class Fading(torchbgc.Model):
        parameters = {"rate": torchbgc.Parameter(torchbgc.Flat(), value=1.0, lower=0.0)}
        states = {"x": torchbgc.State()}
        observed = {"x": torchbgc.NormalError(sd=0.1)}

        def initial(self, v, noise):
            return {"x": 1 / (1 + v.rate)}

        def rates(self, v):
            return {"x": 0.0}

    with pytest.warns(torchbgc.TorchbgcWarning, match="improper. Give proper priors to rate"):
        torchbgc.log_posterior(Fading, {"time": [1], "x": [0.0]}).locate()

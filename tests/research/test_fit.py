"""`fit` on stochastic models, and maximum likelihood."""

import signal

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchbgc
from tests.methods.jobs import column
from tests.methods.known import SQUARED, Squared
from tests.released.user_models import Relaxing
from tests.support import OBS, Linear, assert_normal_draws, exact_log_likelihood, exact_states, joint
from torchbgc import InputError, Parameter, plots
from torchbgc.methods.maximum.method import MaximumLikelihood

DROP = stats.chi2.ppf(0.95, 1) / 2


class NoisySquared(Squared):
    def initial(self, v, noise):
        return {"x": v.a**2 + 0.02 * noise.normal(), "y": v.b - v.a}


class Rounded(Relaxing):
    """Its slope points the wrong way."""

    def initial(self, v, noise):
        return {"x": torch.floor(20 * v.level) / 20 - 0.01 * v.level}

    def rates(self, v):
        return {"x": 0.0}


class Skewed(torchbgc.Model):
    """Each day's x is new, and is skewed by the weight. A Gaussian filter takes it as symmetric."""

    parameters = {"level": Parameter(torch.distributions.Normal(0.0, 3.0)), "weight": Parameter(value=0.25)}
    states = {"x": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError(0.5)}

    def initial(self, v, noise):
        z = noise.normal()
        return {"x": v.level + z + v.weight * z * z}

    after_step = initial


def test_a_variational_fit_is_the_exact_posterior():
    run = torchbgc.fit(Linear, OBS)
    assert run.summary().trusted and run.facts["corrected"] and run.facts["pareto_k"] < 0.7
    means, sds = exact_states([1000, 5], 0.0, 2.0)
    assert_normal_draws(
        run["posterior"]["level"].values[0], means[0], sds[0], min(run.facts["effective_draws"], 5000)
    )
    assert_normal_draws(run["variational"]["level"].values[0], means[0], sds[0], effective=1000)
    assert_normal_draws(run["states"]["x"].sel(time=5).values[0], means[1], sds[1], effective=400)
    assert abs(run.facts["log_evidence"] - exact_log_likelihood(0, 2)) < 4 * run.facts["log_evidence_se"] + 1e-4
    assert abs(run.facts["elbo"] - exact_log_likelihood(0, 2)) < 0.1 + run.facts["log_likelihood_sd"] ** 2


def test_the_weights_correct_a_skew_that_the_guide_lacks():
    run = torchbgc.fit(Linear, OBS, params={"level": 1.5}, priors={"sigma": "HalfNormal(1)"})
    sigmas = np.linspace(0.01, 4, 400)
    weights = stats.norm.pdf(sigmas) * np.exp([exact_log_likelihood(1.5, sigma=one) for one in sigmas])
    wanted = weights[sigmas > 0.905].sum() / weights.sum()
    found = (run["posterior"]["sigma"] > 0.905).mean()
    assert abs(found - wanted) < 4 * np.sqrt(wanted / min(run.facts["effective_draws"], 5000))


@pytest.mark.parametrize("model", [Squared, NoisySquared])
def test_two_modes_are_reported(model):
    data = SQUARED | {"y": [0.35]}  # both modes then hold over a quarter
    for method, words in (("auto", "approximation is poor"), ("mle", "Another peak")):
        problems = torchbgc.fit(model, data, method=method).summary().problems
        assert any(words in problem and "`sample`" in problem for problem in problems)


def test_a_filter_too_noisy_to_correct_by_is_reported():
    run = torchbgc.fit(
        Skewed().with_values({"weight": 30}), {"time": range(60), "x": [30] * 60}, particles=2, steps=50
    )
    assert not run.facts["corrected"] and any("cannot correct" in one for one in run.summary().problems)
    assert run["posterior"].equals(run["variational"])


def profile_ends(log_likelihood, best, limits):
    """Of the first of two parameters."""

    def excess(value):
        inner = optimize.minimize_scalar(lambda other: -log_likelihood(value, other), bounds=limits[1])
        return inner.fun + log_likelihood(*best) - DROP

    return [optimize.brentq(excess, best[0], limit) for limit in limits[0]]


def test_the_maximum_and_its_intervals_are_exact_whatever_the_prior():
    priors = {"level": "Normal(-3, 0.1)", "sigma": "LogNormal(0, 1)"}
    run = torchbgc.fit(Linear, OBS, method="mle", priors=priors, output="run.nc")

    def exact(level, sigma):
        return exact_log_likelihood(level, sigma=sigma)

    best = optimize.minimize(lambda at: -exact(*at), [1, 0.5]).x
    limits = [(-5, 7), (0.01, 5)]
    ends = [profile_ends(exact, best, limits), profile_ends(lambda a, b: exact(b, a), best[::-1], limits[::-1])]
    summary = torchbgc.open_run("run.nc").summary()
    assert summary.trusted
    np.testing.assert_allclose(summary.table[["estimate", "2.5%", "97.5%"]], np.c_[best, ends], atol=0.005)
    assert run.facts["aic"] == pytest.approx(
        4 - 2 * exact(*best), abs=1e-3 + 8 * run.facts["log_likelihood_se"]
    )

    again = torchbgc.filter(Linear, OBS, params="run.nc", method="gaussian", paths=0)
    assert again.facts["log_likelihood"] == pytest.approx(exact(*best), abs=1e-3)
    far = torchbgc.forecast("run.nc", 60, model=Linear)["predictions"]["x"].isel(time=-1).values.ravel()
    assert_normal_draws(far, best[0], joint([60], 0)[1].item() ** 0.5, effective=4000)
    assert len(plots.plot_likelihood(run).axes) == 2
    assert "Profiles of the likelihood" in torchbgc.report("run.nc", "page.html").read_text()
    assert torchbgc.fit(Relaxing, OBS, method="mle", profile=[]).summary().table["2.5%"].isna().all()


def test_the_exact_filter_corrects_the_gaussian_one():
    data = torchbgc.simulate(Skewed, end=40, design=torchbgc.Design({"x": 1}))
    y = data["observed_data"]["x"].values
    z, step = np.linspace(-8, 8, 801, retstep=True)

    def exact(level):
        return np.log(stats.norm(level + z + z * z / 4, 0.5).pdf(y[:, None]) @ stats.norm.pdf(z) * step).sum()

    best = optimize.minimize_scalar(lambda level: -exact(level), bounds=(-2, 2)).x
    ends = [optimize.brentq(lambda level: exact(best) - exact(level) - DROP, best, end) for end in (-3, 3)]
    run = torchbgc.fit(Skewed, data, method="mle")
    row = run.summary().table.loc["level"]
    assert any("exact filter corrected" in note for note in run.summary().notes)
    np.testing.assert_allclose(
        row[["estimate", "2.5%", "97.5%"]], [best, *ends], atol=0.15 * row["standard_error"]
    )

    far_off = torchbgc.fit(Skewed, {"time": range(40), "x": y**2}, params={"weight": 3}, method="mle")
    assert any("too much to correct" in problem for problem in far_off.summary().problems)


def test_a_parameter_at_its_limit_comes_back_along_a_profile():
    class Line(Relaxing):
        parameters = Relaxing.parameters | {"start": Parameter(torch.distributions.Uniform(0.8, 5.0))}

        def initial(self, v, noise):
            return {"x": v.start}

    def exact(level, start):
        return stats.norm(level + (start - level) * np.exp(-0.3 * OBS["time"]), 0.6).logpdf(OBS["x"]).sum()

    best = optimize.minimize(lambda at: -exact(*at), [1, 1], bounds=[(None, None), (0.8, 5)]).x
    summary = torchbgc.fit(Line, OBS, method="mle").summary()
    assert best[1] == summary.table.loc["start", "2.5%"] == 0.8 and "one side only" in " ".join(summary.notes)
    ends = profile_ends(exact, best, [(-5, 7), (0.8, 5)])
    np.testing.assert_allclose(summary.table.loc["level", ["2.5%", "97.5%"]], ends, atol=0.005)
    assert torchbgc.fit(Line, OBS, method="mle", profile="start").summary().table["2.5%"].isna().tolist() == [
        True,
        False,
    ]


def test_what_a_climb_cannot_find_is_reported():
    class Idle(Relaxing):
        parameters = Relaxing.parameters | {"twin": Parameter(torch.distributions.Normal(0.0, 1.0))}

        def rates(self, v):
            return {"x": 0.3 * (v.level + v.twin - v.x)}

    assert "Not identified: level, twin" in " ".join(torchbgc.fit(Idle, OBS, method="mle").summary().problems)
    stalled = torchbgc.fit(Rounded, OBS, method="mle", priors={"level": "Normal(0, 0.1)"}, profile=[])
    assert "gradients do not show" in " ".join(stalled.summary().problems)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": "ml"}, "Did you mean 'mle'"),
        ({"method": "least-squares"}, "fitted by 'svi'"),
        ({"profile": "level"}, "is for --method mle"),
        ({"method": "mle", "profile": "sigma"}, "no free parameter named 'sigma'"),
        ({"particles": 8}, "runs no particle filter"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        torchbgc.fit(Relaxing, OBS, **options)


def test_a_column_s_maximum_is_that_of_a_search_without_gradients():
    model, bottles = column()
    whole = torchbgc.likelihood(model, bottles)
    fixed = dict(zip(whole.names, whole.typical.tolist(), strict=True))
    del fixed["alpha_P"], fixed["error_sd_Chla"]
    run = torchbgc.fit(model, bottles, method="mle", params=fixed, profile="alpha_P", output="run.nc")
    alpha, sd = run.summary().table["estimate"]

    function = torchbgc.likelihood(model, bottles, params=fixed)
    best = optimize.minimize(lambda at: -function(at), [0.5, 0.1], method="Nelder-Mead", tol=1e-6)
    assert [alpha, sd] == pytest.approx(best.x, rel=1e-3)
    for end in run.summary().table.loc["alpha_P", ["2.5%", "97.5%"]]:
        lowest = optimize.minimize_scalar(lambda sd, end=end: -function([end, sd]), bounds=(0.05, 0.2)).fun
        assert lowest - best.fun == pytest.approx(DROP, abs=0.02)


def test_an_interrupted_profile_is_no_open_interval(monkeypatch):
    traced = MaximumLikelihood._traced

    def interrupting(*arguments):
        signal.raise_signal(signal.SIGINT)
        return traced(*arguments)

    monkeypatch.setattr(MaximumLikelihood, "_traced", interrupting)
    run = torchbgc.fit(Relaxing, OBS, method="mle")
    (problem,) = run.summary().problems
    assert "interrupted" in problem and run.summary().table["2.5%"].isna().all()
    with pytest.raises(InputError, match="traced no profile"):
        plots.plot_likelihood(run)

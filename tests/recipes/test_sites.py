"""Three sites against three separate filters, and against the exact posterior of a hierarchy."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag
from torch.distributions import Gamma, Normal, Uniform

import torchbgc as bgc
from tests.recipes.manual import exact_density, loadings, log_likelihood
from tests.released.user_models import Linear, Relaxing
from tests.support import assert_normal_draws, printed_by
from torchbgc.modelling.scalars import scalar_parameters
from torchbgc.modelling.space import ParameterSpace

SITES = {
    "north": {"time": [0, 1, 2.25, 4, 4], "x": [0.3, 1.1, 1.9, 0.4, 0.9]},
    "mid, 2": {"time": [0, 3, 8], "x": [-0.5, -1.0, -0.2]},
    "7": {"time": [0, 2, 5.5, 6], "x": [1.0, 2.0, 3.1, 2.6]},
}
DATA = pd.concat([pd.DataFrame(rows).assign(station=name) for name, rows in SITES.items()], ignore_index=True)
HIERARCHY = {
    **Linear.parameters,
    "centre": bgc.Parameter(Normal(0.0, 2.0)),
    "level": bgc.Parameter(lambda v: Normal(v.centre, 0.8), per_site=True),
}
LEVELS = {"north": 1.0, "mid, 2": -0.5, "7": 3.0}
SET = {f"level[{name}]": level for name, level in LEVELS.items()}


class Several(Linear):
    parameters = HIERARCHY


class Calm(Relaxing):
    parameters = HIERARCHY


class Pushed(Several):
    forcing = {"push": bgc.Forcing()}

    def rates(self, v):
        return {"x": super().rates(v)["x"] + v.push}


@pytest.mark.filterwarnings("ignore:level is for each site")
def test_three_sites_against_three_filters():
    """Each has its own forcing, and its own span."""
    data = DATA.assign(time=DATA["time"] + 2 * (DATA["station"] == "7"))
    spans = zip(SITES, (0, 0, 2), (1.0, -2.0, 0.5), strict=True)
    forcing = pd.concat(
        [
            pd.DataFrame({"time": range(first, 12), "push": size * np.sin(range(first, 12)), "station": name})
            for name, first, size in spans
        ]
    )
    data.to_csv("obs.csv", index=False)
    forcing.to_csv("forcing.csv", index=False)
    apart = [
        log_likelihood(
            Pushed,
            data[data["station"] == name],
            forcing=forcing[forcing["station"] == name],
            method="gaussian",
            params={"level": level},
        )
        for name, level in LEVELS.items()
    ]
    both = {"obs": "obs.csv", "forcing": "forcing.csv", "sites": "station", "params": SET}
    run = bgc.filter(Pushed, **both, method="guided", output="run.nc")
    np.testing.assert_allclose(run["sites"]["log_likelihood"], apart, atol=1e-3)
    assert log_likelihood(Pushed, **both) == pytest.approx(sum(apart), abs=0.1)  # whose SD is 0.025
    assert log_likelihood(Pushed, "run.nc", params=SET, method="gaussian") == pytest.approx(
        sum(apart), abs=1e-3
    )
    assert run["states"]["x"].notnull().all(("chain", "draw")).sum("time").values.tolist() == [5, 9, 7]

    ahead = bgc.forecast("run.nc", 11, model=Pushed, forcing="forcing.csv", obs=DATA[:1].assign(time=9))
    assert ahead["predictions"]["x"].notnull().all(("chain", "draw")).sum("time").values.tolist() == [8, 4, 4]
    assert list(ahead.summary().scores.index) == ["x at north"]
    assert bgc.report(ahead, "run.html").is_file() and len(ahead.to_csv("tables")) > 3


def exact_posterior(has_noise):
    """Of the centre and the three levels, with the evidence."""
    rows = [loadings(site["time"]) for site in SITES.values()]
    design = np.c_[np.zeros(len(DATA)), block_diag(*(one[:, -1:] for one in rows))]
    noise = 0.36 * np.eye(len(DATA)) + has_noise * block_diag(*(one[:, :-1] @ one[:, :-1].T for one in rows))
    prior = 4 + np.diag([0, 0.64, 0.64, 0.64])
    total = design @ prior @ design.T + noise
    gain = prior @ design.T @ np.linalg.inv(total)
    evidence = stats.multivariate_normal(cov=total).logpdf(DATA["x"])
    return gain @ DATA["x"], np.diag(prior - gain @ design @ prior) ** 0.5, evidence


def draws_of(run):
    return np.c_[run["posterior"]["centre"].values.ravel(), run["posterior"]["level"].values.reshape(-1, 3)]


@pytest.mark.parametrize(
    "model, how",
    [
        (Several, {"draws": 300}),
        (Several, {"method": "smc2", "draws": 2000, "particles": 64}),
        (Calm, {"method": "dram", "draws": 600}),
    ],
)
def test_the_posterior_of_a_hierarchy(model, how):
    run = bgc.sample(model, DATA, sites="station", paths=64, **how)
    mean, sd, evidence = exact_posterior(has_noise=model is Several)
    effective = run.summary().table.get("ess_bulk", pd.Series([400])).min()
    assert_normal_draws(draws_of(run), mean, sd, effective)
    assert run.facts["log_evidence"] == pytest.approx(evidence, abs=4 * run.facts["log_evidence_se"] + 0.01)
    assert run["posterior"]["site"].values.tolist() == list(SITES) and run.summary().trusted


def test_the_gradient_reaches_each_site():
    posterior = bgc.log_posterior(Calm, DATA, sites="station")
    mean, _, _ = exact_posterior(has_noise=False)
    by_name = dict(zip(["centre", *SET], mean, strict=True))
    peak = torch.tensor([by_name[name] for name in posterior.names], requires_grad=True)
    posterior(peak).backward()
    assert peak.grad.abs().max() < 1e-3


def test_the_command_line():
    DATA.to_csv("obs.csv", index=False)
    with open("mine.py", "w") as file:
        file.write("from tests.recipes.test_sites import Several\n")
    flags = " ".join(f"--set '{name}={level}'" for name, level in SET.items())
    found = printed_by(f"filter mine.py:Several --obs obs.csv --sites station --method gaussian {flags}")
    exact = [
        exact_density(s["x"], loadings(s["time"]), [0.6] * len(s["x"]), LEVELS[name])
        for name, s in SITES.items()
    ]
    assert found["log_likelihood"] == pytest.approx(sum(exact), abs=1e-3) and found["sites"] == 3


@pytest.mark.parametrize(
    "options, words",
    [
        ({"sites": "statoin"}, "Did you mean 'station'"),
        ({"sites": "station", "params": {"level[nroth]": 1}}, "Did you mean 'north'"),
        ({"params": {"level[north]": 1}}, "no --sites"),
        ({"sites": "station", "method": "ukf"}, "one site at a time"),
        ({"sites": "station", "obs": DATA.assign(station=[None, *DATA["station"][1:]])}, "has no site"),
        (
            {"sites": "station", "priors": {"centre": "Normal(level, 1)"}},
            "is shared, so it cannot read 'level'",
        ),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(bgc.InputError, match=words):
        bgc.filter(Several, **{"obs": DATA} | options)


def test_a_site_that_the_forcing_lacks():
    with pytest.raises(bgc.InputError, match="no forcing for 'mid, 2'"):
        bgc.filter(
            Pushed, DATA, sites="station", forcing={"time": [0, 9], "push": [1, 1], "station": ["north"] * 2}
        )


@pytest.mark.parametrize(
    "child, law",
    [
        (bgc.Parameter(lambda v: Normal(v.a, 1.0), lower=0), lambda a: stats.truncnorm(-a, np.inf, a)),
        (bgc.Parameter(lambda v: Gamma(3.0, 1 / v.a)), lambda a: stats.gamma(3, scale=a)),
        (bgc.Parameter(lambda v: Uniform(0.0, v.a)), lambda a: stats.uniform(0, a)),
    ],
)
def test_a_dependent_prior_is_drawn_from_and_is_normalised(child, law):
    space = ParameterSpace(scalar_parameters({"b": child, "a": bgc.Parameter(bgc.log_normal(1.0, 0.5))}, {}))
    drawn = space.draw(np.random.default_rng(0), 2000)
    b, a = drawn.numpy().T
    assert stats.kstest(law(a).cdf(b), "uniform").pvalue > 1e-4
    exact = law(a).logpdf(b) + stats.lognorm(0.5).logpdf(a) + np.log(a * b)
    np.testing.assert_allclose(space.log_prior(space.unconstrain(drawn)), exact, rtol=1e-6, atol=1e-6)


class Clocked(bgc.Model):
    states = {"x": bgc.State(positive=False)}
    observed = {"x": bgc.NormalError(1.0)}

    def diagnose(self, v):
        return {"x": v.time}


@pytest.mark.parametrize(
    "unit, dates, times",
    [
        ("day", ["2020-01-01", "2020-01-03", "2020-01-11", "2020-01-12"], [0, 2, 10, 11]),
        ("month", ["2020-01-15", "2020-02-15", "2020-03-01", "2020-05-01"], [0, 1, 2, 4]),
    ],
)
def test_a_date_is_the_same_time_at_every_site(unit, dates, times):
    model = type("Dated", (Clocked,), {"time_unit": unit})
    data = {"date": dates, "x": times, "site": ["01", "01", "02", "02"]}
    run = bgc.filter(model, data, sites="01,02", output="run.nc")
    exact = 4 * stats.norm.logpdf(0)
    assert [run.facts["log_likelihood"], log_likelihood(model, "run.nc")] == pytest.approx([exact] * 2)
    later = {"date": ["2020-06-01"] * 2, "x": [0, 0], "site": ["02", "03"]}
    with pytest.warns(bgc.TorchbgcWarning, match="observations at 03"):
        ahead = bgc.forecast(run, "2020-06-01", obs=later)
    assert ahead["predictions"]["x"].sel(site="02", time="2020-06-01").max() == {"day": 152, "month": 5}[unit]


def test_sites_that_are_spelt_almost_alike():
    data = {"time": [0] * 4, "x": [0] * 4, "site": ["Pier 1", "pier 1.", "1.5", "15"]}
    with pytest.warns(bgc.TorchbgcWarning, match="'Pier 1' and 'pier 1.' count as two sites") as warned:
        log_likelihood(Clocked, data, sites="site")
    assert len(warned) == 1


def test_sites_that_were_forgotten():
    with pytest.warns(bgc.TorchbgcWarning) as warned:
        log_likelihood(Several, DATA)
    assert ["--sites" in str(one.message) for one in warned] == [True, True]
    with pytest.raises(bgc.InputError, match="--sites needs a column"):
        bgc.simulate(Several, sites=3)
    with pytest.raises(bgc.InputError, match=r"level\[SITE\]"):
        bgc.simulate(Several, sites=["a", "b"], params={"level": [1, 2]})

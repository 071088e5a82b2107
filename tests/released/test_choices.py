"""Each word that a flag or an option took still means what it did. The methods are in jobs.py."""

from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import pytest
import torch
from scipy import special, stats

import torchbgc
from tests.released.user_models import Linear, Relaxing
from tests.support import OBS, assert_normal_draws, exact_log_likelihood


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_resampling(scheme):
    """Over 40 seeds, the estimate's SD is at most 0.025 with each scheme."""
    run = torchbgc.filter(Linear, OBS, params={"level": 1.5}, particles=10_000, paths=0, resampling=scheme)
    assert abs(run.facts["log_likelihood"] - exact_log_likelihood(1.5)) < 4 * 0.025


@pytest.mark.parametrize(
    "solver",
    ["rk43", "bosh3", "dopri5"]
    + [f"torchdiffeq:{name}" for name in ("dopri5", "dopri8", "bosh3", "adaptive_heun", "rk4")],
)
def test_solver(solver):
    run = torchbgc.simulate(Relaxing, params={"level": 2}, end=3, compute=torchbgc.Compute(solver=solver))
    np.testing.assert_allclose(run["states"]["x"].squeeze(), 2 - 2 * np.exp(-0.3 * np.arange(4)), rtol=1e-3)


@pytest.mark.parametrize(
    "text, wanted",
    {
        "Normal(-1, 2)": stats.norm(-1, 2),
        "LogNormal(log(2), 0.5)": stats.lognorm(0.5, scale=2),
        "Uniform(1, 4)": stats.uniform(1, 3),
        "HalfNormal(2)": stats.halfnorm(scale=2),
        "HalfCauchy(2)": stats.halfcauchy(scale=2),
        "Cauchy(1, 2)": stats.cauchy(1, 2),
        "Exponential(4)": stats.expon(scale=1 / 4),
        "Gamma(3, 4)": stats.gamma(3, scale=1 / 4),
        "InverseGamma(3, 4)": stats.invgamma(3, scale=4),
        "Beta(2, 5)": stats.beta(2, 5),
        "StudentT(3, 1, 2)": stats.t(3, 1, 2),
    }.items(),
)
def test_a_prior_as_text(text, wanted):
    prior = Linear().with_priors({"level": text}).parameters["level"].prior
    points = wanted.ppf([0.1, 0.8])
    assert prior.log_prob(torch.tensor(points)).tolist() == pytest.approx(wanted.logpdf(points))


def test_a_flat_prior_as_text():
    model = Linear().with_priors({"sigma": "Flat()"})
    assert isinstance(model.parameters["sigma"].prior, torchbgc.Flat)


@pytest.mark.parametrize("scale, transform", [("log", np.log), ("logit", special.logit), ("linear", np.array)])
def test_the_scale_of_a_walk(scale, transform):
    class Walking(Relaxing):
        drifting = {"level": torchbgc.RandomWalk(0.2, scale)}

    run = torchbgc.simulate(Walking, params={"level": 0.4}, members=2000, end=1)
    after_a_day = run["states"]["level_t"].isel(time=1).values.ravel()
    assert_normal_draws(transform(after_a_day), transform(0.4), 0.2, 2000)


@pytest.mark.parametrize("order, date", [("dmy", "03/02/2001"), ("mdy", "02/03/2001"), ("ymd", "01/02/03")])
def test_date_order(order, date):
    Path("obs.csv").write_text(f"date,x\n{date},1.0\n")
    run = torchbgc.filter(Linear, "obs.csv", reading=torchbgc.Reading(date_order=order), paths=1)
    assert run["states"]["time"][-1] == np.datetime64("2001-02-03")


@pytest.mark.parametrize("extend, later", [("cycle", [0.2, 0.6]), ("mean", [0.4, 0.4])])
def test_extending_connectivity(extend, later):
    links = pd.DataFrame({"week": [1, 2], "from": "bay", "to": "bay", "share": [0.2, 0.6]})
    polygons = torchbgc.Polygons(links, extend=extend)
    run = torchbgc.simulate("hab", polygons=polygons, start="2021-01-04", end="2021-01-25", members=2)
    np.testing.assert_allclose(run["constant_data"]["residency"].squeeze(), [0.2, 0.6, *later])


@pytest.mark.parametrize(
    "growth, effects",
    [("after", {"lambda2"}), ("before", {"lambda1"}), ("both", {"lambda1", "lambda2"}), ("none", set())],
)
def test_where_blooms_grow(growth, effects):
    assert torchbgc.load_model("hab", growth=growth).parameters.keys() & {"lambda1", "lambda2"} == effects


@pytest.mark.parametrize(
    "option, word", [("standardise", "mixed"), ("standardise", "spline"), ("bottom_nitrate", "free")]
)
def test_a_columns_options(option, word):
    assert (
        torchbgc.describe(torchbgc.load_model("column", **{option: word}))["options"][option]["value"] == word
    )


@pytest.mark.parametrize("name, file", [("osp", "obs.nc"), ("algae", "algaedata.mat")])
def test_a_data_set_is_asked_for_by_name(name, file, monkeypatch):
    """The download is replaced by a file of ours."""
    asked = []

    def retrieve(url, *_, **__):
        asked.append(url)
        return "linear.csv"

    monkeypatch.delenv("TORCHBGC_DATA", raising=False)
    monkeypatch.setattr(pooch, "retrieve", retrieve)
    assert torchbgc.inspect(name)["variables"]["x"]["count"] == 9
    assert asked[0].endswith(f"/{file}")

"""Values that lay above a limit."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as d
from scipy import stats

import torchbgc
from torchbgc import Compute, InputError, LogNormalError, Model, NormalError, Parameter, State

OBS = pd.DataFrame({"time": [1, 2, 3, 4], "x": ["2.5", ">3", "<1", ">40"]})


class Logistic(NormalError):
    def log_prob(self, y, state, v):
        return -(y - state) - 2 * (1 + (state - y).exp()).log()

    def log_cdf(self, limit, state, v):
        return -(state - limit).exp().log1p()


def level_model(error):
    class Level(Model):
        states = {"x": State()}
        parameters = {"level": Parameter(d.LogNormal(0.5, 1.0), value=2.0, lower=0)}
        observed = {"x": error}

        def initial(self, v, noise):
            return {"x": v.level}

        def rates(self, v):
            return {"x": 0 * v.x}

    return Level


def by_scipy(law):
    return law.logpdf(2.5) + law.logsf(3) + law.logcdf(1) + law.logsf(40)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(
    "error, law", [(LogNormalError(sd=0.3), stats.lognorm(0.3, scale=2)), (Logistic(sd=1), stats.logistic(2))]
)
def test_the_likelihood_of_limits_on_both_sides(error, law, backend):
    options = {"particles": 4, "paths": 0, "compute": Compute(backend, dtype="float64")}
    run = torchbgc.filter(level_model(error), OBS, **options)
    assert run.facts["log_likelihood"] == pytest.approx(by_scipy(law))
    assert run["observed_data"]["x_censored"].values.tolist() == [0, 2, 1, 2]
    again = torchbgc.filter(level_model(error), run, **options)
    assert again.facts["log_likelihood"] == run.facts["log_likelihood"]


def test_the_posterior_density_counts_them():
    density = torchbgc.log_posterior(level_model(LogNormalError(sd=0.3)), OBS, compute=Compute(dtype="float64"))
    levels = np.array([2.0, 5.0])
    exact = [by_scipy(stats.lognorm(0.3, scale=x)) + stats.norm(0.5, 1).logpdf(np.log(x)) for x in levels]
    assert [float(density(u)) for u in torch.tensor(np.log(levels))[:, None]] == pytest.approx(exact)


def test_a_bloom_model_refuses_them_by_name():
    counts = pd.DataFrame({"time": [0, 7], "site": "A", "count": ["40", ">1000"]})
    with pytest.raises(InputError, match="row 1, column 'count': 1000 is a limit"):
        torchbgc.filter("hab", counts, polygons=torchbgc.Polygons(retention=0.5))

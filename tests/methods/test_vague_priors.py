"""Error variances under Gamma(0.001, 0.001) and its inverse, with and without data, against quadrature."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from torch.distributions import Gamma, InverseGamma, Normal

import torchbgc
from torchbgc import NormalError, Parameter, State

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
VALUES = np.array([0.61, 0.93, 0.72, 0.55, 0.84, 0.70, 0.98, 0.66])
DATA = {"time": np.arange(8), "seen": VALUES, "unseen": np.full(8, np.nan)}
LOG_OF_GAMMA = stats.loggamma(0.001, math.log(1000))


def level_model(family):
    class Level(torchbgc.Model):
        parameters = {
            "idle": Parameter(family(0.001, 0.001)),
            "level": Parameter(Normal(0.0, 1.0)),
            "variance": Parameter(family(0.001, 0.001)),
        }
        states = {"seen": State(positive=False), "unseen": State(positive=False)}
        observed = {"seen": NormalError(variance="variance"), "unseen": NormalError(variance="idle")}

        def diagnose(self, v):
            return {"seen": v.level, "unseen": v.level}

    return Level


def by_quadrature(sign):
    """The log evidence, and the mean and SD of the level and of the log of the variance."""
    level, u = np.meshgrid(np.arange(-1, 2.5, 0.005), np.arange(-9, 5, 0.02))
    log_joint = stats.norm.logpdf(level) + LOG_OF_GAMMA.logpdf(sign * u) + math.log(0.005 * 0.02)
    log_joint += sum(stats.norm.logpdf(y, level, np.exp(u / 2)) for y in VALUES)
    weights = special.softmax(log_joint)
    moments = [
        ((weights * x).sum(), math.sqrt(np.cov(x.ravel(), aweights=weights.ravel()))) for x in (level, u)
    ]
    return special.logsumexp(log_joint), *moments


@pytest.mark.parametrize(
    "method, family",
    [("dram", InverseGamma), ("pmmh", Gamma), ("smc2", Gamma), ("smc2", InverseGamma), ("fit", InverseGamma)],
)
def test_a_method_finds_the_posterior(method, family):
    sign = 1 if family is Gamma else -1
    if method == "fit":
        run = torchbgc.fit(level_model(family), DATA, progress=False)
    else:
        draws = {"dram": 60, "pmmh": 400, "smc2": 8000}[method]
        run = torchbgc.sample(level_model(family), DATA, method=method, draws=draws, paths=4, progress=False)
    log_evidence, *moments = by_quadrature(sign)
    posterior = run["posterior"]
    for draws, (mean, sd) in zip((posterior["level"], np.log(posterior["variance"])), moments, strict=True):
        assert abs(draws.mean() - mean) < 0.2 * sd  # 4 standard errors of 400 effective draws
    for group in ["prior"] if method == "fit" else ["prior", "posterior"]:  # no Gaussian has this shape
        for point in (-600, -200):
            assert abs((sign * np.log(run[group]["idle"]) < point).mean() - LOG_OF_GAMMA.cdf(point)) < 0.1
    if method == "smc2":
        assert abs(run.facts["log_evidence"] - log_evidence) < 0.3


def test_the_kalman_filter_is_not_trusted_under_a_vague_prior():
    run = torchbgc.filter(level_model(InverseGamma), DATA, method="ukf", paths=4, progress=False)
    assert any("vague prior of idle, variance" in problem for problem in run.summary().problems)


@pytest.mark.filterwarnings("error::RuntimeWarning:torchbgc", "error:.* encountered in")
def test_a_run_and_its_report_give_none_of_numpys_warnings():
    run = torchbgc.sample(level_model(InverseGamma), DATA, chains=2, warmup=20, draws=20, progress=False)
    torchbgc.report(run, "page.html")
    assert "variance" in Path("page.html").read_text()

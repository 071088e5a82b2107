"""Every sampler gives the evidence, with an error that can be believed."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbgc
from tests.released.user_models import Relaxing
from tests.support import OBS, Linear, exact_log_likelihood
from torchbgc.methods.evidence import Evidence

SHORT = {"chains": 8, "warmup": 10, "draws": 30, "paths": 0, "progress": False}


def evidence_without_noise():
    shape = 1 - np.exp(-0.3 * OBS["time"].to_numpy())
    return stats.multivariate_normal(cov=4 * np.outer(shape, shape) + 0.36 * np.eye(len(OBS))).logpdf(OBS["x"])


@pytest.mark.parametrize(
    "model, options",
    [
        (Linear, {"likelihood": "particle"}),
        (Linear, {"likelihood": "guided"}),
        (Relaxing, {}),
        (Relaxing, {"method": "dram"}),
    ],
    ids=["particle", "guided", "mh", "dram"],
)
def test_the_exact_value_lies_within_the_stated_error(model, options):
    exact = exact_log_likelihood(0, 2) if model is Linear else evidence_without_noise()
    facts = torchbgc.sample(model, OBS, **SHORT, **options).facts
    assert abs(facts["log_evidence"] - exact) < 4 * facts["log_evidence_se"] < 0.1


@pytest.mark.parametrize("method", ["mh", "dram"])
def test_an_improper_prior_has_none(method):
    run = torchbgc.sample(Relaxing, OBS, method=method, priors={"level": "Flat()"}, **SHORT)
    assert "log_evidence" not in run.facts


def test_two_standard_errors_hold_the_truth_19_times_in_20():
    log_weights = torch.from_numpy(
        np.random.default_rng(0).normal(-0.32, 0.8, (1000, 2000))
    )  # with a mean of 1
    held = sum(abs(found.log) < 2 * found.standard_error for found in map(Evidence.of, log_weights))
    assert stats.binomtest(held, 1000, 0.954).pvalue > 1e-3


@pytest.mark.parametrize("k, is_sound", [(0.3, True), (1.1, False)])
def test_a_heavy_tail_is_seen(k, is_sound):
    found = Evidence.of(torch.from_numpy(np.log(stats.genpareto(k).rvs(20_000, random_state=0))))
    assert found.is_sound == is_sound
    assert abs(found.pareto_k - k) < 4 * (1 + k) / (3 * 20_000**0.5) ** 0.5  # the tail has 3 sqrt(n) weights

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbgc
from tests.internals import box, filtered, keys, typical
from tests.support import OBS, Linear, exact_log_likelihood
from torchbgc.likelihoods.resampling import SCHEMES


@pytest.mark.parametrize(
    "backend, scheme, threshold",
    [
        *(("fused", name, 0.5) for name in SCHEMES),
        ("fused", "systematic", 1),
        ("fused", "systematic", 0),
        ("torch", "systematic", 0.5),
    ],
)
def test_the_likelihood_is_unbiased(backend, scheme, threshold):
    """With so few particles the mean of the logarithm is far too low, so only a true lack of bias passes."""
    one = box(Linear().with_values({"level": 1}), OBS, backend=backend)
    found = filtered(one, 17, typical(one, 8000), keys(8000), scheme, threshold)
    ratios = (found.log_likelihood - exact_log_likelihood(1)).exp().numpy()
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < -np.log(ratios).mean()


@pytest.mark.parametrize("particles", [1, 33, 1000])
def test_the_one_kernel_filter_equals_the_tensor_filter(particles):
    systems = [box(Linear, OBS, backend=backend, dtype="float64") for backend in ("fused", "torch")]
    fused, eager = (filtered(one, particles, typical(one, 6), keys(6)) for one in systems)
    torch.testing.assert_close(fused.increments, eager.increments)
    torch.testing.assert_close(fused.ess, eager.ess)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-24, 1 - 2**-53])
def test_a_million_particles_and_extreme_uniforms(scheme, uniform):
    weights = torch.from_numpy(np.random.default_rng(0).exponential(size=(1, 10**6)))
    weights[0, :5] = weights[0, -5:] = 0
    ancestors = SCHEMES[scheme](weights, torch.full_like(weights, uniform))[0]
    assert ancestors.min() >= 5 and ancestors.max() < 10**6 - 5
    surplus = torch.bincount(ancestors, minlength=10**6) - weights[0] / weights.mean()
    assert scheme == "multinomial" or surplus.min() > -1 - 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
def test_expected_offspring_follow_the_weights(scheme):
    weights, uniforms = (
        torch.tensor([0.05, 0.5, 0, 0.3, 0.15]).double(),
        np.random.default_rng(0).random((20_000, 5)),
    )
    counts = (
        torch.nn.functional.one_hot(SCHEMES[scheme](weights.repeat(20_000, 1), torch.from_numpy(uniforms)))
        .sum(1)
        .numpy()
    )
    assert np.all(np.abs(counts.mean(0) - 5 * weights.numpy()) <= 4 * stats.sem(counts) + 1e-9)


def test_a_million_particles_give_the_exact_likelihood():
    found = torchbgc.filter(Linear, OBS, particles=10**6, paths=0, params={"level": 1}, ess_threshold=1)
    assert found.facts["log_likelihood"] == pytest.approx(
        exact_log_likelihood(1), abs=0.012
    )  # its SD is under 0.003


class Two(torchbgc.Model):
    states = {"a": torchbgc.State(), "b": torchbgc.State()}
    observed = {"a": torchbgc.NormalError(0.5), "b": torchbgc.LogNormalError(0.3)}
    parameters = {"b_0": torchbgc.Parameter(value=2.0), "share": torchbgc.Parameter(value=0.0)}

    def initial(self, v, noise):
        return {"a": 1.0, "b": v.b_0}

    def before_step(self, v, noise):
        return {"a": v.a, "b": torch.where((noise.uniform() < v.share) & (v.time == 2), math.nan, v.b)}


@pytest.mark.parametrize("backend", ["fused", "torch"])
class TestPitfalls:
    def run(self, backend, table, **options):
        return torchbgc.filter(
            Two, pd.DataFrame(table), particles=4000, compute=torchbgc.Compute(backend), **options
        )

    def test_missing_and_censored_values(self, backend):
        run = self.run(
            backend, {"time": [0, 1, 2, 3], "a": [1.5, None, None, 0.2], "b": ["", "NA", "3", "<1.5"]}
        )
        b = stats.lognorm(0.3, scale=2)
        assert run.facts["log_likelihood"] == pytest.approx(
            stats.norm(1, 0.5).logpdf([1.5, 0.2]).sum() + b.logpdf(3) + b.logcdf(1.5), abs=1e-4
        )

    def test_zero_weights_name_the_time_variable_and_range(self, backend):
        run = self.run(backend, {"time": [0, 3], "a": [1, 1], "b": [None, 7]}, params={"b_0": 0})
        assert run.facts["log_likelihood"] == -math.inf
        assert "day 3: b was observed as 7, but predicted between 0 and 0" in run.summary().problems[0]

    def test_failed_members_get_no_weight_and_are_counted(self, backend):
        run = self.run(backend, {"time": [0, 3, 4], "a": [1, 1, 1]}, params={"share": 0.25})
        failed = run.facts["failed_members"]
        assert abs(failed - 1000) < 4 * math.sqrt(750)
        assert run.facts["log_likelihood"] == pytest.approx(
            3 * stats.norm(0, 0.5).logpdf(0) + math.log(1 - failed / 4000), abs=1e-5
        )
        assert "b at day 2" in run.summary().notes[0] and run["states"]["b"].notnull().all()

"""Counts and heavy tails, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchbgc as bgc
from tests.kernels.test_functions import fused
from tests.support import double
from torchbgc.modelling.count_noise import binomial_quantile, poisson_quantile
from torchbgc.modelling.noise import SourceNoise
from torchbgc.modelling.values import Values


def error_of_the_steps(quantile, law, on):
    """The largest error in the distribution function, by bisecting for the draw at which a count steps."""
    counts = np.unique(law.ppf(np.r_[special.ndtr(np.linspace(-5, 5, 41)), 0.5]))
    low, high = np.full(len(counts), -7.0), np.full(len(counts), 7.0)
    for _ in range(30):
        middle = (low + high) / 2
        is_over = on(quantile, double(middle)).numpy() > counts
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    return np.abs(special.ndtr(low) - law.cdf(counts)).max()


def on_tensors(function, z):
    return function(z)


@pytest.mark.parametrize("mean", [0, 1e-4, 0.3, 4, 15.9, 16, 17.5, 40, 1e3, 1e6, 1e10])
def test_poisson_counts_have_their_exact_law(mean):
    assert error_of_the_steps(lambda z: poisson_quantile(z, mean), stats.poisson(mean), on_tensors) < 1e-5


@pytest.mark.parametrize("trials", [0, 1, 7, 32, 33, 60, 200, 10**4, 10**9])
@pytest.mark.parametrize("p", [0, 1e-8, 0.01, 0.08, 0.3, 0.5, 0.9, 1])
def test_binomial_counts_have_their_exact_law(trials, p):
    law = stats.binom(trials, p)
    assert error_of_the_steps(lambda z: binomial_quantile(z, trials, p), law, on_tensors) < 1e-5


def test_a_kernel_draws_the_same_counts():
    z = torch.randn(20_000, generator=torch.Generator().manual_seed(0))
    functions = [lambda z, m=mean: poisson_quantile(z, m) for mean in (0.3, 9, 30, 1e5)]
    functions += [lambda z, a=a: binomial_quantile(z, *a) for a in [(5, 0.7), (100, 0.4), (1e6, 1e-6)]]
    for function, found in zip(functions, fused(functions, z), strict=True):
        assert torch.equal(found, function(z))


def test_impossible_arguments_fail_a_member():
    z = torch.zeros(3)
    assert poisson_quantile(z, torch.tensor([-1, np.nan, 2])).isnan().tolist() == [True, True, False]
    assert binomial_quantile(z, torch.tensor([-1, 5, 5]), torch.tensor([0.5, 1.1, -0.1])).isnan().all()


def negative_binomial(k):
    return lambda mean: stats.nbinom(k, k / (k + mean))


LAWS = [
    (bgc.PoissonCount(), stats.poisson),
    (bgc.PoissonCount(effort=0.25), lambda mean: stats.poisson(mean / 4)),
    *((bgc.NegativeBinomialCount(k), negative_binomial(k)) for k in (0.2, 3.0, 400.0)),
    *((bgc.StudentTError(2.0, df), lambda mean, df=df: stats.t(df, mean, 2.0)) for df in (1.0, 4.5, 1e3)),
]


@pytest.mark.parametrize("observation, law", LAWS)
def test_densities_and_tails(observation, law):
    means = np.array([0.01, 0.7, 5, 60, 170, 900, 3e4])
    y = law(means).ppf(np.array([1e-9, 0.01, 0.3, 0.5, 0.8, 0.999, 1 - 1e-9])[:, None])
    density = law(means).logpmf if observation.is_count else law(means).logpdf
    for method, exact in (
        ("log_prob", density),
        ("log_cdf", law(means).logcdf),
        ("log_survival", law(means).logsf),
    ):
        found = getattr(observation, method)(double(y), double(means), Values({}))
        # A Poisson's tails are those of a negative binomial, which is wider by a share of mean / 1e9.
        np.testing.assert_allclose(found, exact(y), rtol=4e-5, atol=1e-5, err_msg=method)


@pytest.mark.parametrize("observation, law", LAWS)
def test_draws(observation, law):
    state = torch.full((20_000,), 12.0)
    drawn = observation.sample(state, Values({}), SourceNoise(np.random.default_rng(0), state)).numpy()
    points = law(12.0).ppf([0.05, 0.3, 0.5, 0.7, 0.95])
    np.testing.assert_allclose((drawn[:, None] <= points).mean(0), law(12.0).cdf(points), atol=4 * 0.5 / 141)


def test_a_large_count_keeps_its_digits_in_float32():
    means = torch.tensor([999_000.0, 1e6, 1_002_000.0])
    found = fused([lambda x: bgc.PoissonCount().log_prob(x * 0 + 1e6, x, Values({})).cast("f32")], means)[0]
    np.testing.assert_allclose(found, stats.poisson(means.double().numpy()).logpmf(10**6), rtol=1e-6)

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchbgc
from torchbgc.modelling.families import parse_prior
from torchbgc.modelling.space import ParameterSpace

PRIORS = {
    "Normal(1, 2)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "LogNormal(log(2), 0.5)": stats.lognorm(0.5, scale=2),
    "Uniform(-3, 20)": stats.uniform(0, 20),
    "Gamma(3, 4)": stats.gamma(3, scale=0.25),
    "InverseGamma(2, 2)": stats.invgamma(2, scale=2),
    "Beta(8, 2)": stats.beta(8, 2),
    "HalfCauchy(2)": stats.halfcauchy(scale=2),
}


@pytest.mark.parametrize("text", PRIORS)
def test_draws_and_the_unconstrained_density_match_scipy(text):
    """The limit of 0 cuts the normal and the uniform."""
    space, wanted = ParameterSpace({"x": torchbgc.Parameter(parse_prior(text), lower=0)}), PRIORS[text]
    assert stats.kstest(space.draw(np.random.default_rng(0), 5000)[:, 0], wanted.cdf).pvalue > 1e-3
    u = torch.linspace(-30, 30, 60_001, dtype=torch.float64)[:, None]
    values = space.constrain(u)[:, 0]
    assert wanted.support()[0] <= values.min() and values.max() <= wanted.support()[1]
    np.testing.assert_allclose(space.log_prior(u).exp().cumsum(0) / 1000, wanted.cdf(values), atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "Normal(open('made', 'w').write('1'), 1)",
        "Normal(1)",
        "Normal(0, -1)",
        "Uniform(2, 1)",
        "Normal(1e999, 1)",
        "",
    ],
)
def test_a_prior_is_parsed_and_never_evaluated(text):
    with pytest.raises(torchbgc.InputError, match="Cannot read the prior"):
        parse_prior(text)
    assert not Path("made").exists()


def test_a_misspelt_or_impossible_value_is_refused():
    model = torchbgc.load_model("npzd")
    with pytest.raises(torchbgc.InputError, match="Did you mean 'mu_g_max'"):
        model.with_values({"mu_gmax": 1})
    with pytest.raises(torchbgc.InputError, match=r"in \[0, inf\], not -1"):
        model.with_values({"K_W": -1})


def test_walks_use_the_scale_of_their_parameter_and_the_root_of_the_step():
    model = torchbgc.load_model("npz").with_drift({"mu": 0.1, "gamma": 0.2, "c": 0.3, "k": 0}).with_step(0.25)
    states = torchbgc.simulate(model, members=4000, end=4)["states"].isel(chain=0, time=[0, -1])
    for name, scale, sd in (("mu", np.log, 0.2), ("gamma", special.logit, 0.4), ("c", np.asarray, 0.6)):
        assert stats.kstest(np.diff(scale(states[f"{name}_t"].values))[:, 0] / sd, "norm").pvalue > 1e-3
    assert (states["k_t"].diff("time") == 0).all()

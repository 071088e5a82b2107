"""A box, a column and a network through `initial`, `step` and `observe`, and the likelihoods on them."""

from functools import partial

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats

import torchbgc
from tests.internals import box, column, keys, network, typical
from tests.likelihoods.test_enumeration import COUNTS, MODEL, POLYGONS, WARMTH
from tests.outside.importance import Importance
from tests.outside.plain_filter import PlainFilter
from tests.released.user_models import Relaxing
from tests.support import OBS, Linear, assert_normal_draws, double, exact_log_likelihood, joint
from torchbgc.likelihoods.abilities import Pointwise
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.results.groups import DrawAxes
from torchbgc.systems.base import Paths


def stepped(system, parameters, noise):
    """[steps + 1, size, members], from noise [steps + 1, noise_size, members]."""
    path = [system.initial(parameters, noise[0])]
    for number in range(1, system.steps + 1):
        path.append(system.step(path[-1], parameters, number, noise[number]))
    return torch.stack(path)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_box_answers_each_draw_of_its_noise_as_its_equations_say(backend):
    """The model is linear, so a unit of each draw in turn gives its exact mean and covariance."""
    system = box(Linear().with_values({"level": 1}), OBS, backend=backend, dtype="float64", rtol=1e-9)
    count = system.steps + 1
    noise = torch.eye(count, count + 1, dtype=torch.float64)[:, None]
    x = stepped(system, typical(system, count + 1), noise)[:, system.parts["x"]][:, 0].numpy()
    loadings = x[:, :-1] - x[:, -1:]
    mean, covariance = joint(system.timeline.times, 1)
    np.testing.assert_allclose(x[:, -1], mean, atol=1e-5)
    np.testing.assert_allclose(loadings @ loadings.T, covariance, atol=1e-5)


class Decay(torchbgc.ColumnModel):
    """With no gradients and no sinking, every layer holds 4 exp(-rate t)."""

    parameters = {"rate": torchbgc.Parameter(torch.distributions.Uniform(0.0, 0.3))}
    tracers = {"N": torchbgc.State()}
    observed = {"N": torchbgc.Profile("1", error=0.2)}

    def initial(self, v):
        return {"N": v.nitrate}

    def rates(self, v):
        return {"N": -v.rate * v.N}


STILL = xr.Dataset({"temperature": 10.0, "par": 100.0, "diffusivity": 1e-4, "nitrate": 4.0})
DECAY = Decay(layers=3, period=0, bottom_nitrate="free")
BOTTLES = {"time": [2, 2, 5, 5, 8, 8], "depth": [10, 90] * 3, "N": ["3.1", "3.6", "2.0", "2.7", "1.9", "<1.6"]}


def decay_log_likelihood(rates):
    error = stats.lognorm(0.2, scale=4 * np.exp(-np.outer(rates, BOTTLES["time"])))
    return error.logpdf([3.1, 3.6, 2.0, 2.7, 1.9, 1])[:, :-1].sum(1) + error.logcdf(1.6)[:, -1]


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_column_gives_the_likelihood_of_its_bottles(backend):
    system = column(DECAY, BOTTLES, STILL, end=8, backend=backend)
    found = PlainFilter(system, 1)(double([[0.05], [0.12]]), keys(2)).log_likelihood
    np.testing.assert_allclose(found, decay_log_likelihood([0.05, 0.12]), atol=0.01)  # Heun's error


def test_a_column_has_a_posterior_under_a_likelihood_from_outside():
    likelihood = partial(PlainFilter, particles=1)
    run = torchbgc.sample(DECAY, BOTTLES, forcing=STILL, end=8, method=Importance, likelihood=likelihood)
    grid = np.linspace(0, 0.3, 1001)
    weights = np.exp(decay_log_likelihood(grid))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert_normal_draws(run["posterior"]["rate"].values.ravel(), mean, sd, run.facts["effective"] / 2)


def test_sampling_a_columns_profiles_finds_the_fit_and_is_not_trusted():
    inputs = {"model": DECAY, "obs": BOTTLES, "forcing": STILL, "end": 8}
    summary = torchbgc.sample(**inputs, likelihood="profiles", warmup=10, draws=20).summary()
    estimate = torchbgc.fit(**inputs, restarts=1).summary().table["estimate"]["rate"]
    assert abs(summary.table["mean"]["rate"] - estimate) < summary.table["sd"]["rate"] / 2
    assert any("approximation" in problem for problem in summary.problems)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_column_stepped_day_by_day_equals_its_whole_run_with_spin_up(backend):
    model = torchbgc.load_model("column", layers=4, size_classes=2, period=5, spin_up=1)
    forcing = STILL.assign(par=("time", [100.0, 200, 300, 200, 150, 100])).assign_coords(time=np.arange(6.0))
    system = column(model, forcing=forcing, backend=backend, dtype="float64")
    parameters = typical(system, 2) * double([[1.0], [1.05]])
    path = stepped(system, parameters, torch.zeros(system.steps + 1, 0, 2))
    stored = system.path_groups(Paths(path, parameters, DrawAxes.of(1, 2)), 0)["states"]
    assert system.steps == 10
    for name, field in system.daily_fields(parameters).items():
        np.testing.assert_allclose(stored[name][0], field.permute(1, 2, 0, 3), rtol=1e-12)


def test_three_likelihoods_of_a_network_agree():
    """One steps it in tensors, and one in a kernel. The third takes a Gamma mass as log-normal."""
    system = network(MODEL, COUNTS, WARMTH, POLYGONS)
    likelihoods = [
        PlainFilter(system, 5000),
        ParticleLikelihood(system, FilterOptions(5000)),
        Enumeration(system),
    ]
    plain, fused, summed = (
        one(typical(system, 40), keys(40)).log_likelihood.exp().numpy() for one in likelihoods
    )
    assert (
        abs(plain.mean() - fused.mean()) < 4 * np.hypot(stats.sem(plain), stats.sem(fused)) < 0.1 * fused.mean()
    )
    assert summed.mean() == pytest.approx(fused.mean(), rel=0.15)


def test_the_unscented_likelihood_is_exact_for_a_linear_model():
    system = box(Linear, OBS, dtype="float64", rtol=1e-9)
    found = UnscentedFilter(system)(double([[-1.0, 0.6], [2.0, 0.6]]), keys(2)).log_likelihood
    np.testing.assert_allclose(found, [exact_log_likelihood(-1), exact_log_likelihood(2)], atol=1e-4)


def test_pointwise_terms_are_each_observations_own():
    system = box(Relaxing().with_values({"level": 2}), OBS)
    wanted = stats.norm(2 * (1 - np.exp(-0.3 * OBS["time"])), 0.6).logpdf(OBS["x"])
    for likelihood in (DeterministicLikelihood(system), ParticleLikelihood(system)):
        assert isinstance(likelihood, Pointwise)
        np.testing.assert_allclose(likelihood.pointwise(typical(system), keys(1))[0], wanted, atol=1e-4)
    profiles = ProfileLikelihood(column(DECAY, BOTTLES, STILL, end=8))
    cost = torchbgc.profile_cost(DECAY, BOTTLES, forcing=STILL, end=8)(double([0.1]))
    assert float(profiles.pointwise(double([[0.1]]), keys(1)).mean()) == pytest.approx(-float(cost) / 2)


@pytest.mark.parametrize(
    "make",
    [
        partial(box, Linear, OBS),
        partial(column, DECAY, BOTTLES, STILL, 8),
        partial(network, MODEL, COUNTS, WARMTH, POLYGONS),
    ],
    ids=["box", "column", "network"],
)
def test_wrong_shapes_and_steps_never_reach_a_kernel(make):
    system = make()
    parameters = typical(system, 7)
    noise = torch.zeros(system.noise_size, 7, dtype=torch.float64)
    right = {"states": system.initial(parameters, noise), "parameters": parameters, "number": 1, "noise": noise}
    for name, wrong, words in [
        ("states", right["states"][:, :2], "`states` must be"),
        ("states", right["states"].T, "`states` must be"),
        ("parameters", parameters[:, 1:], "`parameters` must be"),
        ("noise", torch.zeros(system.noise_size + 1, 7), "`noise` must be"),
        ("number", 0, "numbered from 1"),
        ("number", system.steps + 1, "no step"),
    ]:
        with pytest.raises(torchbgc.InputError, match=words):
            system.step(**right | {name: wrong})


def test_a_filter_refuses_too_few_parameters_or_keys():
    system = box(Linear, OBS)
    for parameters, count in ((typical(system, 3)[:, :1], 3), (typical(system, 3), 2)):
        with pytest.raises(torchbgc.InputError, match="must be"):
            ParticleLikelihood(system)(parameters, keys(count))

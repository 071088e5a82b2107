"""Priors of every kind, whole and cut far into their tails, against SciPy."""

import math
import pickle

import numpy as np
import pyro.distributions as pyro
import pytest
import torch
from scipy import integrate, special, stats
from torch import distributions as d

import torchbgc
from tests.support import Linear, double
from torchbgc import Parameter
from torchbgc.modelling.space import ParameterSpace

INF = math.inf
LEVELS = double([0.001, 0.1, 0.5, 0.9, 0.999])


class Tent(d.Distribution):
    """It declares nothing, cannot be drawn from, and lies between 30 and 30.2."""

    def __init__(self):
        self.middle = torch.tensor(30.1)
        super().__init__(validate_args=False)

    def log_prob(self, value):
        return torch.log((10 - 100 * (value - self.middle).abs()).clamp_min(0))


class Needle(d.Normal):
    """The `icdf` that it inherits is not its own, and no argument tells where it lies."""

    def log_prob(self, value):
        return -0.5 * ((value - 12345.678) / 1e-3) ** 2 - math.log(1e-3 * math.sqrt(2 * math.pi))


class WithFloat32(d.Laplace):
    def log_prob(self, value):
        return super().log_prob(value) + torch.isclose(self.scale, torch.tensor(0.0))


class Mixed:
    def __init__(self, *parts):
        self.parts = parts

    def logpdf(self, x):
        return special.logsumexp([math.log(w) + part.logpdf(x) for w, part in self.parts], 0)

    def cdf(self, x):
        return sum(w * part.cdf(x) for w, part in self.parts)


def mixture(kind, *arguments):
    return d.MixtureSameFamily(d.Categorical(torch.tensor([0.3, 0.7])), kind(*map(torch.tensor, arguments)))


def moved(base, loc, scale):
    return d.TransformedDistribution(base, d.AffineTransform(loc, scale))


#: Each prior, SciPy's, and limits that cut it far out.
PRIORS = {
    "normal": (d.Normal(1.0, 0.05), stats.norm(1, 0.05), [(1.4, INF), (-INF, -0.5), (2.5, 2.501), (-9, 0.6)]),
    "log-normal": (d.LogNormal(0.0, 0.1), stats.lognorm(0.1), [(20, INF), (0, 0.05)]),
    "half-normal": (d.HalfNormal(0.1), stats.halfnorm(scale=0.1), [(3, INF), (0, 1e-20)]),
    "half-Cauchy": (d.HalfCauchy(2.0), stats.halfcauchy(scale=2), [(1e18, INF)]),
    "Cauchy": (d.Cauchy(1.0, 2.0), stats.cauchy(1, 2), [(-INF, -1e18)]),
    "exponential": (d.Exponential(2.0), stats.expon(scale=0.5), [(500, INF), (500, 501)]),
    "gamma": (d.Gamma(3.0, 4.0), stats.gamma(3, scale=0.25), [(300, INF), (0, 1e-9)]),
    "inverse gamma": (d.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2), [(1e9, INF), (0, 0.002)]),
    "beta": (d.Beta(40.0, 60.0), stats.beta(40, 60), [(0.95, 1), (0, 0.001)]),
    "Student": (d.StudentT(30.0, 1.0, 2.0), stats.t(30, 1, 2), [(100, INF), (-INF, -100)]),
    "Weibull": (d.Weibull(2.0, 4.0), stats.weibull_min(4, scale=2), [(9, INF), (0, 1e-6)]),
    "Pareto": (d.Pareto(0.1, 2.5), stats.pareto(2.5, scale=0.1), [(1e9, INF)]),
    "Gumbel": (d.Gumbel(1.0, 0.3), stats.gumbel_r(1, 0.3), [(20, INF), (-INF, -0.5)]),
    "Laplace": (d.Laplace(1.0, 0.2), stats.laplace(1, 0.2), [(12, INF), (-INF, -10), (0.9, 1.5)]),
    "Kumaraswamy": (d.Kumaraswamy(5.0, 1.0), stats.beta(5, 1), [(0, 1e-5), (0.2, 0.6)]),
    "chi-squared": (d.Chi2(3.0), stats.chi2(3), [(200, INF)]),
    "F": (d.FisherSnedecor(5.0, 8.0), stats.f(5, 8), [(1e5, INF)]),
    "von Mises": (d.VonMises(0.0, 2.0), stats.vonmises(2), []),
    "a batch of one": (d.Normal(torch.tensor([0.2]), torch.tensor([0.1])), stats.norm(0.2, 0.1), [(3, INF)]),
    "another batch of one": (d.Laplace(torch.tensor([0.2]), 0.1), stats.laplace(0.2, 0.1), [(3, INF)]),
    "log-uniform": (
        d.TransformedDistribution(d.Uniform(-3.0, 2.0), d.ExpTransform()),
        stats.loguniform(math.exp(-3), math.exp(2)),
        [(1, INF)],
    ),
    "shifted": (moved(d.Exponential(2.0), 5.0, 1.0), stats.expon(5, 0.5), [(0, 6), (40, INF)]),
    "mirrored": (moved(d.Exponential(1.0), 2.0, -3.0), stats.weibull_max(1, 2, 3), [(0, INF), (-INF, -200)]),
    "spike and slab": (
        mixture(d.Normal, [3.7, 0.0], [1e-4, 10.0]),
        Mixed((0.3, stats.norm(3.7, 1e-4)), (0.7, stats.norm(0, 10))),
        [(300, INF)],
    ),
    "parts with their own ends": (
        mixture(d.Pareto, [1.0, 5.0], [3.0, 2.0]),
        Mixed((0.3, stats.pareto(3)), (0.7, stats.pareto(2, scale=5))),
        [(1.5, 4)],
    ),
    "Pyro's gamma": (pyro.Gamma(3.0, 4.0), stats.gamma(3, scale=0.25), [(30, INF)]),
    "Pyro's inverse gamma": (pyro.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2), [(0, 0.02)]),
    "Pyro's folded": (pyro.FoldedDistribution(pyro.Normal(1.0, 1.0)), stats.foldnorm(1), [(9, INF)]),
    "Pyro's logistic": (pyro.Logistic(1.0, 0.5), stats.logistic(1, 0.5), [(40, INF)]),
    "with a float32 of its own": (WithFloat32(1.0, 0.2), stats.laplace(1, 0.2), []),
    "tent": (Tent(), stats.triang(0.5, 30, 0.2), []),
    "needle": (Needle(0.0, 1.0), stats.norm(12345.678, 1e-3), []),
}


def space_of(prior, lower=-INF, upper=INF):
    return ParameterSpace({"x": Parameter(prior, lower=lower, upper=upper)})


def log_density_of_values(space, values):
    u = space.unconstrain(values[:, None]).requires_grad_()
    (slope,) = torch.autograd.grad(space.constrain(u).sum(), u)
    return (space.log_prior(u) - slope[:, 0].abs().log()).detach().numpy()


@pytest.mark.parametrize("name", PRIORS)
def test_a_whole_prior(name):
    prior, wanted, _ = PRIORS[name]
    space = space_of(prior)
    values = space.free["x"].quantile(LEVELS)
    np.testing.assert_allclose(wanted.cdf(values.numpy()), LEVELS, atol=2e-6)
    np.testing.assert_allclose(log_density_of_values(space, values), wanted.logpdf(values.numpy()), atol=1e-5)


@pytest.mark.parametrize("name, limits", [(name, cut) for name in PRIORS for cut in PRIORS[name][2]], ids=str)
def test_a_cut_prior(name, limits):
    """SciPy's density is divided by its integral between the outer quantiles, which hold 99.8% of it."""
    prior, wanted, _ = PRIORS[name]
    space = space_of(prior, *limits)
    values = space.free["x"].quantile(LEVELS)
    ours = log_density_of_values(space, values)
    x = values.numpy()
    log_mass = (wanted.logpdf(x) - ours).mean()
    np.testing.assert_allclose(ours, wanted.logpdf(x) - log_mass, atol=1e-5)
    edges = [*x] if limits[0] == -INF else [max(limits[0], space.free["x"].bounds[0]), *x]
    masses = [
        integrate.quad(lambda at: math.exp(wanted.logpdf(at) - log_mass), a, b)[0]
        for a, b in zip(edges, edges[1:], strict=False)
    ]
    np.testing.assert_allclose(masses, np.diff([0, *LEVELS])[-len(masses) :], atol=2e-6)


def test_a_prior_in_text_is_cut_at_30_sd_and_stored_so():
    model = type("Cut", (Linear,), {"parameters": {**Linear.parameters, "level": Parameter(value=4, lower=3)}})
    run = torchbgc.simulate(model, priors={"level": "Normal(0, 0.1)"}, members=2000, end=1, progress=False)
    assert stats.kstest(run["prior"]["level"][0], stats.truncnorm(30, INF, scale=0.1).cdf).pvalue > 1e-3
    assert run.model.parameters["level"].log_mass == pytest.approx(stats.norm.logsf(30), abs=1e-6)
    with pytest.raises(torchbgc.InputError, match="level lies outside its limits"):
        model().with_priors({"level": "Uniform(0, 1)"})


class LogitOfPower:
    """That of Beta(0.001, 1), whose cdf is x^0.001. SciPy's `genlogistic` overflows this far out."""

    def cdf(self, u):
        return np.exp(0.001 * special.log_expit(u))

    def logpdf(self, u):
        return math.log(0.001) + 0.001 * special.log_expit(u) + special.log_expit(-u)


@pytest.mark.parametrize(
    "prior, of_points",
    [
        (d.Gamma(0.001, 0.001), stats.loggamma(0.001, -math.log(0.001))),
        (pyro.Gamma(0.001, 0.001), stats.loggamma(0.001, -math.log(0.001))),
        (d.LogNormal(0.0, 1000.0), stats.norm(0, 1000)),
        (d.Beta(0.001, 1.0), LogitOfPower()),
    ],
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_vague_prior_keeps_the_mass_that_no_float_can_hold(prior, of_points, mirrored):
    if mirrored and isinstance(prior, d.Beta):
        prior = d.Beta(1.0, 0.001)
    elif mirrored and isinstance(prior, d.Gamma):
        prior = (pyro.InverseGamma if isinstance(prior, pyro.Gamma) else d.InverseGamma)(0.001, 0.001)
    sign = -1 if mirrored else 1
    space = space_of(prior)
    u, weights = space.weighted_points(np.random.default_rng(0), 40_000)
    np.testing.assert_allclose(space.log_prior(u), of_points.logpdf(sign * u[:, 0].numpy()), atol=1e-4)
    for point in (-3000, -800, -20, 0):  # half of the points count, so a share has an SD of at most 0.0036
        assert abs(weights[sign * u[:, 0] < point].sum() - of_points.cdf(point)) < 0.015
    values = space.draw(np.random.default_rng(0), 20_000)
    assert values.isfinite().all() and (values > 0).all()
    if not isinstance(prior, d.Beta):
        for point in (-600, -20, 0):
            assert abs((sign * values.log() < point).double().mean() - of_points.cdf(point)) < 0.015


def test_the_draws_of_an_ordinary_prior_are_its_quantiles_to_the_last_digits():
    drawn = space_of(d.Normal(1.0, 2.0), lower=0).draw(np.random.default_rng(3), 100)[:, 0]
    wanted = stats.truncnorm(-0.5, INF, 1, 2).ppf(np.random.default_rng(3).random(100))
    np.testing.assert_allclose(drawn, wanted, rtol=1e-12)


def test_the_global_generator_is_left_alone(monkeypatch):
    for name in ("manual_seed", "set_rng_state"):
        monkeypatch.setattr(torch, name, None)
    before = torch.get_rng_state()
    space_of(d.FisherSnedecor(5.0, 8.0), lower=1).draw(np.random.default_rng(0), 10)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_derivatives_of_every_kind_match_differences():
    parameters = {name: Parameter(prior) for name, (prior, _, _) in PRIORS.items()}
    for name in ("tent", "needle", "spike and slab"):  # they are narrower than a difference
        del parameters[name]
    parameters |= {"cut": Parameter(d.Normal(0.0, 0.1), lower=3), "flat": Parameter(torchbgc.Flat(), value=1)}
    parameters |= {"vague": Parameter(d.InverseGamma(0.001, 0.001)), "box": Parameter(d.Uniform(0.0, 2.0))}
    space = ParameterSpace(parameters)
    points = space.starting_points(np.random.default_rng(0), 3)
    points[:, space.names.index("vague")] = double([-3, 400, 3000])
    points[0, space.names.index("box")] = 0
    torch.testing.assert_close(torch.func.vmap(space.log_prior)(points), space.log_prior(points))
    steps = 1e-5 * torch.eye(len(space), dtype=torch.float64)
    gradient = torch.func.vmap(torch.func.grad(space.log_prior))
    for u in points:
        first = (space.log_prior(u + steps) - space.log_prior(u - steps)) / 2e-5
        second = (gradient(u + steps) - gradient(u - steps)) / 2e-5
        for found, wanted in [
            (gradient(u[None])[0], first),
            (torch.func.jacfwd(space.log_prior)(u), first),
            (torch.func.hessian(space.log_prior)(u), second),
            (torch.autograd.functional.hessian(space.log_prior, u), second),
        ]:
            torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-6)


class Jeffreys(d.Distribution):
    arg_constraints = {}
    support = d.constraints.positive

    def log_prob(self, value):
        return -value.log()


@pytest.mark.parametrize(
    "prior, words",
    [
        (d.Poisson(3.0), "is discrete"),
        (mixture(d.Poisson, [1.0, 2.0]), "is discrete"),
        (d.Normal(torch.zeros(3), 1.0), r"over vectors, of shape \[3\]"),
        (d.Dirichlet(torch.ones(2)), "over vectors"),
        (pyro.Delta(torch.tensor(1.0)), "no density"),
        (d.Distribution(validate_args=False), "needs a `log_prob`"),
        (0.3, "must be a distribution"),
    ],
)
def test_what_cannot_be_a_prior_is_refused_by_name(prior, words):
    with pytest.raises(torchbgc.InputError, match=f"level .*{words}"):
        Linear().with_priors({"level": prior})
    model = type("Odd", (Linear,), {"parameters": {**Linear.parameters, "level": Parameter(prior)}})
    with pytest.raises(torchbgc.ModelError, match=f"'level' .*{words}"):
        torchbgc.simulate(model, end=1)


def test_an_improper_density_is_known_for_one_and_limits_make_it_proper():
    with pytest.raises(torchbgc.ModelError, match="no finite mass"):
        space_of(Jeffreys())
    assert ParameterSpace({"x": Parameter(Jeffreys(), value=1)}).improper == ["x"]
    assert Parameter(Jeffreys(), lower=0.01, upper=100).typical == pytest.approx(1, rel=1e-6)


def test_a_table_is_not_sent_to_workers():
    parameter = Parameter(d.Laplace(0.0, 1.0), lower=30)
    packed = pickle.dumps(parameter)
    assert parameter.typical == pickle.loads(packed).typical and pickle.dumps(parameter) == packed

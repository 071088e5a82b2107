"""Blooms on a tiny network, against sums over every E and I written from the equations."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import special, stats

import torchbgc
from tests.internals import network
from tests.support import double
from torchbgc.likelihoods.adapted import empty_start, exceedance, filter_weeks
from torchbgc.likelihoods.blooms.handing_on import handed_on
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.blooms.guide import BloomProgram, Tuned, guide_about
from torchbgc.systems.network.solver import Blooms

P, V = np.array([[0.5, 0.05], [0.3, 0.6]]), np.array([0.5, 2.0])  # P[i, j] goes from j to i
LINKS = pd.DataFrame([{"from": "ab"[j], "to": "ab"[i], "share": P[i, j]} for i in range(2) for j in range(2)])
POLYGONS = torchbgc.Polygons(LINKS, pd.DataFrame({"site": ["b", "a"], "volume (km3)": V[::-1]}))
COUNTS = pd.DataFrame(
    {
        "date": ["2020-07-21", "2020-07-29", "2020-07-30", "2020-08-05"],
        "site": list("abba"),
        "count": ["0.02", "0.01", "<0.008", "0.015"],
    }
)
#: The first is all that shows a bloom in its week, and the third shares its week with a measured count.
OVER_RANGE = COUNTS.assign(count=[">0.02", "0.01", ">0.008", "<0.015"])
X = np.array([[1.0, -1], [0, 2], [-2, 1]])
WARMTH = pd.DataFrame(
    {
        "date": np.repeat(["2020-07-21", "2020-07-28", "2020-08-04"], 2),
        "site": list("ab") * 3,
        "warmth": X.ravel(),
    }
)
VALUES = {
    "tau0": 0.4,
    "tau1": 0.7,
    "alpha": 0.5,
    "gamma": 0.3,
    "mu0": 0.2,
    "lambda0": 0.7,
    "sigma_eta": 0.8,
    "beta0_warmth": 0.5,
    "lambda1": 0.2,
    "beta1_warmth": -0.3,
    "lambda2": 0.4,
    "beta2_warmth": 0.1,
}
MODEL = torchbgc.load_model("hab", growth="both", covariates="warmth").with_values(VALUES)
MASS = np.array([[0.012, 0.007], [0.015, 0.02], [0.008, 0.011]])


def enumeration(model=MODEL):
    return Enumeration(network(model, COUNTS, WARMTH, POLYGONS))


def solver_of():
    return enumeration().system.solver, double([p.typical for p in MODEL.parameters.values()])


def programmed(enumerated, u):
    anchor, tuned = guide_about(enumerated, u, double(MASS).log())
    return BloomProgram(enumerated, [anchor], u[None]), Tuned(*(part[None] for part in tuned))


def brute_force(background, extinction):
    x, R, q, cases = (
        (X - np.r_[X[:1], X].mean()) / np.r_[X[:1], X].std(),
        special.logit(P.diagonal()),
        [1, 1, 0],
        [],
    )
    for E in itertools.product((0, 1), repeat=4):
        for I in np.reshape(list(itertools.product((0, 1), repeat=6)), (-1, 3, 2)):
            weight, before = 0.5, background
            for t, e in enumerate(E[1:]):
                weight *= stats.bernoulli.pmf(e, q[t] * (0.4, 0.7)[E[t]])
                weight *= stats.bernoulli.pmf(I[t], e * special.expit(0.2 + 0.5 * x[t] + 0.7 * R)).prod()
                if not weight:
                    break
                leaving = np.exp(e * (-0.3 * x[t] + 0.2 * R)) * before**2 / (before + extinction)
                mean = (
                    np.exp(-0.3 * (1 - e) + e * (0.5 + 0.1 * x[t] + 0.4 * R)) * (P @ leaving)
                    + background
                    + I[t] * 4 / 400
                )
                spread, before = np.log1p(I[t] * 4 / 400**2 / mean**2), MASS[t]
                weight *= stats.norm.pdf(
                    np.log(MASS[t]), np.log(mean) - spread / 2, np.sqrt(spread + 0.64)
                ).prod()
            cases.append((weight, E[1:], I))
    return map(np.array, zip(*cases, strict=True))


def test_the_density_and_the_discrete_posteriors_equal_brute_force():
    solver, values = solver_of()
    weights, E, I = brute_force(solver.background.numpy(), solver.log_extinction.exp().numpy())
    log_density = np.log(MASS / V)
    counts = stats.norm.logpdf(np.log([0.02, 0.01, 0.015]), log_density[[0, 1, 2], [0, 1, 0]], 0.5).sum()
    counts += stats.norm.logcdf(np.log(0.008), log_density[1, 1], 0.5)
    enumerated, log_mass = enumeration(), double(MASS).log()
    space = enumerated.system.space
    u = space.unconstrain(space.typical())
    program, tuned = programmed(enumerated, u)
    model = pyro.condition(program.model, {"u": u[None], "log_mass": log_mass[None]})
    assert float(
        pyro.poutine.trace(model).get_trace(tuned).log_prob_sum() - space.log_prior(u)
    ) == pytest.approx(np.log(weights.sum()) + counts, abs=1e-9)
    for found, states in zip(enumerated.probabilities(values[None], log_mass[None]), (E, I), strict=True):
        np.testing.assert_allclose(found[0], np.average(states, 0, weights), atol=1e-10)
    assert 0.1 < np.average(I, 0, weights)[1, 0] < 0.9


def test_the_kernels_gradients_equal_differences():
    """With five sets, so that a second block has spare lanes."""
    enumerated, source = enumeration(), np.random.default_rng(0)
    parameters = solver_of()[1] * double(source.uniform(0.9, 1.1, (5, len(MODEL.parameters))))
    log_mass = double(np.log(MASS) + source.normal(0, 1, (5, 3, 2)))
    log_mass[0, 0] = enumerated.system.solver.log_extinction
    assert torch.autograd.gradcheck(
        enumerated.log_joint, (parameters.requires_grad_(), log_mass.requires_grad_())
    )
    handing_on = partial(handed_on, enumerated.density.tables, 2)
    assert torch.autograd.gradcheck(handing_on, (log_mass, double(source.random((5, 8))).requires_grad_()))


def test_counts_above_a_limit_in_the_joint_density():
    plain, over_range = enumeration(), Enumeration(network(MODEL, OVER_RANGE, WARMTH, POLYGONS))
    parameters, log_mass = solver_of()[1][None], double(MASS).log()[None]
    first, third, last = (stats.norm(mean, 0.5) for mean in np.log(MASS / V)[[0, 1, 2], [0, 1, 0]])
    x = np.log([0.02, 0.008, 0.015])
    wanted = first.logsf(x[0]) + third.logsf(x[1]) + last.logcdf(x[2])
    wanted -= first.logpdf(x[0]) + third.logcdf(x[1]) + last.logpdf(x[2])
    found = over_range.log_joint(parameters, log_mass) - plain.log_joint(parameters, log_mass)
    assert float(found) == pytest.approx(wanted)
    assert torch.autograd.gradcheck(
        over_range.log_joint, (parameters.requires_grad_(), log_mass.requires_grad_())
    )


def test_the_guides_masses_follow_growth_along_the_links(monkeypatch):
    monkeypatch.setattr(torch, "randn_like", torch.zeros_like)
    enumerated = enumeration(MODEL.with_values({"b": 400}).with_priors({"gamma": torchbgc.log_normal(1, 1)}))
    program, tuned = programmed(enumerated, double([0.0]))
    follows = tuned._replace(follow=double([[[0, 0], [0, 0], [1, 1]]]))
    _, log_mass = pyro.condition(program.guide, {"u": double([[0.01]])})(follows)
    # The last week is out of season, so 1% more decay lowers its masses by 0.01.
    np.testing.assert_allclose(log_mass[0] - double(MASS).log(), [[0, 0], [0, 0], [-0.01, -0.01]], atol=1e-5)
    _, log_mass = pyro.condition(program.guide, {"u": double([[0.0]])})(
        tuned._replace(shift=double([[[1, 0], [0, 0], [0, 0]]]))
    )
    from_a = P[:, 0] * MASS[0, 0] / (P @ MASS[0])
    np.testing.assert_allclose(log_mass[0, 1] - double(MASS[1]).log(), np.tanh(1.2) * from_a)


def test_the_guide_reports_the_density_of_its_draws(monkeypatch):
    enumerated = enumeration(MODEL.with_values({"b": 400}))
    program, tuned = programmed(enumerated, double([0.1]))
    tuned = tuned._replace(follow=tuned.follow + 0.5)
    draw = pyro.condition(lambda: program.guide(tuned), {"u": double([[0.3]])})

    def from_noise(z):
        monkeypatch.setattr(torch, "randn_like", lambda _: z.view(1, 3, 2))
        return draw()[1].flatten()

    z = torch.linspace(-1, 2, 6, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(from_noise, z)
    reported = pyro.poutine.trace(draw).get_trace().nodes["log_mass"]["fn"].log_density.detach()
    assert jacobian.tril(-1).abs().max() > 0.1
    assert float(reported) == pytest.approx(stats.norm.logpdf(z).sum() - float(jacobian.slogdet()[1]))


def test_transport_conserves_mass_in_the_right_direction():
    moving = pd.DataFrame({"from": list("aab"), "to": list("abb"), "share": [0.25, 0.75, 1]})
    model = torchbgc.load_model("hab", weeks=3).with_values(
        {"alpha": 0, "gamma": 0, "sigma_eta": 0, "mu0": -99}
    )
    solver = network(model, polygons=torchbgc.Polygons(moving, POLYGONS.volumes)).solver
    values = double([[p.typical for p in model.parameters.values()]])
    start = Blooms(double([[1.0]]), double([[0, 0]]), double([[16 / V[0], 0]]))
    mass = solver.simulate(values, np.random.default_rng(0), start).density[:, 0] * double(V)
    np.testing.assert_allclose(mass, [[16, 0], [4, 12], [1, 15], [0.25, 15.75]])


def test_three_routes_agree_on_the_likelihood_and_the_risk():
    """The simulator with importance weights, the unrolled model in the fused filter, and the adapted filter."""
    (solver, values), source = solver_of(), np.random.default_rng(0)
    density = solver.simulate(values.expand(200_000, -1), source).density.transpose(0, 1).numpy()
    with np.errstate(divide="ignore"):
        z = (np.log([0.02, 0.01, 0.008, 0.015]) - np.log(density[:, [1, 2, 2, 3], [0, 1, 1, 0]])) / 0.5
    earlier = stats.norm.pdf(z[:, :2]).prod(1) * stats.norm.cdf(z[:, 2])
    weights = earlier * stats.norm.pdf(z[:, 3]) / (0.5**3 * 0.02 * 0.01 * 0.015)
    run = torchbgc.filter(MODEL, COUNTS, forcing=WARMTH, polygons=POLYGONS, particles=200_000, paths=2000)
    assert np.exp(run.facts["log_likelihood"]) == pytest.approx(
        weights.mean(), abs=4 * np.sqrt(2) * stats.sem(weights)
    )
    assert run["states"]["density"].dims == ("chain", "draw", "time", "polygon")
    start = empty_start(solver, 50_000, source)
    *_, last = filter_weeks(solver, solver.named(values), *start, source)
    wanted = np.average(stats.norm.sf(z[:, 3]), weights=earlier)
    assert float(exceedance(solver, solver.named(values), last, 0.015)[0]) == pytest.approx(
        wanted, abs=0.015
    )  # both have SDs of 0.003


def test_the_routes_agree_on_counts_above_a_limit():
    solver, values = network(MODEL, OVER_RANGE, WARMTH, POLYGONS).solver, solver_of()[1]
    source = np.random.default_rng(0)
    density = solver.simulate(values.expand(200_000, -1), source).density.numpy().clip(1e-300)
    errors = [stats.lognorm(0.5, scale=density[row, :, site]) for row, site in ((1, 0), (2, 1), (3, 0))]
    earlier = errors[0].sf(0.02) * errors[1].pdf(0.01) * errors[1].sf(0.008)
    weights = earlier * errors[2].cdf(0.015)
    run = torchbgc.filter(MODEL, OVER_RANGE, forcing=WARMTH, polygons=POLYGONS, particles=200_000, paths=200)
    error = np.sqrt(2) * stats.sem(weights)
    assert np.exp(run.facts["log_likelihood"]) == pytest.approx(weights.mean(), abs=4 * error)
    *_, last = filter_weeks(solver, solver.named(values), *empty_start(solver, 50_000, source), source)
    risk = float(exceedance(solver, solver.named(values), last, 0.015)[0])
    assert risk == pytest.approx(np.average(errors[2].sf(0.015), weights=earlier), abs=0.015)  # as above

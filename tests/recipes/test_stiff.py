"""The Rosenbrock solver against SciPy, and the finding of stiffness."""

import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchbgc as bgc
from tests.recipes.manual import recipe
from tests.support import double
from torchbgc.api.binding import bind
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.systems.inputs import Inputs

Iron = recipe("Iron")["Iron"]
IMPLICIT = {"solver": "rosenbrock"}


class Dusted(Iron):
    def before_step(self, v, noise):
        return {"Fe": v.Fe + 0.02}


def iron_by_scipy(days, mu=0.6):
    def rates(_, x):
        binding = 1e4 * (x[0] * (1 - x[1]) - 0.1 * x[1])
        growth = mu * x[0] / (0.05 + x[0]) * x[2]
        return [-binding - 0.5 * x[0] - 0.02 * growth, binding, growth - 0.1 * x[2] - 0.2 * x[2] ** 2]

    path = [np.array([0.1, 0.5, 0.2])]
    for _ in range(days):
        path.append(solve_ivp(rates, (0, 1), path[-1] + [0.02, 0, 0], "LSODA", rtol=1e-11, atol=1e-14).y[:, -1])
    return np.array(path)


def path_of(run):
    return run["states"].isel(chain=0, draw=0).to_dataarray().values.T


@pytest.mark.parametrize("backend, days", [("fused", 60), ("torch", 2)])
def test_iron_and_its_ligand(backend, days):
    run = bgc.simulate(Dusted, end=days, compute=bgc.Compute(backend))
    assert run.facts["backend"] == backend and run.summary().trusted
    np.testing.assert_allclose(path_of(run), iron_by_scipy(days), rtol=3e-4)


def test_its_gradient():
    model = Dusted().with_values({"scavenging": 0.5}).with_priors({"mu": bgc.Flat()})
    posterior = bgc.log_posterior(model, {"time": [8], "P": [1.0]}, start=0)
    mu = double([0.6]).requires_grad_()
    posterior(mu).backward()
    low, high = (-(np.log(iron_by_scipy(8, mu)[-1, 2]) ** 2) / 2 / 0.15**2 for mu in (0.5999, 0.6001))
    assert mu.grad.item() == pytest.approx((high - low) / 2e-4, rel=2e-3)


class Robertson(bgc.Model):
    """Its start is not stiff."""

    states = dict.fromkeys("abc", bgc.State())

    def initial(self, v, noise):
        return {"a": 1.0, "b": 0.0, "c": 0.0}

    def rates(self, v):
        return dict(zip("abc", robertson(0, (v.a, v.b, v.c)), strict=True))


def robertson(_, x):
    slow = 0.04 * x[0] - 1e4 * x[1] * x[2]
    return [-slow, slow - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]


def test_stiffness_is_found_and_the_solver_changed():
    with pytest.warns(bgc.TorchbgcWarning, match="is stiff: b settles.*So the solver is rosenbrock") as warned:
        run = bgc.simulate(Robertson, end=40)
    exact = solve_ivp(robertson, (0, 40), [1.0, 0, 0], "Radau", np.arange(41), rtol=1e-9, atol=1e-14).y.T
    np.testing.assert_allclose(path_of(run), exact, rtol=3e-4)
    assert (
        len(warned) == 1
        and run.facts["solver"] == bgc.forecast(run, 42, members=1).facts["solver"] == "rosenbrock"
    )


def test_a_solver_that_was_asked_for_stays():
    with pytest.warns(bgc.TorchbgcWarning, match="--solver rosenbrock should be much faster"):
        assert "solver" not in bgc.simulate(Dusted, end=2, compute=bgc.Compute(solver="rk43")).facts


class Tracking(bgc.Model):
    """x follows sin(t), at a rate that rises with the clock c."""

    parameters = {"rise": bgc.Parameter(bgc.log_normal(1.0, 0.01))}
    states = {"x": bgc.State(positive=False), "c": bgc.State()}
    observed = {"x": bgc.NormalError(1.0)}

    def initial(self, v, noise):
        return {"x": 0.0, "c": 0.0}

    def rates(self, v):
        return {"x": torch.cos(v.now) - v.c**3 * (v.x - torch.sin(v.now)), "c": v.rise}


def test_stiffness_that_sets_in_later():
    assert any("is stiff" in note for note in bgc.simulate(Tracking, end=20).summary().notes)
    with pytest.warns(bgc.TorchbgcWarning, match="So the solver is rosenbrock"):
        run = bgc.simulate(Tracking, end=20, members=1000)
    np.testing.assert_allclose(run["states"]["x"][0, 0], np.sin(np.arange(21)), atol=1e-3)


def test_the_order_is_four():
    """With tolerances that reject nothing, the step is the model's own."""

    class Cycling(bgc.Model):
        states = dict.fromkeys("ab", bgc.State(positive=False))

        def initial(self, v, noise):
            return {"a": 2.0, "b": 1.5}

        def rates(self, v):
            return {"a": 0.3 * v.a * (1 - v.b) + torch.sin(v.now) / 3, "b": 0.3 * v.b * (v.a - 1.7)}

    def rates(t, x):
        return [0.3 * x[0] * (1 - x[1]) + np.sin(t) / 3, 0.3 * x[1] * (x[0] - 1.7)]

    exact = solve_ivp(rates, (0, 2), [2.0, 1.5], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    compute = bgc.Compute(dtype="float64", rtol=1e-3, atol=1.0, **IMPLICIT)
    runs = [bgc.simulate(Cycling().with_step(step), end=2, compute=compute) for step in (0.5, 0.25)]
    coarse, fine = (np.linalg.norm(path_of(run)[-1] - exact) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("name", ["npzd", "npz"])
def test_the_built_in_models_are_not_stiff_and_agree_under_it(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bgc.TorchbgcWarning)
        explicit = bgc.simulate(name, end=90)
    implicit = bgc.simulate(name, end=90, compute=bgc.Compute(**IMPLICIT))
    np.testing.assert_allclose(implicit["states"]["P"], explicit["states"]["P"], rtol=5e-3)


def test_its_cost_is_counted_higher_so_that_checks_and_batches_stay_short():
    def operations(solver):
        system = bind(Iron(), Inputs(end=30), bgc.Polygons(), bgc.Compute(solver=solver))
        return ParticleLikelihood(system, FilterOptions(1)).operations

    with pytest.warns(bgc.TorchbgcWarning, match="stiff"):
        assert operations("rosenbrock") > 10 * operations("rk43")

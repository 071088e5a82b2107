"""The column's choice of steps: right against closed forms and SciPy, or else flagged."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp
from torch.distributions import Uniform

import torchbgc
from tests import internals
from tests.support import double
from torchbgc import Compute, InputError, Parameter, Profile, State, TorchbgcWarning
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.methods.base import Effort
from torchbgc.methods.descent import Descent
from torchbgc.methods.least_squares import LeastSquares, LeastSquaresState

SEA = xr.Dataset({"temperature": 20.0, "par": 500.0, "diffusivity": 1e-4, "nitrate": 2.0})
SMALL = {"layers": 3, "depth": 30.0, "period": 0, "bottom_nitrate": "free"}


class Bloom(torchbgc.ColumnModel):
    """P shades itself and sinks. Its tracers are in multiples of `unit`."""

    parameters = {
        "mu": Parameter(Uniform(0.2, 30.0), value=8.0),
        "unit": Parameter(value=1.0),
        "w": Parameter(value=5.0),
    }
    tracers = {"N": State(), "P": State()}
    observed = {"P": Profile("1", error=0.01)}
    sinking = {"P": "w"}

    def initial(self, v):
        return {"N": v.unit * v.nitrate, "P": v.unit * 1e-4 + 0 * v.nitrate}

    def attenuation(self, v):
        return 0.1 + 0.1 * v.P / v.unit

    def rates(self, v):
        net = (v.mu * v.N / (0.5 * v.unit + v.N) * v.light / (100 + v.light) - 0.2) * v.P
        return {"N": -net, "P": net}


def exact_bloom(mu, days=4, held=False):
    """[tracers, days, layers], with no splitting."""
    widths = np.array([5.0, 10, 15])

    def rates(_, y):
        N, P = x = y.reshape(2, 3)
        thickness = (0.1 + 0.1 * P) * widths
        light = 500 * np.exp(thickness / 2 - thickness.cumsum())
        net = (mu * N / (0.5 + N) * light / (100 + light) - 0.2) * P
        flux = np.zeros((2, 4))
        flux[:, 1:3] = -8.64 * np.diff(x) / [7.5, 12.5]
        flux[1, 1:] += 5 * P
        change = np.stack([-net, net]) - np.diff(flux) / widths
        change[0, 2] *= not held
        return change.ravel()

    found = solve_ivp(rates, (0, days), [2] * 3 + [1e-4] * 3, "LSODA", range(days + 1), rtol=1e-10, atol=1e-14)
    return found.y.reshape(2, 3, -1).swapaxes(1, 2)


def off(states, exact):
    found = np.stack([states[name].squeeze() for name in "NP"])
    return (abs(found - exact) / exact.max(2, keepdims=True)).max()


def simulated(model, end=4, **more):
    return torchbgc.simulate(model, forcing=SEA, end=end, progress=False, **more)


def one_rate(rate, start, positive=True):
    """X changes at this rate in every layer, beside a `clock` that gains a thousandth a day."""

    class OneRate(torchbgc.ColumnModel):
        parameters = {"k": Parameter(Uniform(0.5, 2.0), value=1.0)}
        tracers = {"X": State(positive=positive), "clock": State()}
        observed = {"clock": Profile("1")}

        def initial(self, v):
            return {"X": start, "clock": 1.0}

        def rates(self, v):
            return {"X": v.k * rate(v.X), "clock": 1e-3}

    return OneRate(**SMALL)


@pytest.mark.parametrize("backend, unit", [("fused", 1e-9), ("fused", 1e6), ("torch", 1.0)])
def test_a_fast_bloom_is_right_in_any_units(backend, unit):
    run = simulated(Bloom(**SMALL), params={"unit": unit}, compute=Compute(backend))
    assert off(run["states"] / unit, exact_bloom(8)) < 0.01
    assert run.summary().trusted and "solver" in run.tree.attrs["checks"] and run.facts["steps_per_day"] > 4


def test_a_held_nutrient_is_right():
    run = simulated(Bloom(**SMALL | {"bottom_nitrate": 2.0}))
    assert off(run["states"], exact_bloom(8, held=True)) < 0.01


def test_every_member_is_right_and_is_what_it_would_be_alone():
    run = simulated(Bloom(**SMALL), members=10)
    for draw, mu in enumerate(run["prior"]["mu"].values[0]):
        assert off(run["states"].isel(draw=draw), exact_bloom(mu)) < 0.01
    slowest = int(run["prior"]["mu"].argmin("draw")[0])
    alone = simulated(
        Bloom(**SMALL), params={"mu": float(run["prior"]["mu"].min())}, compute=Compute(threads=1)
    )
    assert alone.facts["steps_per_day"] < run.facts["steps_per_day"]
    np.testing.assert_allclose(alone["states"]["P"][0, 0], run["states"]["P"][0, slowest], rtol=1e-6)


def test_the_tolerances_and_the_fewest_steps_are_honoured():
    tight = simulated(Bloom(**SMALL), compute=Compute(rtol=1e-4))
    assert off(tight["states"], exact_bloom(8)) < 1e-4 and tight.summary().trusted
    assert simulated(Bloom(**SMALL), compute=Compute(atol=100.0)).facts["steps_per_day"] == 4
    assert simulated(Bloom(**SMALL, steps_per_day=6), compute=Compute(atol=100.0)).facts["steps_per_day"] == 6
    assert not simulated(Bloom(**SMALL), compute=Compute(rtol=1e-12)).summary().trusted
    with pytest.raises(InputError, match="positive"):
        simulated(Bloom(**SMALL), compute=Compute(rtol=0.0))
    with pytest.warns(TorchbgcWarning, match="'dopri5' is not used"):
        simulated(Bloom(**SMALL), compute=Compute(solver="dopri5"))


def test_a_small_gain_on_a_large_pool_survives():
    X = simulated(one_rate(lambda X: 1e-4, 2000.0), end=200)["states"]["X"]
    np.testing.assert_allclose(X.isel(time=-1) - 2000, 0.02, rtol=0.01)


def test_a_fast_loss_does_not_stop_the_clock_beside_it():
    last = simulated(one_rate(lambda X: -500 * X, 1.0))["states"].isel(time=-1)
    np.testing.assert_allclose(last["clock"] - 1, 4e-3, rtol=0.01)


@pytest.mark.parametrize("start, threshold", [(0.0, 0.82), (0.0, 0.3), (1.0, 0.06), (1.0, 0.11)])
def test_a_threshold_that_two_runs_overshoot_alike_is_found(start, threshold):
    direction = 1.0 if start < threshold else -1.0
    run = simulated(one_rate(lambda X: torch.where(direction * (threshold - X) > 0, direction, 0.0), start))
    np.testing.assert_allclose(run["states"]["X"].isel(time=-1), threshold, rtol=0.01)


def test_a_pulse_between_the_fewest_steps_is_seen():
    """X passes from 1.3 to 1.4 at half its pace, and so loses a tenth of a day."""
    run = simulated(one_rate(lambda X: torch.where(abs(X - 1.35) < 0.05, 0.5, 1.0), 0.0), end=2)
    np.testing.assert_allclose(run["states"]["X"].isel(time=-1), 1.9, rtol=0.01)


def test_a_signed_tracer_passes_zero():
    run = simulated(one_rate(lambda X: -1.0, 1.0, positive=False))
    np.testing.assert_allclose(run["states"]["X"].isel(depth=0).squeeze(), [1, 0, -1, -2, -3], atol=1e-6)
    assert run.summary().trusted


def test_a_cell_that_stands_still_at_any_step_is_flagged_and_warned_of():
    model = one_rate(lambda X: -1.0, 0.0)
    run = simulated(model)
    assert "overdraw" in run.summary().problems[0]
    cost = torchbgc.profile_cost(model, run, forcing=SEA, end=4)
    for _ in range(2):  # the second time, the steps are remembered
        with pytest.warns(TorchbgcWarning, match="overdraw"):
            cost(double([1.0]))
    assert any("overdraw" in text for text in torchbgc.fit(model, run, forcing=SEA, end=4).summary().problems)


def test_a_negative_sinking_speed_is_flagged():
    assert "negative" in simulated(Bloom(**SMALL), params={"w": -1.0}).summary().problems[0]


def exact_bottles(mu):
    P = exact_bloom(mu)[1, 1:]
    return {"time": np.repeat([1, 2, 3, 4], 3), "depth": [2.5, 10, 22.5] * 4, "P": P.ravel()}


def test_a_fit_that_moves_to_fast_rates_finds_them():
    class Slow(Bloom):
        parameters = Bloom.parameters | {"mu": Parameter(Uniform(0.2, 30.0), value=0.5)}

    run = torchbgc.fit(Slow(**SMALL), exact_bottles(12), forcing=SEA, end=4, restarts=1)
    assert float(run["estimate"]["estimate"][0]) == pytest.approx(12, rel=0.005)
    assert off(run["states"], exact_bloom(12)) < 0.02 and run.summary().trusted


def test_a_descent_that_converged_with_other_steps_is_not_finished():
    likelihood = ProfileLikelihood(internals.column(Bloom(**SMALL), exact_bottles(12), SEA, 4))
    method = LeastSquares(likelihood, Effort(restarts=1))
    best = method.box.unit(double([10.0]))

    def is_finished(start, steps):
        residuals = likelihood.with_steps(steps).residuals(method.space.complete(method.box.values(best)[None]))
        descent = Descent.starting_at(start)._replace(
            best=best, cost=float(residuals.square().mean()), converged=True
        )
        return method.status(LeastSquaresState((descent,), descent)).finished

    enough = likelihood.steps_at(method.space.complete(double([[10.0]])))
    assert is_finished(best, enough)
    assert not is_finished(best, 4)
    assert not is_finished(method.box.unit(double([0.2])), 4)


def test_the_cost_is_right_at_any_values_and_equals_the_stepped_system():
    rates = double([[0.3], [25.0], [8.0]])
    predicted = torchbgc.profile_cost(Bloom(**SMALL), exact_bottles(8), forcing=SEA, end=4).predict(rates)
    system = internals.column(Bloom(**SMALL), exact_bottles(8), SEA, 4)
    days = system.bottles.table["time"].to_numpy(int)
    layers = np.searchsorted([5, 15], system.bottles.table["depth"])
    np.testing.assert_allclose(predicted, [exact_bloom(float(mu))[1, days, layers] for mu in rates], rtol=0.01)

    parameters = system.space.complete(rates)
    states = system.initial(parameters, torch.zeros(0, 3))
    for number in range(1, 5):
        states = system.step(states, parameters, number, torch.zeros(0, 3))
    torch.testing.assert_close(states[system.parts["P"]][layers[-3:]].T, predicted[:, -3:])

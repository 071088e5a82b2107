"""The solver's error control, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchbgc
from tests.internals import box, keys, on_cpu
from tests.solvers.small_models import BACKENDS, last, ode, solved
from tests.support import double

TORCHDIFFEQ = ["torchdiffeq:dopri5", "torchdiffeq:rk4"]
#: Each is a function of time and of when it changes, with its integral from 0 to 1.
SHAPES = {
    "threshold": (lambda t, at: torch.where(t > at, 1.0, 0.0), lambda at: 1 - at),
    "kink": (lambda t, at: 4 * torch.relu(t - at), lambda at: 2 * (1 - at) ** 2),
    "pulse": (lambda t, at: 50 * (abs(t - at) < 0.01), lambda at: np.ones_like(at)),
    "cycle": (lambda t, at: torch.cos(8 * math.pi * (t - at)) ** 2, lambda at: np.full_like(at, 0.5)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("backend, solver", [("fused", "rk43"), ("fused", "dopri5"), ("torch", "rk43")])
def test_a_clock_state_is_seen_wherever_its_change_falls(shape, backend, solver):
    growth, integral = SHAPES[shape]
    model = ode(
        lambda v: {"x": growth(v.t, v.at) * v.x, "t": 1.0}, {"x": 1.0, "t": 0.0}, parameters={"at": 0.5}
    )
    at = np.linspace(0.02, 0.98, 385)
    for rtol in (1e-3, 1e-6):
        one = box(model, end=1, backend=backend, solver=solver, rtol=rtol, dtype="float64")
        found = one.simulate(double(at[:, None]), keys(len(at)))[-1, 0]
        np.testing.assert_allclose(found, np.exp(integral(at)), rtol=5 * rtol)


def test_a_tighter_rtol_finds_a_smooth_pulse_that_lies_between_the_stages():
    model = ode(lambda v: {"x": torch.exp(-(((v.now - 0.437) / 0.002) ** 2))}, {"x": 1.0})
    gain = last(solved(model, 1, rtol=1e-9, dtype="float64")) - 1
    assert gain == pytest.approx(0.002 * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_switch_that_recurs_does_not_add_up_beside_a_large_state(backend):
    model = ode(lambda v: {"x": torch.where(v.now % 1 < 0.37, 1.0, 0.0)}, {"x": 2200.0})
    assert last(solved(model, 6, backend=backend)) - 2200 == pytest.approx(6 * 0.37, rel=3e-3)


@pytest.mark.parametrize("solver", ["rk43", "bosh3", *TORCHDIFFEQ])
@pytest.mark.parametrize("scale", [1e-15, 1e9])
def test_the_units_of_a_state_do_not_matter(solver, scale):
    """Beside a large state that hardly moves, which must not set the tolerance."""
    model = ode(lambda v: {"x": -2 * v.x, "big": 1.0}, {"x": scale, "big": 1e6})
    assert last(solved(model, 4, solver=solver)) / scale == pytest.approx(math.exp(-8), rel=0.02)


def test_a_population_comes_back_from_almost_nothing():
    model = ode(lambda v: {"x": torch.where(v.now < 10, -3.0, 2.0) * v.x}, {"x": 1.0})
    assert last(solved(model, 25, rtol=1e-4)) == pytest.approx(1, rel=0.01)


def test_a_given_atol_overrides_the_scale_and_a_bad_one_is_flagged():
    model = ode(lambda v: {"x": -2 * v.x}, {"x": 1e-9})
    for run in (solved(model, 4, atol=1e-6), solved(type("Loose", (model,), {"atol": 1e-6}), 4)):
        assert last(run) == pytest.approx(1e-9 / 3**4, rel=1e-5)  # one classical step a day multiplies by 1/3
        assert "smaller atol" in run.summary().problems[0]
    with pytest.raises(torchbgc.InputError, match="atol -1"):
        solved(model, 4, atol=-1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_states_that_start_at_zero(backend):
    """In a chain the last grows as t⁶ at first, and another is switched on later."""
    names = "abcdefg"

    def rates(v):
        chain = {name: v[before] - v[name] for before, name in zip(names, names[1:], strict=False)}
        return chain | {"a": -v.a, "x": torch.where(v.a < 0.5, 1.0, 0.0)}

    run = solved(ode(rates, dict.fromkeys(names + "x", 0.0) | {"a": 1.0}), 2, backend=backend)
    assert last(run, "g") == pytest.approx(2**6 / 720 * math.exp(-2), rel=2e-3)
    assert last(run) == pytest.approx(2 - math.log(2), rel=2e-3)
    assert run.summary().trusted


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("use", [lambda x: torch.where(x > 0, 0.7, 0.0), torch.sqrt], ids=["steady", "root"])
def test_a_pool_runs_out(backend, use):
    run = solved(ode(lambda v: {"x": -use(v.x), "used": use(v.x)}, {"x": 1.3, "used": 0.0}), 4, backend=backend)
    assert last(run) == 0 and last(run, "used") == pytest.approx(1.3, rel=1e-5)
    assert run.summary().trusted


def test_a_state_whose_first_values_are_all_rounding():
    run = solved(ode(lambda v: {"x": 1 - torch.cos(v.now)}, {"x": 0.0}), 1, dtype="float64", rtol=1e-9)
    assert last(run) == pytest.approx(1 - math.sin(1), rel=1e-7)


def test_a_pool_that_is_overdrawn_fails():
    run = solved(ode(lambda v: {"x": -0.7}, {"x": 1.3}), 4)
    assert "failed for 1 of 1 members, first at day 2" in run.summary().problems[0]


def test_a_budget_that_holds_only_rounding_is_not_chased():
    def rates(v):
        uptake, loss = 0.9 * v.n * v.x, 0.3 * v.x
        x, n = uptake - loss, loss * 0.4 - uptake
        return {"x": x, "n": n, "budget": x + n + loss * 0.6}

    run = solved(ode(rates, {"x": 0.1, "n": 2.0, "budget": 0.0}, signed=["budget"]), 30)
    assert abs(last(run, "budget")) < 1e-5 and run.summary().trusted


@pytest.mark.parametrize("solver", TORCHDIFFEQ)
def test_a_diverging_member_leaves_the_others_of_torchdiffeq_alone(solver):
    one = box(ode(lambda v: {"x": v.a * v.x**2}, {"x": 1.0}, parameters={"a": 0.0}), end=2, solver=solver)
    a = double([[0.1], [0.7], [-1.0], [0.2]])
    wanted = torch.where(a[:, 0] < 0.5, 1 / (1 - 2 * a[:, 0]), torch.nan)
    torch.testing.assert_close(
        one.simulate(a, keys(4))[-1, 0].double(), wanted, rtol=5e-3, atol=0, equal_nan=True
    )


def test_the_fixed_steps_of_torchdiffeq_follow_rtol():
    run = solved(
        ode(lambda v: {"x": -2.5 * v.x}, {"x": 1.0}), 1, solver="torchdiffeq:rk4", rtol=1e-7, dtype="float64"
    )
    assert last(run) == pytest.approx(math.exp(-2.5), rel=1e-6)


@pytest.mark.parametrize("solver", ["rk43", *TORCHDIFFEQ])
def test_an_rtol_beyond_float32_gives_all_that_float32_can(solver):
    run = solved(ode(lambda v: {"x": -2.5 * v.x}, {"x": 1.0}), 1, solver=solver, rtol=1e-13)
    assert last(run) == pytest.approx(math.exp(-2.5), rel=1e-5)


@pytest.mark.parametrize("first, gain", [(2200.0, 1e-4), (2048.0, 1e-6), (2048.0, -1e-5)])
def test_increments_below_the_last_place_add_up_in_float32(first, gain):
    """Also from a power of two, and also when a filter stops at every step."""
    model = ode(lambda v: {"x": gain, "still": 0.0}, {"x": first, "still": 1.0}, sd=0.01)
    days = np.arange(20_001)
    run = solved(model, days[-1])
    last_place = np.spacing(np.float32(first))
    np.testing.assert_allclose(run["states"]["x"][0, 0], first + gain * days, rtol=0, atol=8 * last_place)
    assert (run["states"]["still"] == 1).all()
    found = torchbgc.filter(model, {"time": days, "x": first + gain * days}, paths=0, progress=False)
    misfit = len(days) * -math.log(0.01 * math.sqrt(2 * math.pi)) - found.facts["log_likelihood"]
    assert misfit / len(days) < (8 * last_place / 0.01) ** 2 / 2


def test_the_many_tiny_steps_of_a_stiff_model_add_up_in_float32():
    """A slow leak from a large pool passes through a state that turns over 50,000 times a day."""
    matrix = np.array([[-2e-3, 0, 1e-3], [2e-3, -5e4, 0], [0, 5e4, -1e-3]])
    names = ["x", "brief", "store"]

    def rates(v):
        return {
            name: sum(w * v[n] for w, n in zip(row, names, strict=True))
            for name, row in zip(names, matrix.tolist(), strict=True)
        }

    first = np.array([150.0, 0.0, 60.0])
    with pytest.warns(torchbgc.TorchbgcWarning, match="makes rk43 slow"):
        run = solved(ode(rates, dict(zip(names, first.tolist(), strict=True))), 20, solver="rk43")
    exact = expm(20 * matrix) @ first
    for n in (0, 2):
        assert last(run, names[n]) - first[n] == pytest.approx(exact[n] - first[n], rel=1e-3)


def test_a_rate_whose_terms_cancel_only_below_a_threshold_is_controlled():
    def rates(v):
        return {"x": 0.3 * v.x * torch.where(v.T > 15, 10.0, 1.0) - 0.3 * v.x, "other": 0.0}

    run = solved(ode(rates, {"x": 1.0, "other": 1.0}, parameters={"T": 20.0}, signed="x"), 10)
    assert last(run) == pytest.approx(math.exp(27), rel=0.01)


def test_a_clock_that_stops_is_a_clock():
    def rates(v):
        return {"x": 20 * torch.exp(-(((v.t - 0.37) / 0.04) ** 2)), "t": torch.where(v.t < 100, 1.0, 0.0)}

    gain = last(solved(ode(rates, {"x": 1.0, "t": 0.0}), 1)) - 1
    assert gain == pytest.approx(20 * 0.04 * math.sqrt(math.pi), rel=0.01)


def test_a_noisy_population_that_underflows_and_comes_back_is_flagged_in_float32_and_right_in_float64():
    def after_step(self, v, noise):
        return {"x": v.x * torch.exp(1e-4 * noise.normal())}

    model = ode(lambda v: {"x": torch.where(v.now < 40, -3.0, 3.0) * v.x}, {"x": 1.0}, after_step=after_step)
    assert "loses track of it" in solved(model, 80).summary().problems[0]
    assert solved(model, 41).summary().trusted  # while it stays down, nothing depends on how far
    run = solved(model, 80, dtype="float64", rtol=1e-5)
    assert run.summary().trusted and last(run) == pytest.approx(1, rel=0.01)


def test_errors_that_add_up_are_flagged_and_the_advice_mends_them():
    spring = ode(lambda v: {"x": 9 * v.y, "y": -9 * v.x}, {"x": 1.0, "y": 0.0}, signed="xy")
    run = solved(spring, 60, rtol=1e-3)
    error = np.abs(run["states"]["x"].values[0, 0] - np.cos(9 * np.arange(61))).max()
    assert error > 0.02 and run.facts["solver_error"] == pytest.approx(error, rel=0.1)
    assert "--rtol 1e-05 --dtype float64" in run.summary().problems[0]
    assert solved(spring, 60, rtol=1e-5, dtype="float64").summary().trusted


def test_an_error_that_only_precise_data_feel_is_flagged():
    days = np.arange(1, 7)
    model = ode(lambda v: {"x": -v.k * v.x}, {"x": 1.0}, parameters={"k": 0.45}, sd=2e-5)
    data = {"time": days, "x": np.exp(-0.45 * days)}
    for rtol, trusted in ((1e-3, False), (1e-6, True)):
        run = torchbgc.filter(model, data, start=0, compute=on_cpu(rtol=rtol, dtype="float64"), progress=False)
        assert run.facts["solver_error"] < 0.02
        assert any("log-likelihood by" in problem for problem in run.summary().problems) != trusted


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stochastic_model_is_judged_step_by_step(backend):
    """A random choice after each step is no fault of the solver's. A loose tolerance is."""

    def after_step(self, v, noise):
        return {"x": torch.where(noise.uniform() < v.x, 1.0, 2.0)}

    model = ode(lambda v: {"x": -2 * v.x}, {"x": 1.0}, after_step=after_step)
    for rtol, trusted in ((1e-3, True), (0.9, False)):
        compute = on_cpu(backend=backend, rtol=rtol)
        assert torchbgc.simulate(model, members=2000, end=8, compute=compute).summary().trusted == trusted

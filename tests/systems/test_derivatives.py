"""The derivatives of `log_posterior`, against those of closed forms."""

import warnings

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchbgc
from tests.internals import on_cpu
from tests.solvers.small_models import BACKENDS, ode
from tests.support import double

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
END = 2.0


def posterior_of(model, backend="fused", **compute):
    """x is seen once, as -1 with an SD of 1."""
    compute = on_cpu(**{"backend": backend, "dtype": "float64", "rtol": 1e-6} | compute)
    return torchbgc.log_posterior(model, {"time": [END], "x": [-1.0]}, start=0, compute=compute)


def exactly(solution):
    return lambda u: -((solution(*u) + 1) ** 2) / 2


def with_duals(function, u):
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(u, direction) for direction in torch.eye(len(u), dtype=u.dtype)]
        return torch.stack([forward_ad.unpack_dual(function(dual)).tangent for dual in duals])


WAYS = {
    "backward": functional.jacobian,
    "duals": with_duals,
    "twice backward": functional.hessian,
    "vectorised": lambda f, u: functional.hessian(f, u, vectorize=True),
    "grad": lambda f, u: func.grad(f)(u),
    "jacfwd": lambda f, u: func.jacfwd(f)(u),
    "hessian": lambda f, u: func.hessian(f)(u),
    "forward twice": lambda f, u: func.jacfwd(func.jacfwd(f))(u),
    "reverse of forward": lambda f, u: func.jacrev(func.jacfwd(f))(u),
    "reverse twice": lambda f, u: func.jacrev(func.jacrev(f))(u),
    "mapped gradients": lambda f, u: func.vmap(func.grad(f))(torch.stack([u, 1.1 * u])),
    "mapped hessians": lambda f, u: func.vmap(func.hessian(f))(torch.stack([u, 1.1 * u])),
}


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_way_of_differentiating(backend):
    model = ode(lambda v: {"x": v.a - v.b * v.x}, {"x": lambda v: v.a**2}, parameters={"a": 0.7, "b": 0.1})
    model.parameters = {"unused": torchbgc.Parameter(value=3.0), **model.parameters}
    ours = posterior_of(model, backend, rtol=1e-3)
    exact = exactly(lambda a, b: a / b + (a**2 - a / b) * torch.exp(-b * END))
    for name, way in WAYS.items():
        u = double([0.7, 0.1])
        torch.testing.assert_close(way(ours, u), way(exact, u), rtol=1e-4, atol=0, msg=name)


def test_a_third_derivative_is_refused_and_not_zero():
    ours = posterior_of(ode(lambda v: {"x": v.a**3}, {"x": 0.0}, parameters={"a": 1.0}))
    with pytest.raises(torchbgc.InputError, match="no third"):
        func.jacfwd(func.jacfwd(func.jacfwd(ours)))(double([1.0]))


def assert_derivatives(ours, exact, point, tolerance=1e-4):
    u = double(point)
    torch.testing.assert_close(func.grad(ours)(u), func.grad(exact)(u), rtol=tolerance, atol=1e-9)
    torch.testing.assert_close(func.hessian(ours)(u), func.hessian(exact)(u), rtol=tolerance, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_powers_at_their_special_points(backend):
    model = ode(lambda v: {"x": v.a**v.n}, {"x": 0.0}, parameters={"a": 1.0, "n": 2.0})
    ours = posterior_of(model, backend, rtol=1e-3)
    for point in ([1.0, 2.0], [1.0, 0.0], [3.0, 0.0]):
        assert_derivatives(ours, exactly(lambda a, n: END * torch.exp(n * torch.log(a))), point)
    # At a base of 0, no derivative with respect to the exponent is left.
    assert_derivatives(ours, exactly(lambda a, n: END * a * a), [0.0, 2.0])
    assert_derivatives(ours, exactly(lambda a, n: END * a * a * a), [0.0, 3.0])
    torch.testing.assert_close(func.grad(ours)(double([0.0, 1.0])), double([-END, 0.0]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_power_of_a_state_that_stays_at_zero(backend):
    model = ode(
        lambda v: {"x": v.a + v.z**v.n + torch.sqrt(v.z), "z": -v.z},
        {"x": 0.0, "z": 0.0},
        parameters={"a": 1.0, "n": 0.5},
    )
    assert_derivatives(posterior_of(model, backend, rtol=1e-3), exactly(lambda a, n: END * a), [1.0, 0.5])


@pytest.mark.parametrize("function", [torch.tanh, torch.sigmoid, torch.nn.functional.softplus, torch.expm1])
def test_smooth_functions_at_zero_and_where_a_factor_is_zero(function):
    model = ode(
        lambda v: {"x": function(v.a * v.b + v.b)}, {"x": 0.0}, parameters={"a": 1.0, "b": 0.0}, signed="x"
    )
    assert_derivatives(posterior_of(model), exactly(lambda a, b: END * function(a * b + b)), [0.5, 0.0])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_state_at_rest_still_has_the_right_derivative(backend):
    """Its own error is 0 at any step, and a step of a day would be unstable."""
    model = ode(lambda v: {"x": 6 * (v.a - v.x)}, {"x": 1.0}, parameters={"a": 1.0})
    exact = exactly(lambda a: a + (1 - a) * np.exp(-6 * END))
    assert_derivatives(posterior_of(model, backend, rtol=1e-3), exact, [1.0], 2e-3)


@pytest.mark.parametrize("a", [0.0, 1e-8, -1e-5])
def test_a_parameter_near_zero_has_its_derivative_controlled(a):
    model = ode(lambda v: {"x": v.a - 3.5 * (v.x - 1)}, {"x": 1.0}, parameters={"a": a})
    exact = exactly(lambda a: 1 + a / 3.5 * (1 - np.exp(-3.5 * END)))
    assert_derivatives(posterior_of(model, rtol=1e-3), exact, [a], 2e-3)


@pytest.mark.parametrize(
    "compute", [{}, {"backend": "torch", "rtol": 1e-3}, {"dtype": "float32", "rtol": 1e-3}], ids=str
)
def test_a_threshold_that_a_state_crosses(compute):
    """x grows at the rate a until it reaches b, and steadily from there."""
    model = ode(
        lambda v: {"x": torch.where(v.x < v.b, v.a * v.x, 0.2)}, {"x": 1.0}, parameters={"a": 0.5, "b": 1.5}
    )
    exact = exactly(lambda a, b: b + 0.2 * (END - torch.log(b) / a))
    with pytest.warns(
        torchbgc.TorchbgcWarning, match="depends on b only through a condition. Its gradient comes"
    ):
        ours = posterior_of(model, **compute)
    assert_derivatives(ours, exact, [0.5, 1.5], 10 * compute.get("rtol", 1e-5))


@pytest.mark.filterwarnings("ignore:.*only through a condition")
@pytest.mark.parametrize("after", [torch.gt, torch.ge])
def test_an_onset_within_a_step_and_at_its_end(after):
    model = ode(
        lambda v: {"x": after(v.now, v.b) * v.a * v.x}, {"x": 1.0}, parameters={"a": 0.5, "b": 1.0}, step=0.1
    )
    ours = posterior_of(model, dtype="float32", rtol=1e-3)
    for onset in (0.77, 1.0):
        assert_derivatives(ours, exactly(lambda a, b: torch.exp(a * (END - b))), [0.5, onset], 1e-3)


@pytest.mark.filterwarnings("ignore:.*only through a condition")
def test_a_day_length_and_a_pool_that_runs_out():
    lit = ode(lambda v: {"x": (v.now % 1 < v.b) * v.a}, {"x": 1.0}, parameters={"a": 0.5, "b": 0.4})
    assert_derivatives(posterior_of(lit), exactly(lambda a, b: 1 + END * a * b), [0.5, 0.4])
    fed = ode(
        lambda v: {"food": -v.a * (v.food > 0), "x": 1.0 * (v.food > 0)},
        {"food": lambda v: v.b, "x": 0.0},
        parameters={"a": 0.9, "b": 1.1},
    )
    assert_derivatives(posterior_of(fed), exactly(lambda a, b: b / a), [0.9, 1.1])


@pytest.mark.filterwarnings("ignore:.*only through a condition")
def test_a_state_that_slides_along_a_threshold_gets_a_warning_and_no_wrong_gradient():
    model = ode(lambda v: {"x": torch.where(v.x > v.b, -0.5, 0.7)}, {"x": 1.0}, parameters={"b": 1.5})
    ours = posterior_of(model, rtol=1e-3)
    assert float(ours(double([1.5]))) == pytest.approx(-(2.5**2 + np.log(2 * np.pi)) / 2, rel=1e-3)
    with pytest.warns(torchbgc.TorchbgcWarning, match="slides along a threshold"):
        assert func.grad(ours)(double([1.5])).isnan().all()


def test_a_models_own_weights_get_gradients_on_the_torch_back_end():
    weight = double(0.3).requires_grad_()
    model = ode(lambda v: {"x": v.a * weight * v.x}, {"x": 1.0}, parameters={"a": 1.0})
    (ours,) = torch.autograd.grad(
        posterior_of(model, "torch", dtype="float32", rtol=1e-4)(double([1.0])), weight
    )
    (exact,) = torch.autograd.grad(exactly(lambda a: torch.exp(a * weight * END))([1.0]), weight)
    assert float(ours) == pytest.approx(float(exact), rel=1e-3)


def pulse(self, v, noise):
    return {"x": v.x + torch.where(v.time > v.b, 1.0, 0.0)}


@pytest.mark.parametrize(
    "rates, first, more",
    [
        (lambda v: {"x": v.a}, {"x": 1.0}, {"after_step": pulse}),
        (lambda v: {"x": v.a * torch.floor(v.b)}, {"x": 1.0}, {}),
        (lambda v: {"x": v.a * (v.day > 1), "day": 0.0}, {"x": 1.0, "day": lambda v: torch.sign(v.b)}, {}),
        (lambda v: {"x": v.a, "unseen": v.b}, {"x": lambda v: 1.0 + (v.b > 0), "unseen": 1.0}, {}),
    ],
    ids=["after a step", "floor", "through a state", "smooth only in what is not seen"],
)
def test_a_parameter_with_no_gradient_is_named(rates, first, more):
    with pytest.warns(
        torchbgc.TorchbgcWarning, match="depends on b only through a condition, so its gradient is 0"
    ):
        posterior_of(ode(rates, first, parameters={"a": 1.0, "b": 1.5}, **more))


def test_a_parameter_with_a_slope_is_not_named():
    model = ode(
        lambda v: {"x": torch.where(v.x > v.b, v.b, torch.minimum(v.a, v.x))},
        {"x": 1.0},
        parameters={"a": 1.0, "b": 1.5},
    )
    with warnings.catch_warnings(action="error", category=torchbgc.TorchbgcWarning):
        assert posterior_of(model).names == ["a", "b"]


@pytest.mark.filterwarnings("ignore::torchbgc.TorchbgcWarning")
def test_fit_finds_an_onset_by_now_and_distrusts_one_by_time():
    days = np.arange(0.0, 41, 2)
    data = {"time": days, "x": np.exp(0.2 * np.maximum(days - 12.4, 0))}

    def fitted(clock, also=lambda v: 0.0):
        model = ode(
            lambda v: {"x": 0.2 * v.x * (v[clock] > v.onset) + also(v)}, {"x": 1.0}, parameters={"onset": 20.0}
        )
        model.observed = {"x": torchbgc.LogNormalError(0.2)}
        return torchbgc.fit(model, data, priors={"onset": "Uniform(0, 40)"}, progress=False)

    # Each of the 14 later values measures the onset with an SD of a day. A fit is worth 700 independent draws.
    run = fitted("now")
    assert run.summary().trusted
    onset = run["posterior"]["onset"]
    assert float(onset.std()) == pytest.approx(14**-0.5, rel=4 / np.sqrt(2 * 700))
    assert float(onset.mean()) == pytest.approx(12.4, abs=4 * 14**-0.5 / np.sqrt(700))
    assert any("no gradient to follow for onset" in problem for problem in fitted("time").summary().problems)
    slightly_smooth = fitted("time", lambda v: 1e-6 * v.onset)
    assert any("than its gradients say" in problem for problem in slightly_smooth.summary().problems)


def test_a_columns_parameter_with_no_gradient_is_named():
    class Warm(torchbgc.ColumnModel):
        parameters = {
            name: torchbgc.Parameter(torch.distributions.Uniform(0.1, 3))
            for name in ("mu", "cold", "w", "shade")
        }
        tracers = {"N": torchbgc.State(), "P": torchbgc.State()}
        observed = {"P": torchbgc.Profile("1")}
        sinking = {"P": "w"}

        def constants(self, v):
            return {"least": 2 * v.cold}

        def initial(self, v):
            return {"N": v.nitrate, "P": v.phytoplankton}

        def attenuation(self, v):
            return 0.04 * v.shade

        def rates(self, v):
            growth = (v.temperature > v.least) * v.mu * v.N * v.P * v.light / 1e4
            return {"N": -growth, "P": growth}

    model = Warm(trajectories=1, layers=3)
    bottles = torchbgc.simulate(model, end=10, progress=False)
    with pytest.warns(torchbgc.TorchbgcWarning, match="depends on cold only through a condition"):
        torchbgc.profile_cost(model, bottles)

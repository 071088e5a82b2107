"""The derivatives of `profile_cost`, by every route that torch has, against finite differences."""

from functools import cache

import pytest
import torch
import xarray as xr
from torch import func
from torch.autograd import forward_ad, functional
from torch.distributions import Uniform

import torchbgc
from tests.support import double
from torchbgc import Parameter, Profile, State

SEA = xr.Dataset({"temperature": 10.0, "par": 100.0, "diffusivity": 1e-4, "nitrate": 4.0})
EYE = torch.eye(3, dtype=torch.float64)
#: A power's base of 1 with sinking, and a base of 0 without.
POINTS = {"one": double([1.0, 2.5, 3.0]), "zero": double([0.0, 2.0, 0.0])}


class Powers(torchbgc.ColumnModel):
    """The tracer `empty` stays at 0, under a root and under a power."""

    parameters = {name: Parameter(Uniform(0.0, 4.0), value=1.5) for name in ("a", "n", "w")}
    tracers = {"N": State(), "P": State(), "empty": State()}
    observed = {"P": Profile("1"), "N": Profile("1", logarithmic=False)}
    sinking = {"P": "w"}

    def initial(self, v):
        return {"N": v.nitrate, "P": v.phytoplankton * (1 + v.a**v.n), "empty": 0.0}

    def attenuation(self, v):
        return 0.03 + 0.02 * v.P

    def rates(self, v):
        growth = (0.1 + 0.1 * v.a + 0.1 * v.a**v.n) * v.N / (1 + v.N) * v.P * v.light / (30 + v.light)
        leak = v.a * v.empty.sqrt() + v.empty**v.n
        return {"N": leak - growth, "P": growth, "empty": -leak}


@cache
def cost_on(backend, rtol=0.3):
    """So loose a tolerance keeps the steps few. The derivatives are those of the solve that is made."""
    model = Powers(layers=2, depth=40.0, period=0, steps_per_day=2)
    bottles = torchbgc.simulate(model, forcing=SEA, end=2, progress=False)
    return torchbgc.profile_cost(
        model, bottles, forcing=SEA, end=2, compute=torchbgc.Compute(backend, rtol=rtol)
    )


def differences(function, x, step=1e-4):
    """Of second order and one-sided, since a base or a speed cannot go below 0. The last axis is x's."""
    here = function(x)
    return torch.stack(
        [(4 * function(x + h) - function(x + 2 * h) - 3 * here) / (2 * step) for h in step * EYE], -1
    )


def slope(function, x, create_graph=False):
    x = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(function(x), x, create_graph=create_graph)[0]


def by_duals(function, x):
    with forward_ad.dual_level():
        return torch.stack([forward_ad.unpack_dual(function(forward_ad.make_dual(x, e))).tangent for e in EYE])


@cache
def expected_hessian(point):
    return differences(lambda x: differences(cost_on("fused"), x), POINTS[point])


FIRST = {
    "backward": slope,
    "duals": by_duals,
    "grad": lambda f, x: func.grad(f)(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "vectorised": lambda f, x: functional.jacobian(f, x, vectorize=True),
}
SECOND = {
    "functional": functional.hessian,
    "vectorised": lambda f, x: functional.hessian(f, x, vectorize=True),
    "vectorised forward": lambda f, x: functional.hessian(
        f, x, vectorize=True, outer_jacobian_strategy="forward-mode"
    ),
    "duals over backward": lambda f, x: by_duals(lambda y: slope(f, y), x.clone().requires_grad_()),
    "forward over reverse": lambda f, x: func.hessian(f)(x),
    "forward over forward": lambda f, x: func.jacfwd(func.jacfwd(f))(x),
    "reverse over forward": lambda f, x: func.jacrev(func.jacfwd(f))(x),
    "reverse over reverse": lambda f, x: func.jacrev(func.jacrev(f))(x),
}


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("route", FIRST)
def test_the_gradient(backend, point, route):
    cost = cost_on(backend)
    expected = differences(cost, POINTS[point])
    torch.testing.assert_close(FIRST[route](cost, POINTS[point]), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("route", SECOND)
def test_the_hessian_on_the_default_back_end(route):
    found = SECOND[route](cost_on("fused"), POINTS["one"])
    torch.testing.assert_close(found, expected_hessian("one"), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_hessian_at_a_base_and_a_speed_of_zero(backend):
    found = func.hessian(cost_on(backend))(POINTS["zero"])
    expected = expected_hessian("zero").clone()
    expected[0, 1] = expected[1, 0] = 0  # it goes as a (1 + 2 log a), whose limit differences reach only slowly
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_batch_of_sets_with_different_steps_keeps_its_order():
    cost = cost_on("fused", rtol=None)
    points = double([[3.0, 3.0, 1.0], [0.2, 2.0, 1.0], [3.1, 3.0, 2.0]])
    one_by_one = torch.stack([differences(cost.residuals, x, 1e-5)[0] for x in points])
    batched = func.vmap(func.jacfwd(cost.residuals))(points)[:, 0]
    torch.testing.assert_close(batched, one_by_one, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(func.vmap(cost)(points), cost(points))


def test_values_of_the_wrong_length_are_refused():
    with pytest.raises(torchbgc.InputError, match="axis of 3, for a, n, w"):
        cost_on("fused")(torch.ones(6))

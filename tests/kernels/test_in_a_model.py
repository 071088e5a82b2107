"""Each torch function that the manual offers, as a user's model calls it, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import special

import torchbgc

#: Both signs, exact zeros and whole numbers, and several periods of the tangent.
POINTS = np.r_[-7.3, -4.0, -2.0, -1.5, -1.0, -0.3, -1e-3, 0.0, 1e-3, 0.4, 1.0, 1.5, 1.7, 3.0, 8.2]
FUNCTIONS = {
    "tan": (torch.tan, np.tan),
    "relu": (torch.relu, lambda x: np.maximum(x, 0)),
    "nn_relu": (torch.nn.functional.relu, lambda x: np.maximum(x, 0)),
    "sign": (torch.sign, np.sign),
    "methods": (lambda x: x.tan() + x.relu() * x.sign(), lambda x: np.tan(x) + np.maximum(x, 0)),
    "abs": (torch.abs, np.abs),
    "ceil": (torch.ceil, np.ceil),
    "floor": (torch.floor, np.floor),
    "clamp": (lambda x: torch.clamp(x, -1.2, 2), lambda x: np.clip(x, -1.2, 2)),
    "cos": (torch.cos, np.cos),
    "sin": (torch.sin, np.sin),
    "exp": (torch.exp, np.exp),
    "expm1": (torch.expm1, np.expm1),
    "log": (lambda x: torch.log(x + 9), lambda x: np.log(x + 9)),
    "log10": (lambda x: torch.log10(x + 9), lambda x: np.log10(x + 9)),
    "log1p": (lambda x: torch.log1p(x / 8), lambda x: np.log1p(x / 8)),
    "logit": (lambda x: torch.logit((x + 8) / 17), lambda x: special.logit((x + 8) / 17)),
    "maximum": (lambda x: torch.maximum(x, 1 - x), lambda x: np.maximum(x, 1 - x)),
    "minimum": (lambda x: torch.minimum(x, 1 - x), lambda x: np.minimum(x, 1 - x)),
    "sigmoid": (torch.sigmoid, special.expit),
    "softplus": (torch.nn.functional.softplus, lambda x: np.logaddexp(x, 0)),
    "softplus_layer": (torch.nn.Softplus(beta=2), lambda x: np.logaddexp(2 * x, 0) / 2),
    "softplus_cut": (
        torch.nn.Softplus(threshold=2),
        lambda x: np.where(x > 2, x, np.logaddexp(x, 0)),
    ),
    "sqrt": (lambda x: torch.sqrt(x + 8), lambda x: np.sqrt(x + 8)),
    "tanh": (torch.tanh, np.tanh),
    "ndtr": (torch.special.ndtr, special.ndtr),
    "log_ndtr": (torch.special.log_ndtr, special.log_ndtr),
    "powers": (lambda x: x**2 + 2**x + (x + 8) ** -1.5, lambda x: x**2 + 2**x + (x + 8) ** -1.5),
    "below": (lambda x: torch.where(x < 1, x, 9.0), lambda x: np.where(x < 1, x, 9)),
    "at_most": (lambda x: torch.where(x <= 1, x, 9.0), lambda x: np.where(x <= 1, x, 9)),
    "above": (lambda x: torch.where(x > 1, x, 9.0), lambda x: np.where(x > 1, x, 9)),
    "at_least": (lambda x: torch.where(x >= 1, x, 9.0), lambda x: np.where(x >= 1, x, 9)),
}


class Table(torchbgc.Model):
    """One state for each function of the forcing."""

    forcing = {"x": torchbgc.Forcing()}
    states = dict.fromkeys(FUNCTIONS, torchbgc.State(positive=False))

    def diagnose(self, v):
        return {name: function(v.x) for name, (function, _) in FUNCTIONS.items()}


@pytest.mark.parametrize("emitter", ["llvm", "triton"])
@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-5), ("float64", 1e-13)])
def test_values(emitter, dtype, tolerance, monkeypatch):
    if emitter == "triton":
        pytest.importorskip("triton")
        if not torch.cuda.is_available():
            monkeypatch.setenv("TRITON_INTERPRET", "1")
    compute = torchbgc.Compute("fused", "cpu" if emitter == "llvm" else "auto", dtype)
    run = torchbgc.simulate(Table, forcing={"time": np.arange(len(POINTS)), "x": POINTS}, compute=compute)
    assert run.facts["backend"] == "fused"
    given = POINTS.astype(dtype).astype(float)
    for name, (_, reference) in FUNCTIONS.items():
        np.testing.assert_allclose(run["states"][name][0, 0], reference(given), rtol=tolerance, err_msg=name)


def slopes_in_a_kernel(function):
    """After a day y is f(a). It is seen at -20 with an SD of 1, so the log posterior is -(a² + (y + 20)²)/2."""

    class Through(torchbgc.Model):
        parameters = {"a": torchbgc.Parameter(torch.distributions.Normal(0.0, 1.0))}
        states = {"y": torchbgc.State(positive=False)}
        observed = {"y": torchbgc.NormalError(1.0)}

        def initial(self, v, noise):
            return {"y": 0.0}

        def rates(self, v):
            return {"y": function(v.a)}

    compute = torchbgc.Compute("fused", dtype="float64")
    posterior = torchbgc.log_posterior(Through, {"time": [1], "y": [-20.0]}, start=0, compute=compute)
    a = torch.tensor(POINTS, requires_grad=True)
    (gradient,) = torch.autograd.grad(posterior(a[:, None]).sum(), a)
    return (-(gradient + a) / (function(a) + 20)).detach()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_slopes_are_those_of_autograd(name):
    """Also at the kink of `relu`, so that a fit that starts there goes the same way on each back end."""
    function, _ = FUNCTIONS[name]
    x = torch.tensor(POINTS, requires_grad=True)
    (wanted,) = torch.autograd.grad(function(x).sum(), x)
    np.testing.assert_allclose(slopes_in_a_kernel(function), wanted, rtol=1e-9, atol=1e-12)

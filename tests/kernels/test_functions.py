import math

import numpy as np
import pytest
import torch
from scipy import special

from torchbgc.kernels.derivatives import pull_back, push_forward
from torchbgc.kernels.target import choose_target

FUNCTIONS = {
    **{
        name: getattr(torch, name)
        for name in ("exp", "expm1", "log", "log1p", "log10", "tanh", "sigmoid", "sqrt", "floor", "ceil")
    },
    "erf": torch.erf,
    "log_ndtr": torch.special.log_ndtr,
    "cube": lambda x: x**3,
    "power": lambda x: x**0.37,
    "clamp": lambda x: torch.clamp(x, -1, 2),
    "maximum": lambda x: torch.maximum(x, -x / 2),
}
#: torch 2.6's own log1p is infinite above 1e307.
REFERENCES = {"log1p": lambda x: torch.from_numpy(special.log1p(x.numpy()))}


def fused(functions, x, through=None):
    """Each function's values, or its derivatives `through` one of the two modes."""
    out = x.new_empty(len(functions), len(x))

    def write(k):
        with k.tasks(), k.range(0, len(x), k.lanes) as start:
            given = k.buffer("x").read(start, len(x) - start)
            for n, function in enumerate(functions):
                value = (
                    through([given], [function(given)], [k.constant(1.0)])[0] if through else function(given)
                )
                k.buffer("out").write(n * len(x) + start, len(x) - start, value)

    choose_target("fused", "cpu", str(x.dtype).removeprefix("torch.")).compile(write)(
        1, 1, {"x": x, "out": out}
    )
    return out


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_whole_range_with_special_values(dtype):
    """An argument's rounding moves exp by |x| units in the last place, so the bound grows with |log result|."""
    info = torch.finfo(dtype)
    sizes = np.exp(np.linspace(math.log(info.tiny) - 10, math.log(info.max) - 1e-3, 20_001))
    values = np.r_[
        sizes,
        -sizes,
        np.linspace(-750, 750, 30_001),
        np.linspace(-3, 3, 9001),
        0,
        math.inf,
        -math.inf,
        math.nan,
    ]
    x = torch.tensor(values, dtype=dtype)
    for (name, function), found in zip(FUNCTIONS.items(), fused(FUNCTIONS.values(), x), strict=True):
        wanted = REFERENCES.get(name, function)(x.double()).to(dtype)
        judged = (
            ~(x == -math.inf) if name == "power" else torch.ones_like(x, dtype=torch.bool)
        )  # C says inf; we say NaN
        if name == "log_ndtr":
            judged = ~(wanted < -info.max / 4)
        assert torch.equal(found.isnan()[judged], wanted.isnan()[judged]), name
        allowed = 8 * info.eps * (1 + wanted.abs().log().abs()) * wanted.abs()
        close = (found == wanted) | ((found - wanted).abs() <= allowed.nan_to_num(0, 0) + 4 * info.tiny)
        assert (close | wanted.isnan())[judged].all(), (name, x[~(close | wanted.isnan()) & judged][:5])


@pytest.mark.parametrize("mode", [push_forward, pull_back])
def test_derivatives_match_autograd(mode):
    x = torch.linspace(0.1, 3, 77, dtype=torch.float64, requires_grad=True)
    functions = [
        *FUNCTIONS.values(),
        torch.sin,
        torch.cos,
        torch.lgamma,
        lambda x: torch.lgamma(0.05 - x),
        torch.erfc,
        *(getattr(torch.nn.functional, name) for name in ("softplus", "silu", "gelu")),
        lambda x: torch.nn.functional.elu(x - 1) + torch.nn.functional.leaky_relu(x - 2),
        lambda x: x**x / (1 + x),
    ]
    for function, found in zip(functions, fused(functions, x.detach(), mode), strict=True):
        torch.testing.assert_close(found, torch.autograd.grad(function(x).sum(), x)[0], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lgamma(dtype):
    """It has zeros, near which only its absolute error is small."""
    sizes = np.logspace(-30, 30, 601)
    x = torch.tensor(np.r_[sizes, np.linspace(-20, 20, 4001), math.inf, math.nan], dtype=dtype)
    allowed = max(torch.finfo(dtype).eps, 2e-14)
    wanted = torch.lgamma(x.double()).to(dtype)
    torch.testing.assert_close(fused([torch.lgamma], x)[0], wanted, rtol=allowed, atol=allowed, equal_nan=True)


def test_a_ratio_within_a_ratio_keeps_the_whole_range():
    """Clearing the inner one would save a division, but would multiply two sizes that may each be extreme."""

    def growth(x):
        quota = (2 * x + x * x * 1e-30) / x
        return x * quota / (1 + quota)

    x = torch.tensor([1e-30, 1e-20, 1, 1e18])
    torch.testing.assert_close(fused([growth], x)[0], growth(x), rtol=1e-6, atol=0)

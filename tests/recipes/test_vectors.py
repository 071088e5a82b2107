"""Vectors: the size classes against SciPy, and each operation against torch's own on one member."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp
from torch.nn import functional

import torchbgc as bgc
from tests.recipes.manual import log_likelihood, recipe
from tests.support import ROOT, assert_normal_draws, double

SIZES = recipe("Sizes")


def test_size_classes_against_scipy():
    assert len(SIZES["text"].splitlines()) < 25
    size, G = SIZES["size"].double().numpy(), SIZES["G"].double().numpy()

    def rates(_, x):
        N, P, Z = x[0], x[1:21], x[21:]
        uptake = 0.6 * size**-0.15 * N / (size**0.3 + N) * P
        flows = G * np.outer(Z, P)
        dN = 0.1 * (8 - N) - uptake.sum() + 0.3 * flows.sum()
        return np.r_[dN, uptake - flows.sum(0) - 0.1 * P, 0.4 * flows.sum(1) - (0.05 + Z) * Z]

    start = np.r_[4.0, [0.1] * 20, [0.05] * 20]
    exact = solve_ivp(rates, (0, 60), start, "DOP853", np.arange(61), rtol=1e-10, atol=1e-14).y.T
    calm = type("Calm", (SIZES["Sizes"],), {"after_step": bgc.Model.after_step})
    run = bgc.simulate(calm, end=60)
    states = run["states"].isel(chain=0, draw=0)
    assert run.facts["backend"] == "fused" and states["P"].dims == ("time", "size")
    np.testing.assert_allclose(states["size"], size)
    np.testing.assert_allclose(np.c_[states["N"], states["P"], states["Z"]], exact, rtol=1e-3)


W = torch.tensor([[1.0, 0.0, -2.0], [0.5, 3.0, 0.0], [0.0, -1.0, 0.25]], dtype=torch.float64)
torch.manual_seed(0)
NET = torch.nn.Sequential(
    torch.nn.Linear(3, 4), torch.nn.ReLU(inplace=True), torch.nn.Linear(4, 3), torch.nn.ELU()
).double()


def assigned(x, s):
    flows = torch.zeros_like(x)
    flows[1:] += x[:-1] * s
    flows[0] = 2.0
    table = x.new_zeros(2, 3)
    table[1][2] = s
    return flows + table.sum(0)


TRACED = {
    "matmul": lambda x, s: W @ x + x @ W + (W * s) @ x + (x @ x) + (x[:, None] * x) @ W @ x,
    "constants": lambda x, s: s * W[0] + 2 / x - (1 - x) ** 2 + 2**x + W[1] / s,
    "indexing": lambda x, s: (
        x[[2, 0, 0]] + x[-1] + x[torch.tensor([1, 1, 0])] + x[W[0] != 0].sum() + x[..., None][:, 0]
    ),
    "moving": lambda x, s: (
        torch.roll(x, 1) + x.flip(0) + functional.pad(x[1:], (0, 1), value=2.0) + torch.diag(x).T[1]
    ),
    "joining": lambda x, s: torch.cat([s[None], x[:1], torch.ones(1)]) + torch.stack([s, s * s, x[1]]) + sum(x),
    "reducing": lambda x, s: (
        x.sum() + x.mean() * x.prod() + x.max() - torch.amin(x, 0) + torch.outer(x, W[0]).sum(dim=1)
    ),
    "running": lambda x, s: (
        x.cumsum(0) + torch.cumprod(x, -1) + torch.diff(x).sum() + x.logsumexp(0) + x.softmax(-1)
    ),
    "einsum": lambda x, s: torch.einsum("ij,j,i->i", W, x, x) + torch.einsum("ii->", W * s),
    "choosing": lambda x, s: (
        torch.where(x > s, x, W[0]) + torch.where(W[1] > 0, s, 0.5) + torch.maximum(x, W[2]) + x.clamp(max=s)
    ),
    "masks": lambda x, s: (
        (x > 0.5).float() + ((x < 2) & ~(x > 0.5)).to(x) + (x > 1).any() * x + (x > 0.5).sum()
    ),
    "counting": lambda x, s: (
        x * (x > 0.2).cumsum(0) + W @ (x > 0.2).to(x) + (x > 0.2).double().mean() + s / (x > 0).sum()
    ),
    "assigning": assigned,
    "network": lambda x, s: NET(x),
}
UNTRACED = {
    "sort": lambda x, s: x.sort().values,
    "solve": lambda x, s: torch.linalg.solve(W + s * torch.eye(3).double(), x),
    "atan": lambda x, s: torch.atan(x) + x.std(),
}
X = double([[0.3, 1.7, 0.9], [2.2, 0.4, 0.6]])
S = double([0.8, 0.5])


def table_of(functions):
    class Table(bgc.Model):
        forcing = dict.fromkeys("abcs", bgc.Forcing())
        states = dict.fromkeys(functions, bgc.State(positive=False, shape=3))

        def diagnose(self, v):
            return {name: function(torch.stack([v.a, v.b, v.c]), v.s) for name, function in functions.items()}

    return Table


def assert_as_torch(functions, backend):
    forcing = {"time": [0, 1], **dict(zip("abc", X.T, strict=True)), "s": S}
    run = bgc.simulate(
        table_of(functions), forcing=forcing, members=2, compute=bgc.Compute(backend, dtype="float64")
    )
    for name, function in functions.items():
        wanted = torch.stack([function(x, s) for x, s in zip(X, S, strict=True)]).detach()
        np.testing.assert_allclose(run["states"][name][0, 1], wanted, rtol=1e-12, err_msg=name)
    return run.facts["backend"]


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_operations(backend):
    assert assert_as_torch(TRACED, backend) == backend


def test_arrays_of_numpy_are_constants_too():
    def with_constants(A):
        def function(x, s):
            y = A @ x + x @ A + A[0] * s + (A[1] - x) / A[2, 1:2] + x ** A[1] + (x > A[0]) + (A[0] > x) * s
            y += A[0]
            return y

        return function

    forcing = {"time": [0, 1], **dict(zip("abc", X.T, strict=True)), "s": S}
    model = table_of({"arrays": with_constants(W.numpy()), "tensors": with_constants(W)})
    states = bgc.simulate(model, forcing=forcing, compute=bgc.Compute("fused"))["states"]
    np.testing.assert_array_equal(states["arrays"], states["tensors"])


@pytest.mark.parametrize("name", UNTRACED)
def test_any_other_falls_back_and_shows_its_line(name):
    with pytest.warns(bgc.TorchbgcWarning, match=f'(?s)test_vectors.py, line.*"{name}": lambda') as warned:
        assert assert_as_torch({name: UNTRACED[name]}, "auto") == "torch"
    assert len(warned) == 1


def test_a_fallback_can_be_the_first_use_of_vmap_in_a_process():
    program = f"import {__name__} as tests; print(tests.assert_as_torch(tests.UNTRACED, 'auto'))"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "torch\n", done.stderr


@pytest.mark.parametrize(
    "function, words",
    [
        (lambda x, s: torch.ones(2, 4) @ x, r"shapes \[2, 4\] and \[3\]"),
        (lambda x, s: x + torch.ones(2), r"shapes \[3\] and \[2\]"),
        (lambda x, s: x[:2], r"shape \[2\], but its shape is \[3\]"),
        (lambda x, s: x if x.sum() > 0 else -x, "torch.where"),
        (lambda x, s: torch.tensor([s, s, s]), "torch.stack"),
        (lambda x, s: x[5], "out of bounds"),
        (lambda x, s: torch.distributions.Normal(x, 1.0).cdf(x), "validate_args=False"),
        (lambda x, s: x[x > 0.5].sum(), "different count of elements"),
        (lambda x, s: torch.nn.Dropout()(x), r"\.eval\(\)"),
    ],
)
def test_mistakes(function, words):
    with pytest.raises(bgc.ModelError, match=f"(?s)test_vectors.py, line.*{words}"):
        assert_as_torch({"y": function}, "auto")


def test_a_constant_as_long_as_the_probe_is_not_taken_for_members():
    class Summed(bgc.Model):
        parameters = {"k": bgc.Parameter(bgc.log_normal(1.0, 1.0))}
        states = {"y": bgc.State(positive=False)}

        def diagnose(self, v):
            return {"y": (v.k * W[0]).sum(0)}

    run = bgc.simulate(Summed, members=3, end=1)
    np.testing.assert_allclose(run["states"]["y"][0, :, 1], -run["prior"]["k"][0], rtol=1e-6)


class Regression(bgc.Model):
    """A linear layer on two forcings, whose weights have an exact posterior."""

    layer = torch.nn.Linear(2, 1)
    parameters = bgc.weights(layer, name="layer")
    forcing = dict.fromkeys("ab", bgc.Forcing())
    states = {"y": bgc.State(positive=False)}
    observed = {"y": bgc.NormalError(0.5)}

    def initial(self, v, noise):
        return {"y": 0.0}

    def rates(self, v):
        return {"y": self.layer(torch.stack([v.a, v.b]))}


def test_the_weights_of_a_module_are_inferred():
    source = np.random.default_rng(0)
    a, b = source.normal(size=(2, 12))
    design = np.c_[a, b, np.ones(12)][1:].cumsum(0)
    y = design @ [0.5, -1.0, 0.2] + 0.5 * source.normal(size=11)
    covariance = np.linalg.inv(np.eye(3) + design.T @ design / 0.25)
    data = {"time": np.arange(12), "a": a, "b": b, "y": np.r_[np.nan, y]}
    run = bgc.sample(Regression, data, draws=200, paths=8, output="run.nc")
    assert run.facts["backend"] == "fused" and run["posterior"]["layer_weight"].shape[2:] == (1, 2)
    table = run.summary().table
    draws = np.c_[
        run["posterior"]["layer_weight"].values.reshape(-1, 2), run["posterior"]["layer_bias"].values.ravel()
    ]
    assert_normal_draws(
        draws, covariance @ design.T @ y / 0.25, np.diag(covariance) ** 0.5, table["ess_bulk"].min()
    )
    assert list(table.index) == ["layer_weight[0, 0]", "layer_weight[0, 1]", "layer_bias[0]"]
    at_the_medians = stats.norm.logpdf(y, design @ np.median(draws, 0), 0.5).sum()
    assert log_likelihood(Regression, data, params="run.nc") == pytest.approx(at_the_medians, rel=1e-5)


class Walks(bgc.Model):
    parameters = {
        "w": bgc.Parameter(torch.distributions.Normal(double([1, 2, 3]), 0.1), shape=3, dims="class"),
        "spread": bgc.Parameter(value=[0.0, 0.5, 1.0], shape=3),
    }
    states = {"x": bgc.State(positive=False, shape=3, dims="class")}
    drifting = {"w": bgc.RandomWalk("spread", "linear")}
    observed = {"x": bgc.NormalError(0.3)}

    def diagnose(self, v):
        return {"x": v.w}


def test_elements_drift_are_observed_and_are_set_one_by_one():
    data = {"time": [1.0], "x_0": [1.2], "x[2]": [5.0]}
    run = bgc.filter(Walks, data, method="gaussian", start=0, params={"w[2]": 4.0}, paths=50, output="run.nc")
    exact = stats.norm.logpdf([1.2, 5.0], [1, 4], [0.3, np.hypot(0.3, 1)]).sum()
    assert run.facts["log_likelihood"] == pytest.approx(exact, abs=1e-4)
    ahead = bgc.forecast("run.nc", 3, model=Walks)["predictions"]["w_t"].isel(time=-1)
    np.testing.assert_allclose(ahead.std(("chain", "draw"))[:2], [0, 0.5 * 3**0.5], rtol=0.25, atol=1e-6)
    assert bgc.report("run.nc", "run.html").is_file()
    with pytest.raises(bgc.InputError, match=r"the last is w\[2\]"):
        Walks().with_values({"w[3]": 1.0})


def test_a_released_network_on_stacked_scalars_keeps_the_gradients_of_its_weights():
    class Own(Regression):
        layer = torch.nn.Linear(2, 1).double()
        parameters = {"k": bgc.Parameter(torch.distributions.Normal(0.0, 1.0))}

        def rates(self, v):
            return {"y": v.k * self.layer(torch.stack([v.a + 0 * v.y, v.b + 0 * v.y], -1))[..., 0]}

    data = {"time": [0, 1], "a": [0.0, 1.0], "b": [0.0, 2.0], "y": [np.nan, 1.0]}
    bgc.log_posterior(Own, data, compute=bgc.Compute(dtype="float64"))(double([1.0])).backward()
    miss = 1 - Own.layer(double([1.0, 2.0])).item()
    np.testing.assert_allclose(Own.layer.weight.grad[0], miss / 0.25 * np.array([1, 2]), rtol=1e-9)


def test_two_modules_need_two_names():
    class Two(bgc.Model):
        gain, loss = torch.nn.Linear(1, 1), torch.nn.Linear(1, 1)
        parameters = {**bgc.weights(gain), **bgc.weights(loss)}
        states = {"x": bgc.State(positive=False)}

        def diagnose(self, v):
            return {"x": (self.gain(v.time[None]) - self.loss(v.time[None]))[0]}

    with pytest.raises(bgc.ModelError, match="Two modules have weights called net_weight"):
        bgc.simulate(Two, end=1)
    Two.parameters = {**bgc.weights(Two.gain, name="gain"), **bgc.weights(Two.loss, name="loss")}
    values = {"gain_weight": [[3]], "gain_bias": [0], "loss_weight": [[1]], "loss_bias": [0.5]}
    assert bgc.simulate(Two, params=values, end=1)["states"]["x"].values.ravel().tolist() == [-0.5, 1.5]

"""The kernels that a GPU would get, in Triton's interpreter and through ptxas."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbgc
from tests.internals import box, keys, typical
from tests.recipes.combined import AT_TWO_SITES, Combined
from tests.recipes.manual import recipe
from tests.support import OBS, ROOT, Linear
from torchbgc.kernels import target, triton
from torchbgc.likelihoods.guide.maker import Care
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.native import on_gpu
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore:No --forcing")
ALGAE = {
    "time": [0, 1, 2, 3],
    "A": [1, 1.2, 1.5, 2.0],
    "flushing": [0.05] * 4,
    "temperature": [15] * 4,
    "P_in": [9] * 4,
}
CASES = {
    "npzd": {"obs": {"time": [1.5, 3], "N": [170, 180], "Chla": [0.5, 0.4]}},
    "npzd-libbi": {"obs": {"time": [2], "N": [170]}},
    "npz": {"obs": {"time": [0, 2.5], "Chla": ["0.2", "<0.3"]}},
    "algae": {"obs": ALGAE},
    "hab": {
        "obs": {"time": [7, 14, 14], "site": ["a", "a", "b"], "density": ["<0.02", "0.03", "<0.02"]},
        "params": {"mu0": 0, "tau0": 0.9},
        "polygons": torchbgc.Polygons(retention=0.5),
    },
}


@pytest.fixture(params=["interpreter", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request, monkeypatch):
    if request.param == "interpreter":
        if torch.cuda.is_available():
            pytest.skip("Triton cannot both interpret and compile in one process, and there is a real GPU")
        monkeypatch.setenv("TRITON_INTERPRET", "1")
    torchbgc.Compute(
        device="cpu" if request.param == "interpreter" else "cuda"
    ).target()  # its trial kernel is not counted
    launches, launch = [], triton.TritonKernel.__call__
    monkeypatch.setattr(triton.TritonKernel, "__call__", lambda *arguments: launches.append(launch(*arguments)))
    yield "cuda" if request.param == "cuda" else "cpu"
    assert launches


def both(device, dtype="float64"):
    return torchbgc.Compute("fused", device, dtype), torchbgc.Compute("torch", "cpu", dtype)


@pytest.mark.parametrize("model, dtype", [*((name, "float64") for name in CASES), ("npzd", "float32")])
def test_the_filter_agrees_path_by_path(device, model, dtype):
    ours, reference = (
        torchbgc.filter(model, particles=37, paths=8, compute=c, **CASES[model]) for c in both(device, dtype)
    )
    tolerance = 1e-7 if dtype == "float64" else 1e-3
    assert ours.facts["backend"] == "fused"
    assert ours.facts["log_likelihood"] == pytest.approx(reference.facts["log_likelihood"], abs=10 * tolerance)
    for name, paths in ours["states"].items():
        np.testing.assert_allclose(paths, reference["states"][name], rtol=tolerance)


def test_counts_vectors_windows_stiff_rates_and_sites(device):
    ours, reference = (
        torchbgc.filter(Combined, AT_TWO_SITES, sites="site", particles=9, paths=2, compute=c)
        for c in both(device)
    )
    assert ours.facts["backend"] == "fused"
    np.testing.assert_allclose(ours["sites"]["log_likelihood"], reference["sites"]["log_likelihood"], atol=1e-6)
    for name, paths in ours["states"].items():
        np.testing.assert_allclose(paths, reference["states"][name], rtol=1e-7)


def test_the_sampler_agrees(device, monkeypatch):
    """Its searches are cut down to what the interpreter can do in seconds."""
    monkeypatch.setattr("torchbgc.methods.search._FOR_A_ROUND", 0)
    monkeypatch.setattr("torchbgc.methods.search._FEWEST_POINTS", 0)
    monkeypatch.setattr("torchbgc.methods.search._MOST_ROUNDS", 1)
    effort = {"likelihood": "particle", "particles": 1, "chains": 1, "warmup": 0, "draws": 4, "paths": 2}
    ours, reference = (
        torchbgc.sample(Linear().with_step(2), OBS[:2], **effort, compute=c) for c in both(device)
    )
    np.testing.assert_allclose(ours["posterior"]["level"], reference["posterior"]["level"], rtol=1e-7)
    np.testing.assert_allclose(ours["states"]["x"], reference["states"]["x"], atol=1e-7)


class Fragile(torchbgc.Model):
    parameters = {"rate": torchbgc.Parameter(value=0.5), "root": torchbgc.Parameter(value=1.0)}
    states = {"x": torchbgc.State()}

    def initial(self, v, noise):
        return {"x": 1 + noise.uniform()}

    def rates(self, v):
        return {"x": torch.sqrt(v.root) - v.rate * v.x}


def test_a_stiff_and_a_failing_member(device):
    ones = [box(Fragile, end=2, backend=c.backend, device=c.device, dtype=c.dtype) for c in both(device)]
    parameters = typical(ones[1], 35)
    parameters[3, 0], parameters[33, 1] = 60, -1
    ours, reference = (one.simulate(parameters, keys(35)).cpu() for one in ones)
    assert ours[-1, 0].isnan().nonzero().tolist() == [[33]]
    torch.testing.assert_close(ours, reference, equal_nan=True)


class Dawn(torchbgc.Model):
    """It grows steadily from some time of day on."""

    parameters = {"dawn": torchbgc.Parameter(torchbgc.Flat(), value=0.3)}
    states = {"x": torchbgc.State()}
    observed = {"x": torchbgc.NormalError(1.0)}

    def initial(self, v, noise):
        return {"x": 1.0}

    def rates(self, v):
        return {"x": torch.where(v.now % 1 > v.dawn, 2.0, 0.0)}


@pytest.mark.filterwarnings("ignore:.*only through a condition")
def test_a_threshold_on_a_long_axis_and_its_gradient(device):
    start = 738_000
    data = {"time": [start + 0.75], "x": [0.0]}
    posterior = torchbgc.log_posterior(Dawn, data, start=start, compute=both(device, "float32")[0])
    dawn = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    posterior(dawn).backward()
    assert float(dawn.grad) == pytest.approx(2 * (1 + 2 * 0.45), rel=1e-3)


def test_the_column_and_its_gradient_agree(device):
    model, found = torchbgc.load_model("column", trajectories=1, size_classes=1, layers=2, steps_per_day=1), []
    bottles = torchbgc.simulate(model, end=2, compute=both(device)[1])
    for compute in both(device):
        cost = torchbgc.profile_cost(model, bottles, compute=replace(compute, rtol=1.0))  # the fewest steps
        values = cost.space.typical()[None].requires_grad_()
        predicted = cost.predict(values)
        found.append([predicted.cpu(), torch.autograd.grad(predicted.sum(), values)[0].cpu()])
    torch.testing.assert_close(*found)


def compiling(*arguments, **variables):
    """In another process, since Triton cannot both interpret and compile in one."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment |= {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "scripts")]), **variables}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


WITH_AND_WITHOUT_LAYOUT_PASSES = """
import contextlib, report_cubins
from triton._C.libtriton import passes
from torchbgc.kernels import triton

added, add_pass = [], passes.ttgpuir.add_coalesce
passes.ttgpuir.add_coalesce = lambda manager: added.append(add_pass(manager))
kernel = report_cubins.ensemble_of("algae")
ours = kernel.compile_for(80).asm["ptx"]
print(len(added))
triton._without_layout_passes = contextlib.nullcontext
print(ours == kernel.compile_for(80).asm["ptx"], len(added))
"""


def test_the_slow_pass_is_left_out_and_put_back_and_the_code_is_the_same():
    done = compiling("-c", WITH_AND_WITHOUT_LAYOUT_PASSES, TRITON_ALWAYS_COMPILE="1")
    assert done.stdout.split() == ["0", "True", "1"]


A_LOOP_THAT_CARRIES_A_LOAD = """
from torchbgc.kernels import triton

k = triton.program("f32")
values, count = k.buffer("values"), k.integer("count")
with k.tasks():
    goes_on, turn = k.variable(count > 0, wide=False), k.variable(0, "i64", wide=False)
    last = k.variable(0.0)
    with k.repeat(goes_on):
        values.write(0, 32, last.get())
        last.set(values.read(32 * turn.get(), 32))
        turn.set(turn.get() + 1)
        goes_on.set(turn.get() < count)
print(".entry" in triton.TritonKernel(k).compile_for(80).asm["ptx"])
"""


def test_a_loop_that_crashes_one_of_tritons_passes_compiles():
    assert compiling("-c", A_LOOP_THAT_CARRIES_A_LOAD, TRITON_ALWAYS_COMPILE="1").stdout.split() == ["True"]


def test_the_filters_cubins_have_no_spills_and_no_stray_float64():
    done = compiling(ROOT / "scripts" / "report_cubins.py", "npzd-filter", "npzd-ensemble")
    rows = re.findall(r"(\S+) sm_\d+: \d+ registers, (\d+) bytes spilled, (\d+) float64", done.stdout)
    assert [spilled for _, spilled, _ in rows] == ["0"] * 4
    # The days' only float64 arithmetic is the log-weight's sum: two kinds of value for each of five variables.
    assert [doubles for name, _, doubles in rows if name == "npzd-ensemble"] == ["10"] * 2


def test_the_sums_of_a_large_filter_compile():
    done = compiling(ROOT / "scripts" / "report_cubins.py", "sum-of-particles", "sum-of-groups")
    assert done.stdout.count("registers") == 4


def test_a_broken_triton_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(triton, "_jit", triton._jit.__wrapped__)
    monkeypatch.setattr(target, "fused_obstacle", target.fused_obstacle.__wrapped__)
    with pytest.warns(torchbgc.TorchbgcWarning, match="Triton failed") as warned:
        assert torchbgc.filter(Linear, OBS, particles=10).facts["backend"] == "torch"
    assert len(warned) == 1


def test_the_manuals_own_model_runs_on_both_fused_back_ends(device, monkeypatch):
    example = recipe("Logistic")

    def log_likelihood():
        model, design = example["Logistic"], torchbgc.Design({"Chla": 2})
        data = torchbgc.simulate(model, params={"r": 0.4, "K": 3.0}, design=design, end=14)
        return torchbgc.filter(model, data, particles=64, paths=0).facts["log_likelihood"]

    on_triton = log_likelihood()
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert on_triton == pytest.approx(log_likelihood(), abs=1e-2) and example["text"].count("\n") < 40


def test_the_guided_filter_agrees(device):
    """The Gaussian filter's matrices and loops, its quadrature, and the steered particles."""
    found = []
    for compute in both(device):
        equations = Equations(Linear().with_drift({"level": 0.3}))
        one = BoxSystem(equations, build_timeline(equations, {"time": [0, 1], "x": ["0.2", "<0.3"]}), compute)
        likelihood = GuidedLikelihood(one, FilterOptions(5), Care(passes=2, pushing=True))
        found.append(likelihood(typical(one, 2), keys(2).to(one.target.device)).log_likelihood.cpu())
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("guided", [False, True])
def test_a_large_filter_agrees(device, guided, monkeypatch):
    """Its groups are made small, so that the interpreter meets several, and a short one."""
    monkeypatch.setattr(on_gpu, "MOST_FOR_A_WARP", 32)
    monkeypatch.setattr(on_gpu, "_SMALLEST_GROUP", 64)
    found = []
    for compute in both(device):
        equations = Equations(Linear())
        one = BoxSystem(equations, build_timeline(equations, {"time": [0, 1, 2], "x": [2, -1, 0.5]}), compute)
        options = FilterOptions(150, ess_threshold=1)
        likelihood = (
            GuidedLikelihood(one, options, Care(1, False)) if guided else ParticleLikelihood(one, options)
        )
        batch = typical(one, 1), keys(1)
        found.append([likelihood.filter.run(*batch), likelihood.paths(*batch)])
    torch.testing.assert_close(*found)

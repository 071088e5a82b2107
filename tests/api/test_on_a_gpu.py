"""Every command and model under CUDA's rules of placement, against the same on a CPU."""

import shutil

import numpy as np
import pytest
import torch
import xarray as xr
from torch.distributions import Categorical, MixtureSameFamily, Normal, Weibull

import torchbgc
from tests.recipes.combined import AT_TWO_SITES, Combined
from tests.released.jobs import JOBS, RELEASES, lay_out_inputs, run_twin
from tests.released.user_models import Relaxing
from tests.simulated_gpu import simulated_gpu
from tests.support import OBS, Linear, assert_normal_draws, double, exact_states, printed_by
from torchbgc.api import kernel_check
from torchbgc.cli.main import app
from torchbgc.kernels import triton
from torchbgc.results.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore::torchbgc.TorchbgcWarning")
ON_A_GPU = torchbgc.Compute(device="cuda")
_LINEAR = "models.py:Linear --obs linear.csv"
_BRIEFLY = "--chains 4 --warmup 2 --draws 4 --paths 4"
#: The guard slows every tensor operation, so these are short.
MORE_JOBS = {
    "libbi": "filter npzd-libbi --obs ocean.csv --end 2019-04-07 --particles 40 --paths 4",
    "simulate-algae": "simulate algae --forcing lake.csv --members 3",
    "large": f"filter {_LINEAR} --particles 9000 --paths 4",
    "residual": f"filter {_LINEAR} --particles 40 --resampling residual --paths 4",
    "gaussian": f"filter {_LINEAR} --end 3 --method gaussian --paths 4",
    "guided": f"filter {_LINEAR} --method guided --particles 40 --paths 4",
    "pmmh-guided": f"sample {_LINEAR} --likelihood guided --chains 4 --warmup 6 --draws 8 --paths 4",
    "sample-column": JOBS["least-squares"].replace("fit", "sample").replace("--restarts 2 --steps 2", _BRIEFLY),
    "forecast-column": "forecast least-squares.nc --until 12 --forcing longer.nc --members 4",
    "mh": "sample models.py:Relaxing --obs linear.csv --method mh --chains 4 --warmup 6 --draws 8 --paths 4",
}
ALL_JOBS = JOBS | MORE_JOBS
#: Its kernels are for the CPU.
BLOOM_FIT = ALL_JOBS.pop("svi-hab")
IN_TENSORS = ["simulate-npz", "particle-hab", "ukf", "forecast-npzd", "residual", "gaussian"]


@pytest.fixture(autouse=True)
def inputs(monkeypatch):
    lay_out_inputs()
    for earlier in ("pmmh-npzd.nc", "particle-hab.nc", "least-squares.nc"):
        shutil.copy(RELEASES[0] / earlier, ".")
    xr.load_dataset("station.nc").assign_coords(time=[0.0, 12.0]).to_netcdf("longer.nc")
    monkeypatch.setattr("torchbgc.methods.ascent.WINDOW", 3)
    monkeypatch.setattr("torchbgc.methods.blooms.fitting._STORED_PATHS", 4)


def assert_same_numbers(run, reference, groups):
    for group in groups:
        for name, wanted in reference[group].items():
            np.testing.assert_allclose(run[group][name], wanted, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "name, backend", [*((name, "fused") for name in ALL_JOBS), *((name, "torch") for name in IN_TENSORS)]
)
def test_each_job(name, backend):
    line = f"{ALL_JOBS[name].replace('--steps 50', '--steps 3')} --backend {backend} --dtype float64"
    with simulated_gpu(multiprocessors=1) as counts:
        printed_by(f"{line} -o gpu.nc --device cuda")
    run = torchbgc.open_run("gpu.nc")
    assert run.facts["device"] == "cuda" and counts.operations
    if not line.startswith("sample"):  # which takes other batches on a GPU
        printed_by(f"{line} -o cpu.nc --device cpu")
        reference = torchbgc.open_run("cpu.nc")
        groups = [group for group in ("states", "filter", "posterior", "predictions") if group in reference]
        assert groups
        assert_same_numbers(run, reference, groups)


@pytest.mark.parametrize("method", ["particle", "guided"])
def test_counts_vectors_windows_stiff_rates_and_sites(method):
    def forecast(device):
        compute = torchbgc.Compute(device=device, dtype="float64")
        run = torchbgc.filter(
            Combined, AT_TWO_SITES, sites="site", method=method, particles=40, paths=4, compute=compute
        )
        return torchbgc.forecast(run, 2004, members=4, compute=compute)

    with simulated_gpu(multiprocessors=1):
        run = forecast("cuda")
    assert run.facts["device"] == "cuda"
    assert_same_numbers(run, forecast("cpu"), ["states", "predictions"])


def test_a_bloom_fit_says_that_it_stays_on_the_cpu():
    line = BLOOM_FIT.replace("--steps 50", "--steps 3")
    with simulated_gpu(multiprocessors=1):
        printed = printed_by(f"{line} -o gpu.nc --device cuda")
    printed_by(f"{line} -o cpu.nc --device cpu")
    assert printed["device"] == "cpu" and any("the GPU is not used" in note for note in printed["notes"])
    assert_same_numbers(torchbgc.open_run("gpu.nc"), torchbgc.open_run("cpu.nc"), ["posterior", "states"])


@pytest.mark.parametrize("model, method", [(Linear, "particle"), (Linear, "gaussian"), (Relaxing, "auto")])
def test_a_likelihood_gives_a_tensor_on_the_device_of_its_values(model, method):
    def function(device):
        return torchbgc.likelihood(
            model, OBS, method=method, compute=torchbgc.Compute(device=device, dtype="float64")
        )

    levels = double([[0.5], [1.5]])
    with simulated_gpu(multiprocessors=1) as counts:
        found = function("cuda")(levels.to("cuda"))
        assert found.device.type == "cuda" and counts.launches
        found = found.cpu()
    np.testing.assert_allclose(found, function("cpu")(levels), rtol=1e-6)


@pytest.mark.parametrize(
    "line, group",
    [
        ("fit models.py:Relaxing --obs linear.csv --method mle --restarts 1 --end 3", "estimate"),
        (f"fit {_LINEAR} --method mle --restarts 1 --end 3", None),  # a GPU takes other counts of particles
        ("sensitivity models.py:Linear --end 2 --samples 128 --dtype float64", "total_order"),
        ("rank-designs models.py:Linear --end 2 --design x=1 --twins 2 --checked 0", None),
        (f"fit {_LINEAR} --steps 3 --end 3", None),
    ],
)
def test_the_research_commands(line, group):
    with simulated_gpu(multiprocessors=1):
        assert printed_by(f"{line} -o gpu.nc --device cuda")["device"] == "cuda"
    if group:
        printed_by(f"{line} -o cpu.nc --device cpu")
        assert_same_numbers(torchbgc.open_run("gpu.nc"), torchbgc.open_run("cpu.nc"), [group])


def test_a_twin(monkeypatch):
    monkeypatch.setattr("torchbgc.kernels.devices._TO_START_A_GPU", 0)
    with simulated_gpu(multiprocessors=1):
        assert run_twin().facts["device"] == "cuda"


@pytest.fixture
def a_short_doctor(monkeypatch):
    sizes = {"_SETS": 40, "_MANY_PARTICLES": 1100, "_TRAJECTORIES": 2, "_DAYS": 12, "_DAYS_BETWEEN_SAMPLES": 4}
    for name, size in sizes.items():
        monkeypatch.setattr(kernel_check, name, size)
    monkeypatch.setattr("torchbgc.api.doctor._DAYS", 2)
    monkeypatch.setattr("torchbgc.api.doctor._ON_A_GPU", 2000)
    monkeypatch.setattr("torchbgc.api.doctor._ON_A_CPU", 64)
    monkeypatch.setattr("torchbgc.api.doctor._PASSES", 1)


def test_the_doctor_checks_every_kernel(a_short_doctor):
    with simulated_gpu():
        found = printed_by("doctor --gpu")
    assert {name: row["reason"] for name, row in found["kernels"].items() if not row["works"]} == {}
    assert found["failed"] == 0
    assert len(found["kernels"]) == 15 and all(row["works"] for row in found["backends"].values())


@pytest.mark.parametrize(
    "fault, reason",
    [
        (lambda found, count: found.mul_(1.01), "disagrees"),
        (lambda found, count: found[31::32].mul_(1.01), "disagrees"),
        (lambda found, count: found[0].fill_(np.nan), "disagrees"),
        (lambda found, count: found.add_(1e-9 * count), "Two runs differ"),
        (lambda found, count: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_the_doctor_finds_a_faulty_kernel(a_short_doctor, monkeypatch, fault, reason):
    monkeypatch.setattr(kernel_check, "_TRIALS", {"npz filters": kernel_check._TRIALS["npz filters"]})
    with simulated_gpu() as counts, monkeypatch.context() as patch:
        launch = triton.TritonKernel.__call__

        def faulty(kernel, tasks, threads, arguments):
            launch(kernel, tasks, threads, arguments)
            if "increments" in arguments:
                fault(arguments["increments"], len(counts.launches))

        patch.setattr(triton.TritonKernel, "__call__", faulty)
        row = kernel_check.check_kernels(Progress())["npz filters"]
    assert not row["works"] and reason in row["reason"]


def test_the_doctor_ends_with_the_count_of_failures(a_short_doctor, monkeypatch, capsys):
    monkeypatch.setattr(kernel_check, "_TRIALS", {"broken": lambda _: 1 / 0})
    monkeypatch.setattr("torchbgc.api.doctor._examined", lambda *_: {"works": True})
    with simulated_gpu():
        status = app(["doctor", "--gpu"], standalone_mode=False)
    assert status == 1 and capsys.readouterr().out.endswith("failed: 1\n")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_the_doctor_needs_a_gpu_to_check_one():
    with pytest.raises(torchbgc.InputError, match="no GPU"):
        torchbgc.doctor(gpu=True)


def test_the_default_sampler_finds_the_exact_posterior_in_few_wide_launches():
    with simulated_gpu() as counts:
        run = torchbgc.sample(Linear, OBS, paths=2000, compute=ON_A_GPU, progress=False)
    effective = run.summary().table.loc["level", "ess_bulk"]
    assert run.summary().trusted
    assert_normal_draws(run["posterior"]["level"].values.ravel(), *exact_states([1000], 0, 2), effective)
    assert_normal_draws(run["states"]["x"].values.reshape(-1, 13), *exact_states(range(13), 0, 2), 1000)
    assert len(counts.launches) <= 500 and counts.waits <= 200 and counts.share_of_steps(2000) >= 0.9


@pytest.mark.parametrize("name", ["pmmh-npzd", "smc2-interrupted"])
def test_a_checkpoint_from_a_cpu_goes_on(name):
    for path in RELEASES[0].glob(f"{name}.nc*"):
        shutil.copy(path, ".")
    line = JOBS[name.removesuffix("-interrupted")].replace("--draws 8", "--draws 10")
    with simulated_gpu(multiprocessors=1) as counts:
        assert "interrupted" not in printed_by(f"{line} -o {name}.nc --resume --device cuda")
    assert counts.launches


def test_a_resumed_run_repeats_an_unbroken_one():
    effort = {"chains": 4, "warmup": 6, "paths": 4, "compute": ON_A_GPU, "progress": False}
    with simulated_gpu(multiprocessors=1):
        unbroken = torchbgc.sample(Linear, OBS, draws=80, **effort)
        torchbgc.sample(Linear, OBS, draws=8, output="run.nc", **effort)
        resumed = torchbgc.sample(Linear, OBS, draws=80, output="run.nc", resume=True, **effort)
    assert resumed["posterior"].equals(unbroken["posterior"]) and resumed["states"].equals(unbroken["states"])


class Decay(torchbgc.Model):
    """Its priors are outside the families that can be written as text."""

    parameters = {
        "rate": torchbgc.Parameter(Weibull(0.3, 2.0)),
        "level": torchbgc.Parameter(
            MixtureSameFamily(Categorical(torch.ones(2)), Normal(torch.tensor([0.0, 2.0]), torch.ones(2)))
        ),
    }
    states = {"x": torchbgc.State(positive=False)}
    observed = {"x": torchbgc.NormalError(0.5)}

    def initial(self, v, noise):
        return {"x": 1.0}

    def rates(self, v):
        return {"x": v.rate * (v.level - v.x)}


def test_any_prior_is_sampled():
    effort = {"method": "mh", "warmup": 40, "draws": 100, "paths": 4, "progress": False}
    with simulated_gpu(multiprocessors=1):
        ours = torchbgc.sample(Decay, OBS, compute=ON_A_GPU, **effort).summary().table
    reference = torchbgc.sample(Decay, OBS, **effort).summary().table
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, reference)))
    assert (abs(ours["mean"] - reference["mean"]) < 4 * error).all()


def value_and_gradient(function, point, device):
    point = point.to(device).detach().requires_grad_()
    value = function(point)
    (gradient,) = torch.autograd.grad(value.sum(), point)
    assert value.device.type == gradient.device.type == device
    return value.detach().cpu(), gradient.cpu()


@pytest.mark.parametrize("given_on", ["cpu", "cuda"])
def test_the_log_posterior_answers_on_the_device_of_its_argument(given_on):
    point = double([-1.0, 0.5])
    reference = torchbgc.log_posterior(Decay, OBS)
    with simulated_gpu() as counts:
        posterior = torchbgc.log_posterior(Decay, OBS, compute=ON_A_GPU)
        found = value_and_gradient(posterior, point, given_on)
        rate = posterior.values(point.to(given_on))["rate"].cpu()
        hessian = torch.func.hessian(posterior)(point)
    assert counts.launches and rate == reference.values(point)["rate"]
    torch.testing.assert_close(found, value_and_gradient(reference, point, "cpu"))
    torch.testing.assert_close(hessian, torch.func.hessian(reference)(point))


@pytest.mark.parametrize("given_on, backend", [("cpu", "fused"), ("cuda", "fused"), ("cpu", "torch")])
def test_the_profile_cost_answers_on_the_device_of_its_argument(given_on, backend):
    model = torchbgc.load_model("column", trajectories=1, size_classes=1, layers=2, steps_per_day=1)
    bottles = torchbgc.simulate(model, end=2)
    reference = torchbgc.profile_cost(model, bottles, compute=torchbgc.Compute(rtol=1.0))
    values = reference.space.typical()[None]
    with simulated_gpu() as counts:
        cost = torchbgc.profile_cost(model, bottles, compute=torchbgc.Compute(backend, "cuda", rtol=1.0))
        found = value_and_gradient(cost, values, given_on)
    assert counts.operations
    torch.testing.assert_close(found, value_and_gradient(reference, values, "cpu"))


class WithOwnTensors(Linear):
    weights = torch.tensor([0.25, 0.75])
    offset = torch.tensor([0.0])

    def rates(self, v):
        plain = super().rates(v)["x"]
        return {"x": (torch.stack([plain, plain], -1) * self.weights).sum(-1) + self.offset}


def test_a_models_own_tensors_are_brought_to_the_device():
    effort = {"particles": 50, "paths": 4, "progress": False}
    with simulated_gpu():
        run = torchbgc.filter(
            WithOwnTensors, OBS[:3], compute=torchbgc.Compute("torch", "cuda", dtype="float64"), **effort
        )
    assert (run.facts["backend"], run.facts["device"]) == ("torch", "cuda")
    plain = torchbgc.filter(Linear, OBS[:3], compute=torchbgc.Compute(dtype="float64"), **effort)
    assert_same_numbers(run, plain, ["states", "filter"])


@pytest.mark.parametrize(
    "moved, backend", [(lambda w, x: w.to(x), "fused"), (lambda w, x: w.to(x.dtype), "torch")]
)
def test_a_model_may_move_its_own_tensors(moved, backend):
    class Moving(Linear):
        def rates(self, v):
            return {"x": super().rates(v)["x"] * moved(torch.tensor(1.0), v.x)}

    effort = {"particles": 50, "paths": 0, "progress": False}
    with simulated_gpu():
        run = torchbgc.filter(Moving, OBS[:3], compute=ON_A_GPU, **effort)
    wanted = torchbgc.filter(Linear, OBS[:3], **effort).facts["log_likelihood"]
    assert run.facts["backend"] == backend and run.facts["log_likelihood"] == pytest.approx(wanted, abs=1e-4)

"""Where work goes, and how a GPU's filter is launched. The GPU is a simulated one."""

import math
import threading
from types import SimpleNamespace

import pytest
import torch

import torchbgc
from tests.internals import box, filtered, from_prior, keys, typical
from tests.simulated_gpu import PlacementError, simulated_gpu
from tests.support import OBS, Linear
from torchbgc import waiting
from torchbgc.kernels import triton
from torchbgc.kernels.target import Target
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood

PLACES = torch.tensor([0, 0, 1])


def gradient_of_a_selection(x):
    x.requires_grad_().index_select(0, PLACES.cuda()).sum().backward()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.zeros(3),
        lambda x: (2 * x).exp()[:2] * torch.ones(2),
        lambda x: torch.zeros(3, device=x.device) + torch.zeros(3),
        lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
        lambda x: torch.zeros(3)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.numpy(),
        lambda x: x.cumsum(0),
        lambda x: x.index_add(0, PLACES.cuda(), x),
        gradient_of_a_selection,
    ],
)
def test_the_guard_refuses_what_cuda_would_not_do_or_not_repeat(mistake):
    with simulated_gpu(), pytest.raises(PlacementError):
        mistake(torch.zeros(3, device="cuda"))


@pytest.mark.parametrize(
    "action, waits",
    [
        (lambda x: x * torch.tensor(2.0), 0),
        (lambda x: x + PLACES.to(x.device, non_blocking=True), 0),
        (lambda x: x.long().cumsum(0), 0),
        (lambda x: x.cpu().numpy(), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x[PLACES], 1),
        (lambda x: x.new_tensor([1.0]).tolist(), 2),
    ],
)
def test_the_guard_counts_waits(action, waits):
    with simulated_gpu() as counts:
        action(torch.zeros(3, device="cuda"))
    assert counts.waits == waits


def on_a_gpu(model, *arguments, **compute):
    return box(model, *arguments, device="cuda", dtype="float64", **compute)


ROWS = len(OBS)


@pytest.mark.parametrize("filter_, for_the_guide", [(ParticleLikelihood, 0), (GuidedLikelihood, 1)])
@pytest.mark.parametrize(
    "sets, particles, launches",
    [(3, 1, 1), (3, 33, 1), (2, 1024, 1), (3, 1025, 3 * ROWS + 1), (1, 2**20 + 5, 3 * ROWS + 1)],
)
def test_a_pass_takes_few_launches_and_equals_the_cpus(filter_, for_the_guide, sets, particles, launches):
    one = box(Linear, OBS, dtype="float64")
    batch = from_prior(one, sets), keys(sets)
    wanted = filter_(one, FilterOptions(particles)).filter.run(*batch)
    with simulated_gpu(multiprocessors=1) as counts:
        ours = filter_(on_a_gpu(Linear, OBS), FilterOptions(particles)).filter
        counts.launches.clear()
        counts.waits = 0
        found = ours.run(*batch)
    assert (len(counts.launches), counts.waits) == (launches + for_the_guide, 1 + for_the_guide)
    # Among a million, the rounding of the weights gives a few particles a neighbour for an ancestor.
    tolerance = 1e-4 if particles > 10**6 else 1e-9
    torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("particles", [100, 2000])
def test_a_result_does_not_depend_on_its_batch(particles):
    with simulated_gpu(multiprocessors=1):
        one = on_a_gpu(Linear, OBS)
        parameters = from_prior(one, 40)
        whole = filtered(one, particles, parameters, keys(40))
        some = filtered(one, particles, parameters[:3], keys(40)[:3])
    assert torch.equal(whole.increments[:3], some.increments)


class Perishing(Linear):
    """A member fails once it passes a bound. With a low enough level, all do."""

    def rates(self, v):
        return {"x": super().rates(v)["x"] + 0 * torch.sqrt(v.x + 0.5)}


@pytest.mark.parametrize("particles", [70, 3000])
def test_failures_and_vanished_weights_are_the_cpus(particles):
    one = box(Perishing, OBS, dtype="float64")
    batch = one.space.complete(torch.tensor([[1.0], [-0.5], [-40.0]], dtype=torch.float64)), keys(3)
    wanted = filtered(one, particles, *batch)
    with simulated_gpu():
        found = filtered(on_a_gpu(Perishing, OBS), particles, *batch)
    assert wanted.failed.all() and (wanted.log_likelihood == -math.inf).tolist() == [False, False, True]
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("particles", [40, 3000])
def test_paths_are_the_cpus_and_take_one_more_launch(particles):
    one = box(Linear, OBS, end=14, dtype="float64")
    batch = from_prior(one, 5), keys(5)
    with simulated_gpu() as counts:
        likelihood = ParticleLikelihood(on_a_gpu(Linear, OBS, 14), FilterOptions(particles))
        counts.launches.clear()
        likelihood(*batch)
        for_a_pass = len(counts.launches)
        found = likelihood.paths(*batch)
    assert len(counts.launches) == 2 * for_a_pass + 1
    torch.testing.assert_close(found, ParticleLikelihood(one, FilterOptions(particles)).paths(*batch))


@pytest.mark.parametrize("scheme", ["stratified", "multinomial", "residual"])
def test_other_schemes_take_a_launch_for_each_row_and_one_wait(scheme):
    one = box(Linear, OBS, dtype="float64")
    with simulated_gpu() as counts:
        system = on_a_gpu(Linear, OBS)
        counts.launches.clear()
        counts.waits = 0
        found = filtered(system, 50, typical(one, 3), keys(3), scheme)
    assert (len(counts.launches), counts.waits) == (ROWS, 1)
    torch.testing.assert_close(found, filtered(one, 50, typical(one, 3), keys(3), scheme))


def test_a_columns_tangents_go_in_one_launch():
    model = torchbgc.load_model("column", trajectories=40, size_classes=1, layers=2, steps_per_day=1)
    bottles = torchbgc.simulate(model, end=2)
    with simulated_gpu() as counts:
        cost = torchbgc.profile_cost(model, bottles, compute=torchbgc.Compute(device="cuda", rtol=1.0))
        values = cost.space.typical()
        cost(values)
        counts.launches.clear()
        jacobian = torch.func.jacfwd(cost.residuals)(values)
    threads = len(values) * len(cost._likelihood.system.trajectories)
    assert jacobian.isfinite().all() and len(counts.launches) == 1
    assert counts.launches[0].warps * triton.LANES >= threads > triton.LANES


def filtered_with(particles, days=12, model=Linear, **compute):
    run = torchbgc.filter(
        model, OBS, end=days, particles=particles, paths=0, compute=torchbgc.Compute(**compute), progress=False
    )
    return run.facts["backend"], run.facts["device"]


def test_auto_takes_a_gpu_only_for_work_that_pays(monkeypatch):
    monkeypatch.setattr("torchbgc.kernels.devices._TO_START_A_GPU", 1e-4)
    with simulated_gpu() as counts:
        assert (
            filtered_with(20_000, threads=64) == filtered_with(1000, days=5000, threads=1) == ("fused", "cpu")
        )
        assert not counts.operations
        assert filtered_with(20_000, threads=1) == ("fused", "cuda")


class WithoutKernels(Linear):
    def rates(self, v):
        return {"x": super().rates(v)["x"] + 0 * torch.erfinv(0 * v.x)}


def test_auto_chooses_again_for_a_model_that_falls_back(monkeypatch):
    monkeypatch.setattr("torchbgc.kernels.devices._TO_START_A_GPU", 1e-3)
    with simulated_gpu():
        assert filtered_with(20_000, threads=1) == ("fused", "cpu")
        with pytest.warns(torchbgc.TorchbgcWarning, match="torch back end on cuda"):
            assert filtered_with(20_000, model=WithoutKernels, threads=1) == ("torch", "cuda")
        with pytest.warns(torchbgc.TorchbgcWarning, match="torch back end on cpu"):
            assert filtered_with(20_000, model=WithoutKernels, threads=1, device="cpu") == ("torch", "cpu")


def test_with_no_triton_auto_takes_the_fused_cpu_kernels(monkeypatch):
    def no_compiler(_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("torchbgc.kernels.devices._TO_START_A_GPU", 0)
    with simulated_gpu(), monkeypatch.context() as patch:
        patch.setattr(triton, "TritonKernel", no_compiler)
        with pytest.warns(torchbgc.TorchbgcWarning, match="GPU is not used.*C compiler") as warned:
            assert filtered_with(20_000) == ("fused", "cpu")
        assert len(warned) == 1
        with pytest.warns(torchbgc.TorchbgcWarning, match="slower torch back end on cuda"):
            assert filtered_with(10, device="cuda") == ("torch", "cuda")


def test_only_a_long_wait_is_explained(monkeypatch):
    said, heard = [], threading.Event()
    with waiting.waits_told_by(lambda text: (said.append(text), heard.set())):
        monkeypatch.setattr(waiting, "_PATIENCE", 600)
        with waiting.explaining_a_wait("short"):
            pass
        monkeypatch.setattr(waiting, "_PATIENCE", 0)
        with waiting.explaining_a_wait("long"):
            assert heard.wait(60)
    assert len(said) == 2 and said[0] == "long" and said[1].startswith("That took")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_an_absent_device_is_an_error():
    with pytest.raises(torchbgc.InputError, match="'cuda' cannot be used here"):
        torchbgc.filter(Linear, OBS, compute=torchbgc.Compute(device="cuda"))


def test_a_large_job_is_split_or_refused(monkeypatch):
    one = box(Linear, OBS)
    whole = filtered(one, 50, typical(one, 5), keys(5))
    monkeypatch.setattr(ParticleFilter, "sets_at_once", lambda *_: 2)
    assert torch.equal(filtered(one, 50, typical(one, 5), keys(5)).increments, whole.increments)
    monkeypatch.setattr(Target, "free_memory", lambda _: 10**9)
    with pytest.raises(torchbgc.InputError, match=r"needs about 8.8 GB, and cpu has 1.0 GB"):
        ParticleFilter(one.propagator, 10**8)


def test_doctor_reports_every_back_end():
    backends = torchbgc.doctor()["backends"]
    assert backends["fused on cpu"]["works"] and backends["fused on cpu"]["ns_per_particle_day"] > 0
    assert (
        backends["fused on cuda"]["works"]
        if torch.cuda.is_available()
        else "cannot be used" in backends["fused on cuda"]["reason"]
    )


def test_results_must_fit_the_host_too(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2e7))
    with simulated_gpu(), pytest.raises(torchbgc.InputError, match="cpu has 0.0 GB"):
        torchbgc.simulate(Linear, members=20_000, end=400, compute=torchbgc.Compute(device="cuda"))

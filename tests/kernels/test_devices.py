"""The meta device holds no values, so a wait for the device, or a tensor from elsewhere, is an error on it."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbgc
from tests.internals import box, filtered, keys, typical
from tests.support import OBS, Linear
from torchbgc.kernels import triton
from torchbgc.kernels.target import Target
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.resampling import SCHEMES
from torchbgc.methods.proposals import held_entries, independent_steps
from torchbgc.systems.box.fused import FusedPropagator

META = torch.device("meta")


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves([args, kwargs, result]) if isinstance(t, torch.Tensor) and t.dim()]
        assert all(t.device == META for t in tensors), f"{func} met a tensor on another device"
        return result


@pytest.mark.parametrize("mistake", [lambda x: bool(x.sum() > 0), lambda x: x.cpu(), lambda x: torch.zeros(3)])
def test_the_guard_catches_waits_and_stray_tensors(mistake):
    x = torch.zeros(3, device=META)
    with OnlyMeta(), pytest.raises((RuntimeError, AssertionError)):
        mistake(x)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("step, particles", [(1, 10), (0.1, 5000)])
def test_a_pass_stays_on_the_device_with_one_launch_a_row(monkeypatch, scheme, step, particles):
    one, launches = box(Linear().with_step(step), OBS), []

    def launch(kernel, tasks, threads, arguments):
        launches.append({value.device for value in arguments.values() if isinstance(value, torch.Tensor)})

    monkeypatch.setattr(triton.TritonKernel, "__call__", launch)
    propagator = FusedPropagator(
        one.equations, one.timeline, one.propagator.solver, replace(one.target, device=META, uses_triton=True)
    )
    arguments, _ = (typical(one, 3).to(META), keys(3).to(META)), propagator.tables
    propagator.advance_kernel(False)  # compiling is host work, done once before any pass
    with OnlyMeta():
        found = ParticleFilter(propagator, particles, scheme).run(*arguments).log_likelihood
        held_entries(found, found, independent_steps(found, found[None], found[None])[-1])
    assert launches == [{META}] * len(OBS)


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

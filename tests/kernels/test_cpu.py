import platform
from dataclasses import replace

import llvmlite.binding as llvm
import pytest
import torch

import torchbgc
from tests.internals import box, filtered, from_prior, keys, typical
from tests.support import OBS, Linear
from torchbgc.kernels import cpu
from torchbgc.kernels.llvm import LLVMEmitter
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.native.on_cpu import filter_kernel, write_pass
from torchbgc.systems.box.backends import make_propagator

DATA = {"time": [3.5, 10, 20], "N": [170.0, 180, 160]}


class Tidal(torchbgc.Model):
    """It takes several steps a day, meets a threshold, and loses the members that fall too low."""

    parameters = {"rate": torchbgc.Parameter(torch.distributions.LogNormal(-2.0, 1.5))}
    states = {"Chla": torchbgc.State()}
    observed = {"Chla": torchbgc.LogNormalError(0.5)}

    def initial(self, v, noise):
        return {"Chla": 0.5}

    def rates(self, v):
        return {"Chla": v.rate * (torch.relu(torch.sin(6 * v.now)) + 0.2 - v.Chla)}

    def after_step(self, v, noise):
        return {"Chla": v.Chla + 0.1 * noise.normal()}


def on(one, name, features):
    target = replace(one.target, processor=cpu.Processor(cpu.host().triple, name, features))
    return make_propagator(one.equations, one.timeline, target)


@pytest.mark.filterwarnings("ignore:No --forcing")
@pytest.mark.skipif("+avx2" not in cpu.host().features, reason="needs a host that can run the narrower targets")
@pytest.mark.parametrize("name, features, lanes", [("x86-64", "", 8), ("haswell", "+avx2,+fma", 8)])
def test_narrower_targets_give_the_same_likelihood(name, features, lanes):
    one = box("npzd", DATA)
    narrow, arguments = on(one, name, features), (from_prior(one, 5), keys(5))
    assert filter_kernel(narrow, 37).lanes == lanes
    found, wanted = (
        ParticleFilter(p, 37, threshold=0).run(*arguments).log_likelihood for p in (narrow, one.propagator)
    )
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="elsewhere the whole suite runs natively")
@pytest.mark.parametrize(
    "processor, instruction",
    [
        (cpu.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), "fmla\tv"),
        (cpu.Processor("x86_64-unknown-linux-gnu", "znver4", "+avx2,+avx512f,+avx512dq"), "vscalefps\t%zmm"),
    ],
)
@pytest.mark.filterwarnings("ignore:No --forcing")
def test_the_filter_compiles_to_the_vector_code_of_other_processors(processor, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    program = processor.program("f32", "f32", in_tiles=True)
    write_pass(program, box("npzd", DATA).propagator, in_tiles=True)
    machine = processor.machine()
    assert instruction in machine.emit_assembly(
        cpu.optimised(LLVMEmitter(program, processor.triple).source(), machine)
    )


@pytest.mark.parametrize("sets, particles", [(1, 20_000), (3, 5000), (40, 300)])
def test_threads_do_not_change_the_result(sets, particles):
    passes = [
        filtered(one := box(Linear, OBS, threads=n), particles, typical(one, sets), keys(sets))
        for n in (1, 2, 5)
    ]
    assert all(torch.equal(passes[0].increments, other.increments) for other in passes[1:])


def test_a_model_is_compiled_once_whatever_its_values_and_sizes():
    torchbgc.filter(Linear, OBS, particles=10, paths=0)
    before = cpu.compile_source.cache_info().misses
    torchbgc.filter(Linear, OBS[:5], particles=999, params={"level": 3}, paths=0)
    assert cpu.compile_source.cache_info().misses == before


@pytest.mark.filterwarnings("ignore:No --forcing")
@pytest.mark.parametrize("model", ["npzd", "npz", Tidal])
def test_tiles_give_the_bits_of_single_blocks(model, monkeypatch):
    """Draws from the prior take several attempts at a step, and 300 particles leave a short tile."""
    one = box(model, {"time": [0, 3.5, 10, 20], "Chla": [0.5, 0.3, 0.8, 0.4]})
    in_tiles = filtered(one, 300, from_prior(one, 30), keys(30))
    # With the lanes of a tile, so that the weights are summed in the same order.
    in_blocks = one.target.compile(lambda k: write_pass(k, one.propagator, in_tiles=False), in_tiles=True)
    monkeypatch.setattr("torchbgc.likelihoods.native.on_cpu.filter_kernel", lambda *_: in_blocks)
    assert torch.equal(in_tiles.increments, filtered(one, 300, from_prior(one, 30), keys(30)).increments)

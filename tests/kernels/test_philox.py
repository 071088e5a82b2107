import numpy as np
import pytest
import torch
from scipy import stats

from torchbgc.kernels.philox import CounterNoise, Stream, philox
from torchbgc.kernels.target import choose_target

INPUTS = ["0 0 0 0 0 0", " ".join(["ffffffff"] * 6), "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0"]
# The known-answer vectors of Random123 (Salmon et al. 2011)
ANSWERS = {
    7: [
        "5f6fb709 0d893f64 4f121f81 4f730a48",
        "5207ddc2 45165e59 4d8ee751 8c52f662",
        "4dfccaba 190a87f0 c47362ba b6b5242a",
    ],
    10: [
        "6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "408f276d 41c83b0e a20bc7c6 6d5451fd",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ],
}


def words(lines):
    return torch.tensor([[int(word, 16) for word in line.split()] for line in lines]).T.contiguous()


@pytest.mark.parametrize("rounds", ANSWERS)
def test_known_answers_on_tensors_and_in_a_kernel(rounds):
    given, out = words(INPUTS), torch.zeros(4, 3, dtype=torch.int64)
    assert torch.equal(torch.stack(philox(given[:4], given[4:], rounds)), words(ANSWERS[rounds]))

    def write(k):
        with k.tasks():
            x = [k.buffer("given", "i64").read(3 * n, 3).cast("u32") for n in range(6)]
            for n, word in enumerate(philox(x[:4], x[4:], rounds)):
                k.buffer("out", "i64").write(3 * n, 3, word.cast("i64"))

    choose_target("fused", "cpu").compile(write)(1, 1, {"given": given, "out": out})
    assert torch.equal(out, words(ANSWERS[rounds]))


def noise(step=1):
    return CounterNoise([3, 4], torch.arange(100_000), step, Stream.BEFORE_STEP, torch.float64)


def test_normals_are_normal_and_independent():
    draws = np.array([source.normal().numpy() for source in (noise(1), noise(2)) for _ in range(9)])
    assert min(stats.kstest(row, "norm").pvalue for row in draws) > 1e-3 / len(draws)
    for values in (draws, draws**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(draws))).max() < 4.5 / np.sqrt(draws.shape[1])


@pytest.mark.parametrize("shape", [0.4, 1.0, 4.0])
def test_gamma_draws(shape):
    assert stats.kstest(noise().gamma(shape).numpy(), stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-5), ("float64", 1e-12)])
def test_a_kernels_normals_are_those_of_the_plain_formula(dtype, tolerance):
    count = 2**17
    target = choose_target("fused", "cpu", dtype)
    out = torch.zeros(9, count, dtype=target.dtype)

    def write(k):
        with k.tasks(), k.range(0, count, k.lanes) as start:
            key = [k.constant(word, "u32") for word in (3, 4)]
            source = CounterNoise(key, (start + k.lane).cast("u32"), 1, Stream.BEFORE_STEP, k.real)
            for n in range(9):
                k.buffer("out").write(n * count + start, k.lanes, source.normal())

    target.compile(write)(1, 1, {"out": out})
    source = CounterNoise([3, 4], torch.arange(count), 1, Stream.BEFORE_STEP, torch.float64)
    torch.testing.assert_close(
        out.double(), torch.stack([source.normal() for _ in out]), rtol=0, atol=tolerance
    )


def test_a_key_gives_the_noise_that_it_gave_in_the_release():
    """Checkpoints hold keys in place of paths. These are release 50d54a8's draws."""
    source = CounterNoise([3, 4], torch.tensor(5), 6, Stream.BEFORE_STEP, torch.float64)
    found = [*(float(source.normal()) for _ in range(7)), float(source.uniform())]
    normals = [
        -0.8972044278,
        -1.5587743001,
        1.9439912443,
        -0.2970363133,
        0.1875518347,
        0.8163308284,
        1.461307017,
    ]
    assert found == pytest.approx([*normals, 0.0850897431], abs=1e-9)

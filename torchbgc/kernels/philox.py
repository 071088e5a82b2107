"""Counter-based random numbers, the same on every back end.

The generator is Philox4x32-7 (Salmon, Moraes, Dror and Shaw 2011). Its key names one filter or member.
Its counter is (particle, step, call, stream).
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.elementary import as_a_float, box_muller
from torchbgc.kernels.graph import Node
from torchbgc.modelling.noise import Noise

#: 32 bits: a u32 node in a kernel, an int64 tensor outside, or a number that all members share.
Word = Node | Tensor | int
#: The type of the draws: "f32" or "f64" in a kernel, and one of torch's outside.
Precision = str | torch.dtype

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF


class Stream(IntEnum):
    """What the numbers are for. No two uses share a counter."""

    INITIAL = 0
    BEFORE_STEP = 1
    AFTER_STEP = 2
    RESAMPLE = 3
    CHOOSE_PATH = 4
    GUIDED = 5
    SITE = 6


def _high_low(word: Word, multiplier: int, swapping: bool) -> tuple[Word, Word]:
    if isinstance(word, Node):
        op = "swapped_mulhi" if swapping and word.wide else "mulhi"
        return word.graph.make(op, word, word.graph.constant(multiplier, "u32")), word * multiplier
    product = word * multiplier  # an int64 wraps, and keeps all 64 bits
    return (product >> 32) & _WORD, product & _WORD


def philox(counter: Sequence[Word], key: Sequence[Word], rounds: int = 7) -> list[Word]:
    """Four random 32-bit words for a counter of four and a key of two."""
    a, b, c, d = counter
    swapping = _may_swap_lanes(a, [b, c, d, *key])
    for n in range(rounds):
        k0, k1 = (word + (n * step & _WORD) for word, step in zip(key, _KEY_INCREMENTS, strict=True))
        if not isinstance(k0, Node):
            k0, k1 = k0 & _WORD, k1 & _WORD
        high_a, low_a = _high_low(a, _MULTIPLIERS[0], swapping)
        high_c, low_c = _high_low(c, _MULTIPLIERS[1], swapping)
        a, b, c, d = high_c ^ (b ^ k0), low_c, high_a ^ (d ^ k1), low_a
    if not swapping:
        return [a, b, c, d]
    return [_swapped(a), b, _swapped(c), d] if rounds % 2 else [a, _swapped(b), c, _swapped(d)]


def _may_swap_lanes(first: Word, others: Sequence[Word]) -> bool:
    """With AVX2, a product's top word is cheapest if the middle two of every four lanes may change places.

    Each round then swaps them in the words that it multiplies, and they meet the low words of the round before,
    which are in that order too. Whatever else they meet must be the same in all lanes.
    """
    is_shared = not any(isinstance(word, Node) and word.wide for word in others)
    return isinstance(first, Node) and "swapped" in first.graph.natives and is_shared


def _swapped(word: Word) -> Word:
    return word.graph.make("swapped", word) if isinstance(word, Node) and word.wide else word


def unit_interval(word: Word, dtype: Precision) -> Tensor:
    """The top 23 bits as a number strictly between 0 and 1, exact in either precision."""
    if isinstance(word, Node):
        assert isinstance(dtype, str)
        return as_a_float(word >> 9, dtype, unit=2.0**-23, less=-(2.0**-24))
    assert isinstance(word, Tensor)
    return (word >> 9).to(dtype) * 2.0**-23 + 2.0**-24


def _normal_pair(radial: Word, angular: Word, dtype: Precision) -> Sequence[Tensor]:
    """Box and Muller's transform, from 23 bits for the radius and the low 16 of `angular` for the direction."""
    u = unit_interval(radial, dtype)
    if isinstance(u, Node) and isinstance(angular, Node):
        return box_muller(u, angular)
    assert isinstance(angular, Tensor)
    angle = ((angular & 0xFFFE) - (2**15 - 1)).to(dtype) * (math.pi / 2**16)
    radius = torch.sqrt(-2 * torch.log(u))
    radius = torch.where((angular & 1) == 0, radius, -radius)
    return [radius * torch.cos(angle), radius * torch.sin(angle)]


def normal_and_uniforms(
    key: Sequence[Word], particle: Node, step: Node, stream: Stream
) -> tuple[Node, Node, Node]:
    """In a kernel: one normal draw and two uniform ones, in float32, from one call of the generator."""
    a, b, c, d = philox([particle, step, 0, int(stream)], key)
    normal, *uniforms = (_normal_pair(a, b, "f32")[0], unit_interval(c, "f32"), unit_interval(d, "f32"))
    return cast(tuple[Node, Node, Node], (normal, *uniforms))


class CounterNoise(Noise):
    """The noise of one step. One call of the generator gives six normals or four uniforms."""

    def __init__(
        self, key: Sequence[Word], particle: Word, step: Word, stream: Stream, dtype: Precision
    ) -> None:
        self._key = key
        self._particle = particle
        self._step = step
        self._stream = stream
        self._dtype = dtype
        self._calls = 0
        self._normals: list[Tensor] = []
        self._uniforms: list[Word] = []

    def _words(self) -> list[Word]:
        self._calls += 1
        return philox([self._particle, self._step, self._calls, int(self._stream)], self._key)

    def normal(self) -> Tensor:
        if not self._normals:
            a, b, c, d = self._words()
            for radial, angular in ((a, d >> 16), (b, d), (c, (a << 8) | (b & 0xFF))):
                self._normals += _normal_pair(radial, angular, self._dtype)
        return self._normals.pop(0)

    def uniform(self) -> Tensor:
        if not self._uniforms:
            self._uniforms = self._words()
        return unit_interval(self._uniforms.pop(0), self._dtype)


def random_source(seed: int, *purpose: int | str) -> np.random.Generator:
    """Host-side random numbers that depend only on the seed and on what they are for."""
    words = [int.from_bytes(part.encode()) if isinstance(part, str) else part for part in purpose]
    return np.random.Generator(np.random.Philox(np.random.SeedSequence([seed, len(words), *words])))


def draw_keys(source: np.random.Generator, count: int) -> torch.Tensor:
    """Keys for `count` filters or members, as [count, 2]."""
    return torch.from_numpy(source.integers(0, 2**32, (count, 2), dtype=np.int64))


def no_keys(like: torch.Tensor) -> torch.Tensor:
    """A key for each row, where nothing will be drawn from them."""
    return torch.zeros(len(like), 2, dtype=torch.int64, device=like.device)

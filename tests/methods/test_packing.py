"""A typed state comes back from a checkpoint's arrays as it went in."""

import io
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbgc import InputError
from torchbgc.methods.packing import pack, require_storable, unpack


class Leaf(NamedTuple):
    tensor: torch.Tensor
    array: np.ndarray | None
    word: str


class Tree(NamedTuple):
    flag: bool
    number: int | None
    leaf: Leaf | None
    leaves: list[Leaf | None]
    rows: tuple[list[float], ...]


shapes = st.sampled_from([(), (0,), (2,), (2, 3)])
tensors = st.builds(torch.full, shapes, st.integers(-3, 3), dtype=st.sampled_from([torch.float32, torch.int64]))
leaves = st.none() | st.builds(
    Leaf, tensors, st.none() | st.builds(np.ones, shapes), st.sampled_from(["", "a", "ü"])
)
rows = st.lists(st.lists(st.floats(), max_size=3), max_size=3).map(tuple)
lists = st.lists(leaves, max_size=12) | st.builds(lambda leaf, count: [leaf] * count, leaves, st.integers(1, 3))


@given(st.builds(Tree, st.booleans(), st.none() | st.integers(-(2**62), 2**62), leaves, lists, rows))
def test_a_state_comes_back_with_its_values_and_types(state):
    file = io.BytesIO()
    np.savez(file, **pack(state, Tree))
    file.seek(0)
    assert repr(unpack(dict(np.load(file, allow_pickle=False)), Tree)) == repr(state)


def test_a_long_history_takes_a_few_entries():
    assert len(pack(Tree(True, None, None, [Leaf(torch.ones(2), None, "a")] * 1000, ()), Tree)) < 10


def test_what_cannot_be_stored_is_named():
    class Loose(NamedTuple):
        tables: list[dict]

    with pytest.raises(InputError, match="state.tables cannot be stored"):
        require_storable(Loose)
    with pytest.raises(InputError, match="state.tensor is annotated as .* but holds a NoneType"):
        pack(Leaf(None, None, ""), Leaf)
    with pytest.raises(InputError, match="has no state.flag"):
        unpack(pack(Leaf(torch.ones(1), None, ""), Leaf), Tree)

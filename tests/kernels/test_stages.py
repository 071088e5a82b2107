"""Cutting a loop into stages, or a kernel into functions, must change no number."""

import numpy as np
import pytest
import torch

from torchbgc.kernels import cuts, triton
from torchbgc.kernels.members import Members, Tile
from torchbgc.kernels.target import choose_target
from torchbgc.kernels.triton_source import source_of

CELLS, MEMBERS = 5, 32 * 11


def random_program(seed, kind):
    """Arithmetic in both precisions on cells that are overwritten on the way, with conditions and variables."""

    def write(k):
        source = np.random.default_rng(seed)
        members = kind(k)
        cells = [members.cell() for _ in range(CELLS)]
        data = k.buffer("data")

        def step(values):
            a, b, c = (values[n] for n in source.integers(len(values), size=3))
            cell = cells[source.integers(CELLS)]
            choice = source.integers(12)
            if choice == 0:
                cell.set(a)
            elif choice == 1:
                with k.when(k.across("any", a > 0.9)):
                    cell.set(torch.where(a > 0.9, b, cell.get()))
            elif choice == 2:
                held = k.variable(a)
                with k.range(0, 2):
                    held.set(held.get() * 0.5 + c)
                return held.get()
            makers = [
                cell.get,
                lambda: k.here(a),
                lambda: (a.cast("f64") * 0.3 + b).cast("f32"),
                lambda: torch.where(a < b, c, a),
                lambda: torch.tanh(a * data[0] + b),
                lambda: (a - b * c) / 2,
            ]
            return makers[source.integers(len(makers))]()

        with k.tasks(), members.in_turn(k.constant(0, "i64"), k.integer("members")) as first:
            with members.each_block():
                for n, cell in enumerate(cells):
                    cell.set(data.read(n * MEMBERS + first + members.offset, k.lanes))
            with members.each_block():
                values = [cell.get() for cell in cells]
                for _ in range(120):
                    values = [*values[-14:], step(values)]
                for n, cell in enumerate(cells):
                    place = n * MEMBERS + first + members.offset
                    k.buffer("out").write(place, k.lanes, cell.get() + values[n])

    return choose_target("fused", "cpu").compile(write, in_tiles=True)


@pytest.mark.parametrize("seed", range(12))
def test_a_program_in_stages_gives_the_same_bits(seed, monkeypatch):
    monkeypatch.setattr(cuts, "_LENIENCY", 250 if seed % 2 else 3)
    data = torch.from_numpy(np.random.default_rng(seed).random((CELLS, MEMBERS))).float()
    plain, staged = (random_program(seed, kind) for kind in (Members, Tile))
    found = [torch.zeros_like(data), torch.zeros_like(data)]
    for kernel, out in zip((plain, staged), found, strict=True):
        kernel(1, 1, {"data": data, "out": out, "members": MEMBERS})
    assert "%waiting" in staged.source and found[0].isfinite().all() and torch.equal(*found)


def test_routines_that_differ_in_their_sizes_share_a_function():
    k = triton.program("f64")
    work = k.buffer("work")
    with k.tasks():
        for size in (3, 5, 7):
            with k.routine(), k.range(0, size) as row:
                work.write(row * k.lanes, k.lanes, 1.5)
        factor = work.read(0, k.lanes)
        with k.routine():  # a function cannot be given a value for each lane
            work.write(64, k.lanes, factor * work.read(64, k.lanes))
    source = source_of(k)
    assert source.count("def routine") == 1 and source.count("    routine0(") == 3

"""Where the values of the members in hand lie: one block's in registers, or several blocks' in a tile."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from torchbgc.kernels.graph import Node, Operand
from torchbgc.kernels.program import Program


class Cell(Protocol):
    """One value for each member. It may be used only within `each_block`, and must be set before it is read."""

    def get(self) -> Node: ...

    def set(self, value: Operand) -> None: ...


class Members:
    """One block of them."""

    #: Whether `each_block` is cut into stages, which only straight code can be.
    is_staged = False

    def __init__(self, k: Program) -> None:
        self.k = k
        #: That of the block in hand from the first member.
        self.offset = k.constant(0, "i64")

    def cell(self, dtype: str | None = None) -> Cell:
        return self.k.variable(0, dtype)

    @contextmanager
    def in_turn(self, start: Node, stop: Node) -> Iterator[Node]:
        """A loop that takes these members in hand, as many at a time as fit. It gives the first of each lot."""
        with self.k.range(start, stop, self.k.lanes) as first:
            yield first

    @contextmanager
    def each_block(self) -> Iterator[None]:
        """No block may depend on what another does within it."""
        with self.k.apart():
            yield


class Tile(Members):
    """Up to `Program.tile` members, in whole blocks. CPU only."""

    is_staged = True
    #: How many are in hand, within `in_turn`.
    _count: Node

    def cell(self, dtype: str | None = None) -> Cell:
        return _TileCell(self, dtype)

    @contextmanager
    def in_turn(self, start: Node, stop: Node) -> Iterator[Node]:
        k = self.k
        with k.range(start, stop, k.tile) as first:
            self._count = k.where(stop - first < k.tile, stop - first, k.tile)
            yield first

    @contextmanager
    def each_block(self) -> Iterator[None]:
        with self.k.blocks(self._count) as self.offset:
            yield


class _TileCell:
    def __init__(self, tile: Tile, dtype: str | None) -> None:
        self._tile = tile
        self._buffer = tile.k.local(dtype)

    def get(self) -> Node:
        return self._buffer.read(self._tile.offset, self._tile.k.lanes)

    def set(self, value: Operand) -> None:
        k = self._tile.k
        dtype = self._buffer.dtype
        self._buffer.write(self._tile.offset, k.lanes, k.constant(value, dtype).cast(dtype))

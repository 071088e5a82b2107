"""A network's links and counts as tables, and the loops over them that its kernels share.

The kernels know nothing of a model or of a network's size. They take its growth as numbers, so each is compiled
once for all. A cell is one polygon in one week, and cells are numbered week by week.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchbgc.kernels import cpu
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.systems.network.solver import NetworkSolver

#: It stands for no mass under a logarithm, so that a count of nothing is very unlikely and not NaN.
NO_MASS = 1e-300
#: The chains in a block. They fill one register of AVX2, so that eight chains keep two cores busy.
LANES = 4
#: A mass this many SDs below a limit is sure to be censored, to 12 digits.
SAFELY_BELOW = 7.0

Tables = dict[str, Tensor | int]


def tables_of(solver: NetworkSolver) -> Tables:
    """The arguments that `Wiring` reads, on the host."""
    weeks, polygons = solver.network.residency.shape
    by_target = solver.targets.argsort(stable=True)
    cells = solver.rows * polygons + solver.polygons
    measured = (~solver.censored).double()
    is_above = solver.sides < 0

    def by_cell(values: Tensor) -> Tensor:
        return values.new_zeros(weeks * polygons).index_add(0, cells, values)

    measurements = by_cell(measured)
    highest_passed = torch.full_like(measurements, -torch.inf).scatter_reduce(
        0, cells[is_above], solver.log_counts[is_above], "amax"
    )
    centres, neighbours = torch.from_numpy(solver.network.waterways.neighbours).contiguous()
    return {
        "weeks": weeks,
        "polygons": polygons,
        "links": len(by_target),
        "first_link": torch.searchsorted(solver.targets[by_target], torch.arange(polygons + 1)),
        "link_number": by_target,
        "source": solver.sources[by_target],
        "share": solver.shares[:, by_target].contiguous(),
        "first_neighbour": torch.searchsorted(centres, torch.arange(polygons + 1)),
        "neighbour": neighbours,
        "first_count": torch.searchsorted(cells, torch.arange(weeks * polygons + 1)),
        "log_count": solver.log_counts,
        "side": solver.sides,
        # A count is skipped where the mass is far below this. With -1, one that lay above its limit never is.
        "detection_limit": torch.where(is_above, -1.0, solver.log_counts.exp()),
        "background": solver.background,
        "log_extinction": solver.log_extinction,
        # For each cell: how many counts were measured, and the log of the highest limit that any lay above.
        "measurements": measurements,
        "mean_log_count": by_cell(solver.log_counts * measured) / measurements.clamp_min(1),
        "log_limit_passed": highest_passed,
        "attention": by_cell((-solver.log_counts).exp()),
    }


def on_the_cpu(write: Callable[[Program], None]) -> cpu.CpuKernel:
    """A few chains, each of which goes through the weeks in turn, have no use for a GPU."""
    program = Program("f64", LANES)
    write(program)
    return cpu.CpuKernel(program, cpu.host())


def in_blocks(values: Tensor) -> Tensor:
    """From [chains, ...] to [blocks, ..., LANES]. The last chain fills any spare lanes."""
    chains = torch.arange(-(-len(values) // LANES) * LANES).clamp_max(len(values) - 1)
    padded = values if len(chains) == len(values) else values[chains]
    return padded.unflatten(0, (-1, LANES)).movedim(1, -1).clone(memory_format=torch.contiguous_format)


def out_of_blocks(values: Tensor, chains: int) -> Tensor:
    return values.movedim(-1, 1).flatten(0, 1)[:chains].contiguous()


class Lanes:
    """One block's part of a buffer that `in_blocks` has laid out, with so many entries for each chain."""

    def __init__(self, k: Program, name: str, block: Node, entries: Node | int, dtype: str = "f64") -> None:
        self._lanes = k.lanes
        self._buffer = k.buffer(name, dtype)
        self._first = block * entries

    def __getitem__(self, entry: Node | int) -> Node:
        return self._buffer.read((self._first + entry) * self._lanes, self._lanes)

    def __setitem__(self, entry: Node | int, value: Tensor | float) -> None:
        self._buffer.write((self._first + entry) * self._lanes, self._lanes, value)

    def add(self, entry: Node | int, term: Tensor) -> None:
        self[entry] = self[entry] + term


class Own:
    """One chain's part of a buffer."""

    def __init__(self, k: Program, name: str, first: Node | int) -> None:
        self._buffer = k.buffer(name, "f64")
        self._first = first

    def __getitem__(self, entry: Node | int) -> Node:
        return self._buffer[self._first + entry]

    def __setitem__(self, entry: Node | int, value: Tensor | float) -> None:
        self._buffer[self._first + entry] = value


class Wiring:
    def __init__(self, k: Program) -> None:
        self.k = k
        self.weeks = k.integer("weeks")
        self.polygons = k.integer("polygons")
        self.cells = self.weeks * self.polygons

    def number(self, table: str, place: Node | int) -> Node:
        """In the kernel's precision."""
        return self.k.buffer(table, "f64")[place].cast(self.k.real)

    @contextmanager
    def weeks_backwards(self) -> Iterator[Node]:
        """Down to week 1."""
        with self.k.range(1, self.weeks) as turn:
            yield self.weeks - turn

    @contextmanager
    def links_of(self, target: Node) -> Iterator[Node]:
        """Their places in the tables, which are sorted by target."""
        first = self.k.buffer("first_link", "i64")
        with self.k.range(first[target], first[target + 1]) as link:
            yield link

    @contextmanager
    def links_into(self, week: Node, polygon: Node) -> Iterator[tuple[Node, Node]]:
        """Each one's source and share."""
        with self.links_of(polygon) as link:
            share = self.number("share", week * self.k.integer("links") + link)
            yield self.k.buffer("source", "i64")[link], share

    def arriving(self, week: Node, polygon: Node, leaving: Callable[[Node], Node], wide: bool = True) -> Node:
        total = self.k.variable(0.0, wide=wide)
        with self.links_into(week, polygon) as (source, share):
            total.set(total.get() + share * leaving(source))
        return total.get()

    def blended(self, polygon: Node, normals: Lanes) -> Node:
        """The sum over the polygon and its neighbours, over the root of their number."""
        k = self.k
        first = k.buffer("first_neighbour", "i64")
        total = k.variable(0.0)
        with k.range(first[polygon], first[polygon + 1]) as pair:
            total.set(total.get() + normals[k.buffer("neighbour", "i64")[pair]])
        return total.get() / torch.sqrt((first[polygon + 1] - first[polygon]).cast(k.real))

    @contextmanager
    def counts_in(self, cell: Node) -> Iterator[Node]:
        first = self.k.buffer("first_count", "i64")
        with self.k.range(first[cell], first[cell + 1]) as count:
            yield count

    def misfits(self, cell: Node, mass: Tensor, sigma_eps: Tensor, add: Callable[[Node, Node], None]) -> None:
        """For each count, `add` gets minus its log density, and its distance above the mass in SDs.

        That density is of the logarithm, and lacks its constant. Counts that are sure to lie below their
        limit are skipped.
        """
        k = self.k
        audible = torch.exp(-SAFELY_BELOW * sigma_eps)
        with self.counts_in(cell) as count:
            side = self.number("side", count)

            def distance() -> Node:
                log_mass = torch.log(k.here(mass) + NO_MASS)
                return k.copy((self.number("log_count", count) - log_mass) / sigma_eps)

            with k.when(side == 0):
                z = distance()
                add(z * z / 2, z)
            matters = (side != 0) & (self.number("detection_limit", count) * audible < mass)
            with k.when(k.across("any", matters) if matters.wide else matters):
                z = distance()
                add(k.where(matters, -torch.special.log_ndtr(side * z), 0.0), z)

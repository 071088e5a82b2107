"""Forward and reverse differentiation of a traced graph."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

from torchbgc.kernels.graph import FLOATS, Node, Operand

#: An argument, and the linear map between its change and the node's. Scalars, so it serves both ways.
_Link = tuple[Node, Callable[[Node], Node]]


def _links(node: Node) -> list[_Link]:
    if node.dtype not in FLOATS:
        return []
    if node.rule is not None:
        return [(argument, partial(_times_slope, slope)) for argument, slope in node.rule]
    a, b, c = (*node.args, node, node, node)[:3]
    where = node.graph.where
    table: dict[str, list[_Link]] = {
        "copy": [(a, lambda d: d)],
        "cast": [(a, lambda d: d)],
        "neg": [(a, lambda d: -d)],
        "add": [(a, lambda d: d), (b, lambda d: d)],
        "sub": [(a, lambda d: d), (b, lambda d: -d)],
        "mul": [(a, lambda d: d * b), (b, lambda d: d * a)],
        "fma": [(a, lambda d: d * b), (b, lambda d: d * a), (c, lambda d: d)],
        "div": [(a, lambda d: d * (1 / b)), (b, lambda d: -(d * (1 / b)) * node)],
        "abs": [(a, lambda d: where(a < 0, -d, where(a > 0, d, 0.0)))],
        "sqrt": [(a, lambda d: vanishing_product(d, node.reciprocal() / 2))],
        "sin": [(a, lambda d: d * a.cos())],
        "cos": [(a, lambda d: -d * a.sin())],
        "where": [(b, lambda d: where(a, d, 0.0)), (c, lambda d: where(a, 0.0, d))],
    }
    return table.get(node.op, [])


def _times_slope(slope: Callable[[], Operand], change: Node) -> Node:
    return vanishing_product(change, change.graph.constant(slope()))


def vanishing_product(a: Node, b: Node) -> Node:
    """A product that is 0 if either factor is. So no change stays no change, even where a slope is infinite."""
    result = a.graph.where((a == 0) | (b == 0), 0.0, a * b)
    result.rule = [(a, lambda: b), (b, lambda: a)]
    return result


def _between(inputs: Sequence[Node], outputs: Sequence[Node]) -> list[Node]:
    """The nodes that depend on an input and lead to an output, in order of creation."""
    reached, pending, sources = set(), list(outputs), set(inputs)
    while pending:
        node = pending.pop()
        if node not in reached and node not in sources:
            reached.add(node)
            pending += [argument for argument, _ in _links(node)]
    active = []
    for node in sorted(reached, key=lambda node: node.index):
        if any(argument in sources for argument, _ in _links(node)):
            sources.add(node)
            active.append(node)
    return active


def _as_nodes(*rows: Sequence[Operand]) -> list[list[Node]]:
    """The same rows, with each number as a constant in the graph of the nodes among them."""
    nodes = [value for row in rows for value in row if isinstance(value, Node)]
    return [[nodes[0].graph.constant(value) for value in row] for row in rows]


def push_forward(
    inputs: Sequence[Operand], outputs: Sequence[Operand], tangents: Sequence[Operand]
) -> list[Node]:
    """The Jacobian-vector product. Inputs must be loads or `Graph.copy` nodes."""
    inputs, outputs, tangents = _as_nodes(inputs, outputs, tangents)
    change = dict(zip(inputs, tangents, strict=True))
    for node in _between(inputs, outputs):
        terms = [link(change[argument]) for argument, link in _links(node) if argument in change]
        change[node] = reduce(add, terms)
    return [change.get(node, node.graph.constant(0.0)) for node in outputs]


def pull_back(
    inputs: Sequence[Operand], outputs: Sequence[Operand], cotangents: Sequence[Operand]
) -> list[Node]:
    """The vector-Jacobian product."""
    inputs, outputs, cotangents = _as_nodes(inputs, outputs, cotangents)
    adjoint: dict[Node, Node] = {}

    def accumulate(node: Node, term: Node) -> None:
        adjoint[node] = adjoint[node] + term if node in adjoint else term

    for node, cotangent in zip(outputs, cotangents, strict=True):
        accumulate(node, cotangent)
    active = _between(inputs, outputs)
    wanted = {*active, *inputs}
    for node in reversed(active):
        for argument, link in _links(node):
            if argument in wanted:
                accumulate(argument, link(adjoint[node]))
    return [adjoint.get(node, node.graph.constant(0.0)) for node in inputs]

"""A function as a graph with one node for each number that it computes."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 2**19
"""A larger graph would take longer to build than it can save."""


class TooLargeError(Exception):
    """The graph has outgrown `MOST_NODES`."""


class Kind(Enum):
    CONSTANT = auto()
    """Its detail is the bytes of its value."""
    ENTRY = auto()
    """Of an array. Its detail is the array's number and the place in it; its operand, the array's maker."""
    SUM = auto()
    """Its detail is the weight of each operand."""
    PRODUCT = auto()
    ELEMENTWISE = auto()
    """Its detail is an `Operation`."""
    OPAQUE = auto()
    """An equation that is run as it stands, and makes arrays. Its detail is its number among those."""


class Operation(NamedTuple):
    primitive: Any
    params: tuple[tuple[str, Any], ...]
    slope: int | None = None
    """The operand in which the operation is differentiated, if it is."""


class Node(NamedTuple):
    kind: Kind
    dtype: Any
    operands: tuple[int, ...] = ()
    detail: Any = None


class Graph:
    """A node is known by its place in `nodes`, after all its operands. Equal nodes are held once."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._places = {node: i for i, node in enumerate(self.nodes)}

    def add(self, node: Node) -> int:
        if (place := self._places.setdefault(node, len(self.nodes))) == len(self.nodes):
            if place == MOST_NODES:
                raise TooLargeError
            self.nodes.append(node)
        return place

    def constant(self, value: Any, dtype: Any) -> int:
        return self.add(Node(Kind.CONSTANT, dtype, (), np.asarray(value, dtype).tobytes()))

    def value(self, i: int) -> Any:
        """That of a constant, or `None`."""
        node = self.nodes[i]
        return np.frombuffer(node.detail, node.dtype)[0] if node.kind is Kind.CONSTANT else None

    def sum(self, terms: Iterable[tuple[float, int]], dtype: Any) -> int:
        """Of weights and nodes."""
        if not (kept := [(weight, i) for weight, i in terms if self.value(i) != 0]):
            return self.constant(0, dtype)
        weights, operands = zip(*kept, strict=True)
        return operands[0] if weights == (1,) else self.add(Node(Kind.SUM, dtype, operands, weights))

    def signed(self, i: int) -> tuple[float, int]:
        """A sign, and the node that it turns into this one."""
        node = self.nodes[i]
        return (-1, node.operands[0]) if node.kind is Kind.SUM and node.detail == (-1,) else (1, i)

    def product(self, factors: Iterable[int], dtype: Any) -> int:
        """Signs are taken out, so that the sums can absorb them."""
        sign, kept = 1.0, []
        for own, i in map(self.signed, factors):
            if (value := self.value(i)) in (1, -1):
                own *= float(value)
            else:
                kept.append(i)
            sign *= own
        if len(kept) > 1:
            kept = [self.add(Node(Kind.PRODUCT, dtype, tuple(kept)))]
        return self.sum([(sign, kept[0])], dtype) if kept else self.constant(sign, dtype)


def uses(nodes: Sequence[Node], outputs: Iterable[int]) -> list[int]:
    """How often each node is an output, or an operand of a node that the outputs need."""
    counts = [0] * len(nodes)
    for i in outputs:
        counts[i] += 1
    for i in reversed(range(len(nodes))):
        if counts[i]:
            for operand in nodes[i].operands:
                counts[operand] += 1
    return counts


def _as_term(graph: Graph, weight: float, i: int) -> tuple[float, int]:
    """The same term, with a sign or a constant factor moved into its weight. No rounding changes."""
    sign, i = graph.signed(i)
    node, weight = graph.nodes[i], sign * weight
    if node.kind is Kind.PRODUCT and len(node.operands) == 2 and abs(weight) == 1:
        for factor, other in (node.operands, node.operands[::-1]):
            if (value := graph.value(factor)) is not None and value != 0:
                return weight * float(value), other
    return weight, i


def flattened(graph: Graph, outputs: Sequence[int], longest_product: int) -> list[Node]:
    """The nodes, with each chain of additions or of multiplications as its last node alone.

    A chain is only continued at its end, so `a + (b - c)` still subtracts first.
    """
    counts, nodes = uses(graph.nodes, outputs), list(graph.nodes)
    chains: dict[int, list[Any]] = {}
    for i, node in enumerate(nodes):
        if not counts[i] or node.kind not in (Kind.SUM, Kind.PRODUCT):
            continue
        is_sum = node.kind is Kind.SUM
        weights = node.detail if is_sum else [1] * len(node.operands)
        terms = list(zip(weights, node.operands, strict=True))
        links = [
            (len(chains[j]), k)
            for k, (weight, j) in enumerate(terms[:2])
            if counts[j] == 1 and nodes[j].kind is node.kind and abs(weight) == 1 and len(terms) > 1
            if is_sum or len(chains[j]) + len(terms) <= longest_product + 1
        ]
        chain: list[tuple[float, int]] = []
        if links:
            sign, first = terms.pop(max(links)[1])
            # A long sum is handed on, not copied. A product may still be needed, by `_as_term`.
            chain = chains.pop(first) if is_sum else list(chains[first])
            chain = chain if sign == 1 else [(-weight, j) for weight, j in chain]
        chain += [_as_term(graph, *term) for term in terms] if is_sum else terms
        chains[i] = chain
    for i, chain in chains.items():
        weights, operands = zip(*chain, strict=True)
        nodes[i] = nodes[i]._replace(operands=operands, detail=nodes[i].detail and weights)
    return nodes

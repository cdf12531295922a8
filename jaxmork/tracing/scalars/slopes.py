"""The graph of a Jacobian. Each node is differentiated only in the variables that it depends on."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ..reading.primitives import ROUNDINGS
from .graph import MOST_NODES, Graph, Kind, Node, TooLargeError, flattened, uses
from .grouping import LONGEST_PRODUCT
from .reading import Code, Whole, nodes_of

Term = tuple[float, int]
"""A weight, and the node that it multiplies."""
Gradient = dict[int, Term]
"""The derivatives that may not be zero, by the number of the variable."""

FLAT = ROUNDINGS | {"stop_gradient"}
"""Operations whose derivative is zero."""


def _merged(graph: Graph, parts: Iterable[tuple[float, Gradient]], dtype: object) -> Gradient:
    weights: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for factor, gradient in parts:
        for variable, (weight, i) in gradient.items():
            weights[variable][i] += factor * weight
    sums = {
        variable: [(weight, i) for i, weight in own.items() if weight] for variable, own in weights.items()
    }
    return {
        k: terms[0] if len(terms) == 1 else (1, graph.sum(terms, dtype)) for k, terms in sums.items() if terms
    }


def _scaled(graph: Graph, factors: list[int], gradient: Gradient, dtype: object) -> tuple[float, Gradient]:
    weight, kept = 1.0, []
    for i in factors:
        if (value := graph.value(i)) is None:
            kept.append(i)
        else:
            weight *= float(value)
    factor = graph.product(kept, dtype)
    return weight, {k: (own, graph.product([factor, i], dtype)) for k, (own, i) in gradient.items()}


def _gradient(graph: Graph, node: Node, given: list[Gradient]) -> Gradient:
    kind, dtype, operands, detail = node
    if kind is Kind.SUM:
        return _merged(graph, zip(detail, given, strict=True), dtype)
    if kind is Kind.ELEMENTWISE and detail.primitive.name in ("select_n", "convert_element_type"):
        # Unlike a product with 0 or 1, a choice leaves behind the NaN of the branch that is not taken.
        def moved(k: int) -> tuple[int, ...]:
            return tuple(
                graph.sum([own[k]] if k in own else [], old.dtype) if old.dtype.kind == "f" else i
                for i, old, own in zip(operands, map(graph.nodes.__getitem__, operands), given, strict=True)
            )

        return {k: (1, graph.add(node._replace(operands=moved(k)))) for k in set().union(*given)}

    def factors(k: int) -> list[int]:
        if kind is Kind.PRODUCT:
            return [*operands[:k], *operands[k + 1 :]]
        return [graph.add(node._replace(detail=detail._replace(slope=k)))]

    return _merged(
        graph, [_scaled(graph, factors(k), own, dtype) for k, own in enumerate(given) if own], dtype
    )


def jacobian(code: Code, firsts: Mapping[int, int]) -> tuple[Graph, list[Gradient]] | None:
    """A longer graph, and in it the gradient of each output. `None` if a variable enters an opaque node.

    The entries of input `i` are the variables from number `firsts[i]` on.
    """
    if any(isinstance(value, Whole) for value in code.outputs):
        return None
    outputs = [i for value in code.outputs for i in nodes_of(value)]
    nodes = flattened(code.graph, outputs, LONGEST_PRODUCT)
    graph, size = Graph(nodes), 0
    found: list[Gradient] = []
    for node, count in zip(nodes, uses(nodes, outputs), strict=True):
        given, gradient = [found[i] for i in node.operands] if count else [], {}
        if any(given) and node.kind is Kind.OPAQUE:
            return None
        if node.kind is Kind.ENTRY and node.detail[0] in firsts:
            gradient = {firsts[node.detail[0]] + node.detail[1]: (1.0, graph.constant(1, node.dtype))}
        elif any(given) and node.dtype.kind == "f":
            if (size := size + sum(map(len, given))) > 4 * MOST_NODES:
                raise TooLargeError
            is_flat = node.kind is Kind.ELEMENTWISE and node.detail.primitive.name in FLAT
            gradient = {} if is_flat else _gradient(graph, node, given)
        found.append(gradient)
    return graph, [found[i] for i in outputs]

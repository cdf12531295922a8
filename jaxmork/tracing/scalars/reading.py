"""From a jaxpr to its graph. An equation that is not understood stays whole, as an opaque node."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..reading.interpreter import interpret
from ..reading.moves import applies_function, move_numbers
from ..reading.primitives import ELEMENTWISE, MOVES
from .graph import Graph, Kind, Node, Operation, TooLargeError

Labels = Int[np.ndarray, "..."]
"""For each entry of an array, its node. Entry `k` among those of all whole arrays is `-2 - k` until used."""

MOST_LABELS = 2**24
"""A larger array is only used whole."""
WEIGHTS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}


class Whole(NamedTuple):
    """An array that exists when the function runs: an input, or a result of an opaque equation."""

    number: int
    shape: tuple[int, ...]
    dtype: Any
    maker: tuple[int, ...]
    """The opaque node that makes it, if any."""


Value = Whole | np.ndarray


class Opaque(NamedTuple):
    equation: Any
    inputs: list[Value]
    outputs: list[Whole]


class Code(NamedTuple):
    """A graph with the arrays that enter and leave it. The first whole arrays are the inputs."""

    graph: Graph
    opaque: list[Opaque]
    outputs: list[Value]
    debug_info: Any


def nodes_of(value: Value) -> list[int]:
    """Those that must be computed before the value is."""
    return list(value.maker) if isinstance(value, Whole) else value.ravel().tolist()


def _is_plain(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and 0 not in aval.shape


class _Reader:
    def __init__(self, largest: int) -> None:
        self.graph, self.largest = Graph(), largest
        self.wholes: list[Whole] = []
        self.opaque: list[Opaque] = []
        self._starts = [0]

    def whole(self, aval: Any, maker: tuple[int, ...] = ()) -> Whole:
        self.wholes.append(Whole(len(self.wholes), aval.shape, aval.dtype, maker))
        self._starts.append(self._starts[-1] + (aval.size if aval.size <= MOST_LABELS else 0))
        if self._starts[-1] > 2**30:
            raise TooLargeError
        return self.wholes[-1]

    def constant(self, value: Any, dtype: Any = None) -> Labels:
        value = np.asarray(value, jax.typeof(value).dtype if dtype is None else dtype)
        return np.array([self.graph.constant(x, value.dtype) for x in value.flat], int).reshape(value.shape)

    def labels(self, value: Value) -> Labels:
        if not isinstance(value, Whole):
            return value
        first = -2 - self._starts[value.number]
        return np.arange(first, first - prod(value.shape), -1).reshape(value.shape)

    def _node(self, label: int) -> int:
        if label >= 0:
            return label
        whole = self.wholes[bisect_right(self._starts, -2 - label) - 1]
        place = -2 - label - self._starts[whole.number]
        return self.graph.add(Node(Kind.ENTRY, whole.dtype, whole.maker, (whole.number, place)))

    def nodes(self, value: Value) -> Labels:
        labels = self.labels(value)
        return np.array(list(map(self._node, labels.ravel().tolist())), int).reshape(labels.shape)

    def settled(self, value: Value) -> Value:
        return value if isinstance(value, Whole) else self.nodes(value)

    def _known(self, value: Value) -> np.ndarray | None:
        if isinstance(value, Whole) or (value < 0).any():
            return None
        entries = list(map(self.graph.value, value.ravel().tolist()))
        return None if any(x is None for x in entries) else np.array(entries).reshape(value.shape)

    def _applied(self, equation: Any, operands: tuple[int, ...]) -> int:
        graph, name, dtype = self.graph, equation.primitive.name, equation.outvars[0].aval.dtype
        if name == "select_n" and (case := graph.value(operands[0])) is not None:
            return operands[1 + min(max(int(case), 0), len(operands) - 2)]
        alike = all(graph.nodes[i].dtype == dtype for i in operands)
        if alike and name in ("convert_element_type", "copy"):
            return operands[0]
        if alike and dtype.kind == "f":
            exponent = graph.value(operands[1]) if name == "pow" else equation.params.get("y")
            # Unlike a negation, a subtraction from zero never gives minus zero.
            if name == "sub" and graph.value(operands[0]) == 0:
                return graph.add(Node(Kind.SUM, dtype, operands, WEIGHTS[name]))
            if name in WEIGHTS:
                return graph.sum(zip(WEIGHTS[name], operands, strict=True), dtype)
            if name in ("mul", "square") or exponent == 2:
                return graph.product(operands if name == "mul" else operands[:1] * 2, dtype)
        operation = Operation(equation.primitive, tuple(equation.params.items()))
        return graph.add(Node(Kind.ELEMENTWISE, dtype, operands, operation))

    def _folded(self, equation: Any, given: list[Value]) -> Any:
        """The value of a conversion of constants, or of their arithmetic as indices; or `None`."""
        dtype, converts = equation.outvars[0].aval.dtype, equation.primitive.name == "convert_element_type"
        if not converts and any(x.aval.dtype.kind == "f" for x in equation.invars):
            return None
        known: list[Any] = list(map(self._known, given))
        if any(x is None for x in known):
            return None
        if converts and np.can_cast(known[0].dtype, dtype, "same_kind"):
            return known[0]
        with jax.core.eval_context():
            return equation.primitive.bind(*known, **equation.params)

    def _elementwise(self, equation: Any, given: list[Value]) -> list[Value]:
        aval = equation.outvars[0].aval
        if (folded := self._folded(equation, given)) is not None:
            return [self.constant(folded, aval.dtype)]
        if not aval.shape:
            operands = tuple(self._node(self.labels(x).item()) for x in given)
            return [np.array(self._applied(equation, operands))]
        rows = zip(*(np.broadcast_to(self.nodes(x), aval.shape).flat for x in given), strict=True)
        return [np.array([self._applied(equation, tuple(map(int, row))) for row in rows]).reshape(aval.shape)]

    def _moved(self, equation: Any, given: list[Value]) -> list[Any] | None:
        name = equation.primitive.name
        data = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
        arrays = [
            self.labels(x).astype(np.int32) if name not in data or k in data[name] else self._known(x)
            for k, x in enumerate(given)
        ]
        if any(x is None for x in arrays) or applies_function(equation):
            return None
        found = move_numbers(name, arrays, equation)
        # Only a gather can make up an entry, which it labels -1.
        return None if name == "gather" and (found[0] == -1).any() else found

    def _reduced(self, equation: Any, given: list[Value]) -> list[Value]:
        aval, axes = equation.outvars[0].aval, equation.params["axes"]
        rows = np.moveaxis(self.nodes(given[0]), axes, range(len(axes))).reshape(-1, aval.size).T.tolist()
        if equation.primitive.name == "reduce_prod":
            found = [reduce(lambda *pair: self.graph.product(pair, aval.dtype), row) for row in rows]
        else:
            found = [self.graph.sum([(1, i) for i in row], aval.dtype) for row in rows]
        return [np.array(found).reshape(aval.shape)]

    def _multiplied(self, equation: Any, given: list[Value]) -> list[Value] | None:
        aval, (summed, paired) = equation.outvars[0].aval, equation.params["dimension_numbers"]
        if paired[0]:
            return None
        count = prod(given[0].shape[axis] for axis in summed[0])
        left, right = (
            np.moveaxis(self.labels(x), axes, range(len(axes))).reshape(count, -1)
            for x, axes in zip(given, summed, strict=True)
        )
        zero = self.graph.constant(0, aval.dtype)
        if ((left != zero).sum(axis=1) * (right != zero).sum(axis=1)).sum() > self.largest:
            return None
        sums: list[list[tuple[float, int]]] = [[] for _ in range(aval.size)]
        for a, b in zip(left, right, strict=True):
            for i, j in product(np.flatnonzero(a != zero).tolist(), np.flatnonzero(b != zero).tolist()):
                factors = self._node(int(a[i])), self._node(int(b[j]))
                sums[i * len(b) + j].append((1, self.graph.product(factors, aval.dtype)))
        return [np.array([self.graph.sum(terms, aval.dtype) for terms in sums]).reshape(aval.shape)]

    def _scattered(self, equation: Any, given: list[Value]) -> list[Value] | None:
        aval, indices = equation.outvars[0].aval, self._known(given[1])
        if indices is None or aval.dtype.itemsize < 4:
            return None

        add = partial(equation.primitive.bind, np.zeros(aval.shape, aval.dtype), indices, **equation.params)
        # The transpose tells each update where it goes, or gives 0 if it is dropped.
        with jax.core.eval_context():
            places = np.arange(1, aval.size + 1, dtype=aval.dtype).reshape(aval.shape)
            targets = np.asarray(jax.linear_transpose(add, equation.invars[2].aval)(places)[0], int)
        sums = [[], *([(1.0, i)] for i in self.nodes(given[0]).ravel().tolist())]
        for target, i in zip(targets.flat, self.nodes(given[2]).ravel().tolist(), strict=True):
            sums[target].append((1, i))
        return [np.array([self.graph.sum(terms, aval.dtype) for terms in sums[1:]]).reshape(aval.shape)]

    def _understood(self, equation: Any, given: list[Value]) -> list[Value] | None:
        name, avals = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
        if not all(map(_is_plain, avals)) or (size := max(prod(x.shape) for x in avals)) > MOST_LABELS:
            return None
        if name in MOVES:
            return self._moved(equation, given)
        if name in ELEMENTWISE or name == "select_n":
            return self._elementwise(equation, given) if size <= self.largest else None
        data = avals[:1] + avals[2:] if name == "scatter-add" else avals
        if len({x.dtype for x in data}) > 1 or data[0].dtype.kind != "f":
            return None
        if name == "dot_general":
            return self._multiplied(equation, given)
        if size <= self.largest and name in ("reduce_sum", "reduce_prod", "scatter-add"):
            return (self._scattered if name == "scatter-add" else self._reduced)(equation, given)
        return None

    def rule(self, equation: Any, given: list[Value], _: Any) -> list[Value]:
        if (found := self._understood(equation, given)) is not None:
            return found
        inputs = list(map(self.settled, given))
        # The first entry of a whole array stands for all, so that the node is known to depend on it.
        wholes = (x for x in inputs if isinstance(x, Whole) and 0 < prod(x.shape) <= MOST_LABELS)
        firsts = [self._node(-2 - self._starts[x.number]) for x in wholes]
        operands = (*firsts, *(i for x in inputs for i in nodes_of(x)))
        maker = self.graph.add(Node(Kind.OPAQUE, None, operands, len(self.opaque)))
        self.opaque.append(Opaque(equation, inputs, [self.whole(x.aval, (maker,)) for x in equation.outvars]))
        return list(self.opaque[-1].outputs)


def read(jaxpr: Any, known: Sequence[np.ndarray | None], largest: int) -> Code:
    """Arrays of more than `largest` entries stay whole, unless they are only moved.

    `known` has, for the first inputs, the value of an index or a mask, or where a real array is not zero.
    """
    reader = _Reader(largest)
    inputs: list[Any] = [reader.whole(x.aval) for x in jaxpr.invars]
    for i, x in enumerate(known):
        if x is not None and inputs[i].dtype.kind == "f" and x.size <= MOST_LABELS:
            inputs[i] = np.where(x, reader.labels(inputs[i]), reader.graph.constant(0, inputs[i].dtype))
        elif x is not None and inputs[i].dtype.kind in "biu" and x.size <= largest:
            inputs[i] = reader.constant(x, inputs[i].dtype)
    found = interpret(jaxpr, inputs, reader.constant, reader.rule)
    return Code(reader.graph, reader.opaque, list(map(reader.settled, found)), jaxpr.debug_info)

"""Run a graph as array operations: like nodes that are ready together are computed together."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..fusion import once
from ..reading.interpreter import run_on
from ..sums import Sums
from .graph import Kind, Node, Operation, flattened, uses
from .reading import Code, Value, Whole, nodes_of

LONGEST_PRODUCT = 4
"""The products of a group are padded to one length, so a longer one is cut."""

Terms = Sequence[tuple[float, int]]


def _keys(nodes: list[Node], levels: Sequence[int]) -> list[Hashable]:
    """Equal for nodes that may share a group."""
    top = max(levels)
    found: list[int] = []
    keys: list[Hashable] = []
    for kind, dtype, operands, detail in nodes:
        is_input = kind is Kind.ENTRY and not operands
        found.append(levels[detail[0]] if is_input else max([0, *(found[i] for i in operands)]))
        # A parameter may be infinite, and must not be multiplied by the zero tangent of a mere constant.
        if kind is Kind.SUM or (kind is Kind.PRODUCT and found[-1] == top):
            keys.append((kind, dtype, found[-1]))
        else:
            keys.append((kind, dtype, detail, *((nodes[i].dtype, found[i]) for i in operands)))
    return keys


def _schedule(nodes: list[Node], wanted: list[int], keys: list[Hashable]) -> list[list[int]]:
    """The groups, in order. A key goes first if all its nodes are ready, or else if most depends on it."""
    needed = [i for i, count in enumerate(uses(nodes, wanted)) if count]
    waiting, heights = [len(node.operands) for node in nodes], [0] * len(nodes)
    users: dict[int, list[int]] = defaultdict(list)
    for i in reversed(needed):
        for operand in nodes[i].operands:
            users[operand].append(i)
            heights[operand] = max(heights[operand], heights[i] + 1)
    ready: dict[Hashable, list[int]] = defaultdict(list)
    urgency: dict[Hashable, int] = defaultdict(int)

    def release(free: list[int]) -> None:
        while free:
            if nodes[i := free.pop()].kind in (Kind.CONSTANT, Kind.ENTRY):
                free += freed_by([i])
            else:
                ready[keys[i]].append(i)
                urgency[keys[i]] = max(urgency[keys[i]], heights[i])

    def freed_by(done: list[int]) -> list[int]:
        free = []
        for user in (user for i in done for user in users[i]):
            waiting[user] -= 1
            free += [user] * (not waiting[user])
        return free

    left, groups = Counter(keys[i] for i in needed), []
    release([i for i in needed if not waiting[i]])
    while ready:
        key = max(ready, key=lambda key: (len(ready[key]) == left[key], urgency[key]))
        groups.append(sorted(ready.pop(key)))
        left[key], urgency[key] = left[key] - len(groups[-1]), 0
        release(freed_by(groups[-1]))
    return groups


def _elementwise(operation: Operation, operands: list[Array]) -> Array:
    primitive, params, k = operation
    if k is None:
        return primitive.bind(*operands, **dict(params))

    def along(x: Array) -> Array:
        return primitive.bind(*operands[:k], x, *operands[k + 1 :], **dict(params))

    return jax.jvp(along, (operands[k],), (jnp.ones_like(operands[k]),))[1]


class _Run:
    """The arrays of one call. That of a group has the number of its first node, negated and less one."""

    def __init__(self, code: Code, nodes: list[Node], inputs: Sequence[Array]) -> None:
        self.code, self.nodes = code, nodes
        self.arrays: dict[int, Array] = dict(enumerate(inputs))
        self.places = {i: node.detail for i, node in enumerate(nodes) if node.kind is Kind.ENTRY}

    def _constants(self, operands: Sequence[int], dtype: Any) -> np.ndarray:
        """Operand -1 is the 1 that pads a product."""
        return np.array([1 if i < 0 else self.code.graph.value(i) for i in operands], dtype)

    def _pool(self, operands: Sequence[int], dtype: Any) -> tuple[Array, list[int]]:
        """A vector that holds the operands, and where."""
        sources: dict[int, dict[int, int]] = defaultdict(dict)
        for i in operands:
            if i in self.places:
                sources[self.places[i][0]][i] = self.places[i][1]
        parts: list[Array] = []
        found: dict[int, int] = {}
        size = 0
        for number, own in sorted(sources.items()):
            part = jnp.ravel(self.arrays[number])
            if len(sources) > 1 and len(part) > 16 * len(own) + 256:
                part, own = Sums.picking([*own.values()], len(part))(part), {i: k for k, i in enumerate(own)}
            found |= {i: size + place for i, place in own.items()}
            parts, size = [*parts, part], size + len(part)
        if constants := sorted(set(operands) - found.keys()):
            found |= {i: size + k for k, i in enumerate(constants)}
            parts.append(jnp.asarray(self._constants(constants, dtype)))
        return once(jnp.concatenate(parts)) if parts[1:] else parts[0], [found[i] for i in operands]

    def _columns(self, columns: Sequence[Sequence[int]], dtype: Any) -> list[Array]:
        """Operands that draw on several arrays share one pool."""

        def sources(column: Sequence[int]) -> set[int | None]:
            return {self.places[i][0] if i in self.places else None for i in column}

        def picked(pool: Array, places: list[int]) -> Array:
            first, count = places[0], len(places)
            if places == list(range(first, first + count)):
                return lax.slice(pool, (first,), (first + count,))
            if places == [first] * count:
                return jnp.broadcast_to(lax.slice(pool, (first,), (first + 1,)), (count,))
            return Sums.picking(places, len(pool))(pool)

        found: dict[int, Array] = {}
        for k, column in enumerate(columns):
            if (own := sources(column)) == {None}:
                found[k] = jnp.asarray(self._constants(column, dtype))
            elif len(own) == 1:
                found[k] = picked(*self._pool(column, dtype))
        if mixed := [k for k in range(len(columns)) if k not in found]:
            pool, places = self._pool([i for k in mixed for i in columns[k]], dtype)
            found |= dict(zip(mixed, jnp.split(picked(pool, places), len(mixed)), strict=True))
        return [found[k] for k in range(len(columns))]

    def _column(self, column: Sequence[int]) -> Array:
        return self._columns([column], self.nodes[column[0]].dtype)[0]

    def _sums(self, sums: Sequence[Terms], dtype: Any) -> Array:
        weights, operands = zip(*(term for terms in sums for term in terms), strict=True)
        pool, places = self._pool(operands, dtype)
        rows = np.repeat(np.arange(len(sums)), list(map(len, sums)))
        return Sums(rows, np.array(places), np.array(weights, float), (len(sums), len(pool)))(pool)

    def _terms(self, i: int) -> Terms:
        """The sum that gives a node, which need not have been computed if it is a sum itself."""
        node = self.nodes[i]
        if node.kind is Kind.SUM and i not in self.places:
            return list(zip(node.detail, node.operands, strict=True))
        return [] if self.code.graph.value(i) == 0 else [(1, i)]

    def value(self, value: Value) -> Array:
        if isinstance(value, Whole):
            return self.arrays[value.number]
        column = nodes_of(value)
        if any(self.nodes[i].kind is Kind.SUM and i not in self.places for i in column):
            return self._sums(list(map(self._terms, column)), self.nodes[column[0]].dtype).reshape(
                value.shape
            )
        return self._column(column).reshape(value.shape)

    def compute(self, group: list[int]) -> None:
        kind, dtype, _, detail = self.nodes[group[0]]
        operands = [self.nodes[i].operands for i in group]
        if kind is Kind.OPAQUE:
            equation, inputs, outputs = self.code.opaque[detail]
            results = run_on(equation, list(map(self.value, inputs)), self.code.debug_info)
            self.arrays |= {whole.number: x for whole, x in zip(outputs, results, strict=True)}
            return
        if kind is Kind.SUM:
            found = self._sums(list(map(self._terms, group)), dtype)
        elif kind is Kind.PRODUCT:
            longest = max(map(len, operands))
            padded = [own + (-1,) * (longest - len(own)) for own in operands]
            found, *factors = self._columns(list(zip(*padded, strict=True)), dtype)
            for factor in factors:
                found = found * factor
        else:
            found = _elementwise(detail, list(map(self._column, zip(*operands, strict=True))))
        self.arrays[-1 - group[0]] = once(found)
        self.places |= {i: (-1 - group[0], k) for k, i in enumerate(group)}


class Grouped:
    """The code as a function of its inputs.

    Each input has a level, from 1 up, and a node has the highest of its operands'. Nodes of different levels
    are kept apart, so that a derivative in the higher levels never meets an infinite slope in the lower ones.
    """

    def __init__(self, code: Code, levels: Sequence[int]) -> None:
        outputs = [i for value in code.outputs for i in nodes_of(value)]
        self.code, self.nodes = code, flattened(code.graph, outputs, LONGEST_PRODUCT)
        # The sums that are only outputs are added up in their places.
        counts, own = uses(self.nodes, outputs), Counter(outputs)
        last = {i for i in own if self.nodes[i].kind is Kind.SUM and counts[i] == own[i]}
        wanted = [j for i in own for j in (self.nodes[i].operands if i in last else [i])]
        self.groups = _schedule(self.nodes, wanted, _keys(self.nodes, levels))

    def __call__(self, *inputs: Array) -> list[Array]:
        run = _Run(self.code, self.nodes, inputs)
        for group in self.groups:
            run.compute(group)
        return list(map(run.value, self.code.outputs))

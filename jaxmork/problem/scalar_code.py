"""A field as a graph of single numbers: to regroup long scalar code, and to find just the nonzero slopes.

Rows and columns are the entries of `ravel(slope)`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from ..state.layout import Ranks
from ..tracing.reading.jaxprs import count_scalar_operations
from ..tracing.scalars.graph import TooLargeError, uses
from ..tracing.scalars.grouping import Grouped
from ..tracing.scalars.reading import Code, read
from ..tracing.scalars.slopes import Gradient, jacobian
from ..tracing.sharding import is_on_mesh, varying_axes
from ..tracing.tracers import is_traced
from .field import TracedFunction, runner

SMALL_ARRAY = 64
"""A larger array operation is as good as a group already."""
LONG, LONG_IF_STIFF = 1000, 400
"""From this many scalar operations on, the time to compile outweighs the slower gathers."""
PER_GROUP = 12
"""A group compiles in the time of about this many scalar operations."""

HELD, TIME, MOVING, STATE = range(1, 5)
"""The levels of the inputs. A derivative that moves one level moves the higher ones, if there are any."""

Jacobians = Callable[[TracedFunction, Array, Ranks], dict[int, Array]]
"""The entries of the Jacobian in each rank that the field reads."""


def _read(field: TracedFunction, y: Ranks, largest: int, zeros: bool) -> Code | None:
    def known(x: Any, nonzeros: np.ndarray | None) -> np.ndarray | None:
        is_index = not is_traced(x) and getattr(x.dtype, "kind", "") in tuple("biu")
        return np.asarray(x) if is_index else nonzeros if zeros else None

    if not (field.jaxpr.effects or varying_axes(y) or is_on_mesh((field.constants, y))):
        with suppress(TooLargeError):
            return read(field.jaxpr, list(map(known, field.constants, field.nonzeros)), largest)
    return None


class _Regrouped:
    """From the constants that are held to the jaxpr that runs the `code` in groups."""

    def __init__(self, field: TracedFunction, code: Code) -> None:
        state = [STATE] * (len(field.jaxpr.invars) - len(field.constants) - 1)
        self.code, self._types = code, [x.aval for x in field.jaxpr.invars]
        self.grouped = cache(
            lambda held: Grouped(code, [*(HELD if x else MOVING for x in held), TIME, *state])
        )
        self._traced = cache(lambda held: jax.make_jaxpr(self.grouped(held))(*self._types))

    def __call__(self, held: Sequence[bool]) -> Any:
        return self._traced(tuple(held))


def with_groups(field: TracedFunction, y: Ranks, stiff: bool) -> TracedFunction:
    """The field, running like scalar operations together if that pays."""
    operations, none = count_scalar_operations(field.jaxpr), (False,) * len(field.constants)
    code = _read(field, y, SMALL_ARRAY, False) if operations >= (LONG_IF_STIFF if stiff else LONG) else None
    if code is None or len(code.opaque) * PER_GROUP > operations:
        return field
    regrouped = _Regrouped(field, code)
    if len(regrouped.grouped(none).groups) * PER_GROUP > operations:
        return field
    return replace(field, run=runner(regrouped(none)), regrouped=regrouped)


class Slopes(NamedTuple):
    """The Jacobian in each rank that the field reads, as the nodes of one graph."""

    code: Code
    gradients: list[Gradient]
    """For each row. Column `j` of the `k`-th rank is variable `k * d + j`."""
    ranks: list[int]

    @property
    def pattern(self) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
        """The rows and columns of the entries in any rank, and of the diagonal."""
        d = len(self.gradients)
        places = np.unique([i * d + k % d for i, row in enumerate(self.gradients) for k in (i, *row)])
        return (places // d).astype(np.int32), (places % d).astype(np.int32)

    @property
    def work(self) -> int:
        """About how many operands the Jacobian gathers."""
        nodes = self.code.graph.nodes
        counts = uses(nodes, [i for row in self.gradients for _, i in row.values()])
        return sum(len(node.operands) for node in compress(nodes, counts))

    def at(self, field: TracedFunction, rows: np.ndarray, columns: np.ndarray) -> Jacobians:
        """The function that gives the entries in these places, which broadcast."""
        graph, d, dtype = self.code.graph, len(self.gradients), field.jaxpr.outvars[0].aval.dtype

        def entry(i: int, k: int) -> int:
            return graph.sum([self.gradients[i][k]] if k in self.gradients[i] else [], dtype)

        outputs: Any = [np.vectorize(entry)(rows, columns + k * d) for k in range(len(self.ranks))]
        grouped = Grouped(self.code._replace(outputs=outputs), [1] * len(field.jaxpr.invars))
        run = runner(jax.make_jaxpr(grouped)(*(x.aval for x in field.jaxpr.invars)))
        return lambda field, t, y: dict(
            zip(self.ranks, run(field.constants, *jax.tree.leaves((t, y))), strict=True)
        )


def slopes(field: TracedFunction, y: Ranks, largest: int) -> Slopes | None:
    """`None` if the state enters an unknown operation, or one on more than `largest` entries."""
    ranks, starts = sorted(field.reads or {1}), np.cumsum([0, *(column[0].size for column in y)]).tolist()
    places = [
        (rank, start) for column, start in zip(y, starts, strict=False) for rank in range(1, len(column) + 1)
    ]
    firsts = {
        i: ranks.index(rank) * starts[-1] + start
        for i, (rank, start) in enumerate(places, len(field.constants) + 1)
        if rank in ranks
    }
    code = field.regrouped.code if isinstance(field.regrouped, _Regrouped) else None
    if code is None or code.opaque or any(mask is not None for mask in field.nonzeros):
        code = _read(field, y, largest, True)
    with suppress(TooLargeError):
        if code and (found := jacobian(code, firsts)):
            return Slopes(code._replace(graph=found[0]), found[1], ranks)
    return None

"""Which variables each entry of `f` reads, and how few derivatives give its whole Jacobian.

Rows and columns are the entries of `ravel(slope)`. Importing this file imports SciPy.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array, eye_array

from ..state.layout import Layout, Ranks
from ..state.vectors import ravel
from ..tracing.reading.dependence import dependence
from ..tracing.reading.incidence import Value, matrix
from ..tracing.tracers import is_traced
from .field import TracedFunction


def _constant(value: Any, nonzeros: np.ndarray | None) -> Value:
    if not is_traced(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return Value.constant(value)
    return Value(value.shape) if nonzeros is None else Value.constant(nonzeros, exact=False)


def traced_pattern(field: TracedFunction, y: Ranks) -> csr_array | None:
    """The union over the ranks of the patterns of the Jacobians. `None` if it is far from sparse."""
    starts = np.cumsum([0, *(column[0].size for column in y)])
    state = [
        Value(x.shape, eye_array(x.size, starts[-1], k=start, dtype=bool).tocsr())
        for column, start in zip(y, starts, strict=False)
        for x in column
    ]
    return dependence(
        field.jaxpr, [*map(_constant, field.constants, field.nonzeros), Value(()), *state], starts[-1]
    )


def patterns_by_rank(
    field: TracedFunction, y: Ranks
) -> tuple[list[csr_array], Bool[np.ndarray, " d"]] | None:
    """The pattern of the Jacobian in each rank, and which entries read the time. `None` as above."""
    starts, count = np.cumsum([0, *(column[0].size for column in y)]), max(map(len, y))
    d, size = starts[-1], count * starts[-1] + 1

    def value(shape: tuple[int, ...], start: int) -> Value:
        return Value(shape, eye_array(np.prod(shape, dtype=int), size, k=start, dtype=bool).tocsr())

    state = [
        value(x.shape, k * d + at)
        for column, at in zip(y, starts, strict=False)
        for k, x in enumerate(column)
    ]
    inputs = [*map(_constant, field.constants, field.nonzeros), value((), size - 1), *state]
    if (found := dependence(field.jaxpr, inputs, size)) is None:
        return None
    return [found[:, k * d : (k + 1) * d] for k in range(count)], found[:, -1:].toarray().ravel()


def given_pattern(layout: Layout, rows: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    """A user's pattern, which follows the order of their tree and counts a complex entry once."""
    starts = np.cumsum([0, *(np.prod(variable.shape, dtype=int) for variable in layout.variables)])
    if size != starts[-1]:
        raise ValueError(
            f"sparsity is {size}×{size}, but f returns {starts[-1]} numbers. Give it one row and one column "
            "for each, in the order of jax.tree.leaves. A Jet counts once, whatever its order."
        )
    numbers = [
        (start + np.arange(end - start).reshape(variable.shape)) * (1 + 1j if variable.is_complex else 1.0)
        for variable, start, end in zip(layout.variables, starts, starts[1:], strict=False)
    ]
    with jax.ensure_compile_time_eval():
        source = np.asarray(ravel(layout.to_slope(jax.tree.unflatten(layout.slope_tree, numbers)))).astype(
            int
        )
    packing = matrix(np.arange(len(source)), source, (len(source), size))
    return packing @ matrix(rows, columns, (size, size)) @ packing.T


class Colouring(NamedTuple):
    """Columns of one colour share no row, apart from the dense rows, so one product gives them all."""

    colours: Int[np.ndarray, " d"]
    dense_rows: Int[np.ndarray, " dense"]
    """Each is found by one transposed product."""
    sources: Int[np.ndarray, " entries"]
    """Where each entry of the pattern is among the products and then the transposed ones, flattened."""


def _greedy(pattern: csr_array) -> Int[np.ndarray, " d"]:
    """Each column in turn takes the first colour that none of its rows has seen. Sets are bit masks."""
    by_column = pattern.tocsc()
    ends, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    seen, colours = [0] * pattern.shape[0], []
    for start, end in pairwise(ends):
        taken = 0
        for row in rows[start:end]:
            taken |= seen[row]
        free = ~taken & (taken + 1)
        for row in rows[start:end]:
            seen[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)


def colour(pattern: csr_array, dense: Bool[np.ndarray, " d"]) -> Colouring:
    """For the entries in the order of `pattern.nonzero()`."""
    colours, (rows, columns), d = _greedy(pattern[~dense]), pattern.nonzero(), len(dense)
    transposed = (colours.max() + np.cumsum(dense)[rows]) * d + columns
    sources = np.where(dense[rows], transposed, colours[columns].astype(int) * d + rows)
    return Colouring(colours, np.flatnonzero(dense).astype(np.int32), sources.astype(np.int32))

"""A sparse LU factorisation and its solves, as loops over tables of single operations.

On a CPU each loop becomes one kernel, which compiles in the same short time at any size. An accelerator takes
the same operations in waves of independent ones. No rows are exchanged, and a tiny pivot is replaced,
so the result is meant for an iteration that checks it.

A batch is on the last axes. The factors have no derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, UInt32

from ..tracing.kernels import batch_last_kernel
from .dense import magnitude


@dataclass(frozen=True, eq=False)
class Tables:
    """The store starts as the negated matrix, so that each operation adds. Its first part is the factors."""

    entries: UInt32[np.ndarray, " store"]
    """Which of the matrix's entries each place in the store starts as. After them comes a 0."""
    pivots: UInt32[np.ndarray, "n 3"]
    """Where a pivot's inverse goes, where the pivot is, and the end of its `updates`."""
    updates: UInt32[np.ndarray, "updates 3"]
    """`store[i] += store[j] * store[k]`."""
    substitutions: UInt32[np.ndarray, "factors 2"]
    """For each factor, `work[i] += factor * work[j]`. The work is the right-hand side, then the solution."""

    @property
    def size(self) -> int:
        """Of the factors."""
        return len(self.substitutions)

    def __repr__(self) -> str:
        return f"Tables({len(self.pivots)} unknowns, {len(self.updates)} updates)"


def _inverse(pivot: Array) -> Array:
    """Of the negative. The matrix is the identity less something, so 1 is the scale of a pivot."""
    least = float(jnp.finfo(pivot.dtype).eps) ** 0.5
    return -1 / jnp.where(magnitude(pivot) < least, -least, pivot)


def _row(x: Any, i: Array) -> Array:
    return lax.dynamic_slice_in_dim(x, i, 1, allow_negative_indices=False)


def _with_row(x: Array, i: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(x, row, i, 0, allow_negative_indices=False)


def _store(tables: Tables, values: Array) -> Array:
    padded = jnp.concatenate([-values, jnp.zeros_like(values[:1])])
    return lax.optimization_barrier(padded).at[tables.entries].get(mode="promise_in_bounds")


def _factorise_in_turn(values: Array, *, tables: Tables) -> Array:
    def update(c: tuple[Array, Array]) -> tuple[Array, Array]:
        (i, j, k), store = _row(tables.updates, c[0])[0], c[1]
        return c[0] + 1, _with_row(store, i, _row(store, i) + _row(store, j) * _row(store, k))

    def eliminate(c: tuple[Array, Array], pivot: Array) -> tuple[tuple[Array, Array], None]:
        c = c[0], _with_row(c[1], pivot[0], _inverse(_row(c[1], pivot[1])))
        return lax.while_loop(lambda c: c[0] < pivot[2], update, c) if len(tables.updates) else c, None

    store = lax.scan(eliminate, (jnp.uint32(0), _store(tables, values)), jnp.asarray(tables.pivots))[0][1]
    return store[: len(tables.substitutions)]


def _waves(operations: np.ndarray, size: int) -> UInt32[np.ndarray, "3 waves width"]:
    """Operations `(i, j, k)` that add to `i` and read the others. Padding works on the place `size`."""
    ready, found = [0] * (size + 1), []
    for i, j, k in operations.tolist():
        found.append(max(ready[j], ready[k]))
        ready[i] = max(ready[i], found[-1] + 1)
    order, counts = np.argsort(found, kind="stable"), np.bincount(found)
    width = min(int(counts.max()), 4 * len(found) // len(counts))
    padded = -(-counts // width) * width
    waves = np.full((padded.sum(), 3), size, np.uint32)
    shifts = np.cumsum(np.r_[0, padded - counts])[:-1]
    waves[np.arange(len(found)) + np.repeat(shifts, counts)] = operations[order]
    return waves.T.reshape(3, -1, width)


def _in_waves(term: Callable[[Array, Array, Array], Array], operations: np.ndarray, store: Array) -> Array:
    """`term` gives what to add, from the two operands and whether the second is missing."""

    def wave(x: Array, places: tuple[Array, ...]) -> tuple[Array, None]:
        a, b = (x.at[j].get(mode="promise_in_bounds") for j in places[1:])
        alone = jnp.expand_dims(places[2] == len(store), range(1, x.ndim))
        return x.at[places[0]].add(term(a, b, alone), mode="promise_in_bounds"), None

    padded = jnp.concatenate([store, jnp.zeros_like(store[:1])])
    return lax.scan(wave, padded, tuple(_waves(operations, len(store))))[0][:-1]


def _factorise_in_waves(values: Array, *, tables: Tables) -> Array:
    store, (inverses, pivots, ends) = _store(tables, values), tables.pivots.T
    inversions = np.c_[inverses, pivots, np.full(len(ends), len(store))]
    operations = np.insert(tables.updates, np.r_[0, ends[:-1]].astype(int), inversions, axis=0)
    store = _in_waves(lambda a, b, alone: jnp.where(alone, _inverse(a), a * b), operations, store)
    return store[: len(tables.substitutions)]


def _work(vector: Array, transposed: bool) -> Array:
    return jnp.concatenate([vector, jnp.zeros_like(vector)][:: -1 if transposed else 1])


def _solve_in_turn(factors: Array, vector: Array, *, tables: Tables, transposed: bool) -> Array:
    last = np.uint32(len(factors) - 1)

    def substitute(k: Array, work: Array) -> Array:
        k = last - k if transposed else k
        i, j = _row(tables.substitutions, k)[0][:: -1 if transposed else 1]
        return _with_row(work, i, _row(work, i) + _row(factors, k) * _row(work, j))

    work = lax.fori_loop(np.uint32(0), last + 1, substitute, _work(vector, transposed))
    return work[: len(vector)] if transposed else work[len(vector) :]


def _solve_in_waves(factors: Array, vector: Array, *, tables: Tables, transposed: bool) -> Array:
    n, step = len(vector), -1 if transposed else 1
    operations = np.c_[tables.substitutions[:, ::step], 2 * n + np.arange(len(factors))][::step]
    factors = jnp.broadcast_to(factors, (len(factors), *vector.shape[1:]))
    work = _in_waves(lambda a, b, _: a * b, operations, jnp.concatenate([_work(vector, transposed), factors]))
    return work[:n] if transposed else work[n : 2 * n]


_factorise = batch_last_kernel(
    "factorise_by_tables", _factorise_in_turn, _factorise_in_waves, lambda tables: len(tables.substitutions)
)
_solve = batch_last_kernel(
    "solve_by_tables", _solve_in_turn, _solve_in_waves, lambda tables, **_: len(tables.pivots), linear=True
)


def factorise(tables: Tables, values: Inexact[Array, " entries"]) -> Inexact[Array, " factors"]:
    return _factorise(lax.stop_gradient(values), tables=tables)


def solve(
    tables: Tables, factors: Inexact[Array, " factors"], vector: Inexact[Array, " n"]
) -> Inexact[Array, " n"]:
    return _solve(lax.stop_gradient(factors), vector, tables=tables, transposed=False)

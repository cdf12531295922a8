"""A multifrontal factorisation whose every index is known while tracing.

Each level eliminates many small dense fronts `[[A, U], [L, ·]]` at once, so it is a few array operations on
any device. Fronts do not exchange pivots: the result is meant for an iteration that checks it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int, Shaped

from ..tracing.arrays import total

NARROW = 20
"""Fronts of up to this many unknowns are laid side by side, one in each lane of a vector."""


class TooLarge(ValueError):
    """The factors would take more memory than a plan may assume."""


class Level(NamedTuple):
    """So many fronts, each of which eliminates `p` unknowns and touches `q` later ones."""

    fronts: int
    p: int
    q: int

    @property
    def in_lanes(self) -> bool:
        """Whether the axis over fronts is the last of each array, rather than the first."""
        return self.p + self.q <= NARROW

    @property
    def by_lu(self) -> bool:
        """A large front that touches nothing later needs no inverse, which costs four times its LU."""
        return self.q == 0 and not self.in_lanes

    @property
    def entries(self) -> int:
        return self.fronts * self.p * (self.p + 2 * self.q)

    def shape(self, *sizes: int) -> tuple[int, ...]:
        return (*sizes, self.fronts) if self.in_lanes else (self.fronts, *sizes)

    def position(self, front: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
        """In a flat array that holds `size` numbers for each front."""
        return index * self.fronts + front if self.in_lanes else front * size + index

    def laid_out(self, by_front: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(by_front, 0, -1)) if self.in_lanes else by_front


@dataclass(frozen=True, eq=False)
class Elimination:
    """The indices of a factorisation. Padding points at one spare place, the last of each array."""

    levels: tuple[Level, ...]
    members: tuple[Int[np.ndarray, "..."], ...]
    """For each level, where its fronts' own unknowns and then their later ones are in the work vector."""
    updates: tuple[Int[np.ndarray, "..."], ...]
    """For each level, where its Schur complements go in the store."""
    entries: Int[np.ndarray, " store"]
    """Which of the matrix's entries each place in the store starts as. After them come a 0 and a 1."""
    slots: Int[np.ndarray, " n"]
    """Where each unknown is in the work vector."""
    unknowns: Int[np.ndarray, " slots"]
    """Which entry of a right-hand side each slot starts as."""

    @property
    def size(self) -> int:
        """Of the factors."""
        return sum(level.entries for level in self.levels)

    @property
    def multiplications(self) -> int:
        return sum(n * p * (p * p + q * (2 * p + q) if q else p * p // 3) for n, p, q in self.levels)


class Front(NamedTuple):
    """One level of factors."""

    upper: Inexact[Array, "..."]
    """`[A⁻¹, −A⁻¹U]`, or the LU factors of `A`: flat, in LAPACK's order, or a loop would copy them."""
    lower: Shaped[Array, "..."]
    """`−LA⁻¹`, or the permutation of the LU factors."""


def take(x: Array, index: np.ndarray) -> Array:
    """`x[index]` for a known index, without the code that checks it."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(x, index.reshape(-1, 1), numbers, (1,), mode="promise_in_bounds").reshape(index.shape)


def add_at(x: Array, index: np.ndarray, values: Array) -> Array:
    """`x.at[index].add(values)`, likewise."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(x, index.reshape(-1, 1), values.ravel(), numbers, mode="promise_in_bounds")


def _invert_lanes(a: Inexact[Array, "p p fronts"]) -> Inexact[Array, "p p fronts"]:
    """Gauss-Jordan elimination in place."""
    index = jnp.arange(len(a), dtype=np.int32)

    def eliminate(a: Array, k: Array) -> tuple[Array, None]:
        row, column = (lax.dynamic_index_in_dim(a, k, axis, allow_negative_indices=False) for axis in (0, 1))
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row = jnp.where(in_column, 1, row) * (
            1 / lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        )
        return jnp.where(in_row, row, jnp.where(in_column, 0, a) - column * row), None

    return lax.scan(eliminate, a, index)[0]


def _product(level: Level, a: Array, b: Array) -> Array:
    if not level.in_lanes:
        return jnp.matmul(a, b, precision="highest")
    return lax.optimization_barrier(total([a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))]))


def _apply(level: Level, a: Array, x: Array) -> Array:
    if not level.in_lanes:
        return jnp.einsum("fij,fj->fi", a, x, precision="highest")
    return lax.optimization_barrier(total([a[:, k] * x[k : k + 1] for k in range(len(x))]))


def _substitute(front: Front, x: Inexact[Array, "fronts p"]) -> Inexact[Array, "fronts p"]:
    lu = front.upper.reshape(*x.shape, x.shape[1]).mT
    x = jnp.take_along_axis(x, front.lower, axis=1, mode="promise_in_bounds")[..., None]
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(lu, x, left_side=True)[..., 0]


def factorise(plan: Elimination, values: Inexact[Array, " entries"]) -> tuple[Front, ...]:
    """Factors for `solve`."""
    store = take(
        lax.optimization_barrier(jnp.concatenate([values, np.array([0, 1], values.dtype)])), plan.entries
    )
    factors, start = [], 0
    for level, update in zip(plan.levels, plan.updates, strict=True):
        (fronts, p, q), columns = level, 1 if level.in_lanes else 2
        rows, below = jnp.split(store[start : start + level.entries], [fronts * p * (p + q)])
        a, u = jnp.split(rows.reshape(level.shape(p, p + q)), [p], columns)
        if level.by_lu:
            lu, _, permutation = lax.linalg.lu(a)
            factors.append(Front(lu.mT.ravel(), permutation))
            start += level.entries
            continue
        inverse = _invert_lanes(a) if level.in_lanes else jnp.linalg.inv(a)
        right, below = lax.optimization_barrier(
            (-_product(level, inverse, u), below.reshape(level.shape(q, p)))
        )
        factors.append(Front(jnp.concatenate([inverse, right], columns), -_product(level, below, inverse)))
        store, start = add_at(store, update, _product(level, below, right)), start + level.entries
    return tuple(factors)


def solve(
    plan: Elimination, factors: tuple[Front, ...], vector: Inexact[Array, " n"]
) -> Inexact[Array, " n"]:
    """Eliminate level by level, and substitute back."""
    work = take(lax.optimization_barrier(jnp.concatenate([vector, np.zeros(1, vector.dtype)])), plan.unknowns)
    starts = np.cumsum([0, *(level.fronts * level.p for level in plan.levels)]).tolist()
    steps = list(zip(plan.levels, plan.members, factors, starts, strict=False))
    for level, members, front, start in steps:
        if level.q:
            own = work[start : start + level.fronts * level.p].reshape(level.shape(level.p))
            boundary = members[level.p :] if level.in_lanes else members[:, level.p :]
            work = add_at(work, boundary, _apply(level, front.lower, own))
    for level, members, front, start in reversed(steps):
        known = lax.optimization_barrier(take(work, members))
        found = _substitute(front, known) if level.by_lu else _apply(level, front.upper, known)
        work = lax.dynamic_update_slice(work, found.ravel(), (start,))
    return take(lax.optimization_barrier(work), plan.slots)

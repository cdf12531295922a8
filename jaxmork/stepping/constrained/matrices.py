"""The Jacobians of a residual, the square system that they hold, and whether that is regular."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linear.dense import finite_or_zero
from ...problem.field import TracedFunction
from ...problem.implicit import zero_top
from ...problem.structure import Structure
from ...state.layout import Ranks
from ...state.vectors import ravel, scatter_like, unravel
from ...tracing.arrays import total
from ...tracing.regularity import is_regular
from ..implicit import shifted
from ..implicit.shifted import Vector
from ..implicit.storage import Factors, Storage

Matrices = dict[int, Array]
"""The Jacobian in each rank that is read. Rank 0 is the top derivative."""


def jacobians(
    storage: Storage, structure: Structure, field: TracedFunction, t: Array, columns: Ranks
) -> Matrices:
    found = {rank - 1: matrix for rank, matrix in shifted.jacobians(storage, field, t, columns).items()}
    if is_regular(field.jaxpr) or not structure.algebraic.any() or 1 not in found:
        return found
    # An infinite slope, as of a root at zero, spoils its whole row unless its variable is left out of it.
    like, algebraic = zero_top(columns), structure.algebraic
    starts = np.cumsum([0, *(x.size for x in like)]).clip(max=len(algebraic) - 1)

    def displaced(vector: Vector) -> Vector:
        moves = zip(columns, unravel(vector, like), algebraic[starts], strict=False)
        return ravel(field(t, tuple((c[0], c[1] + x) if flag and x.size else c for c, x, flag in moves)))

    own = finite_or_zero(storage.jacobian(displaced, ravel(like)))
    return found | {1: jnp.where(algebraic[storage.places(len(algebraic))[1]], own, found[1])}


def leading_matrix(storage: Storage, structure: Structure, matrices: Matrices, below: int = 0) -> Array:
    """The Jacobian of the differentiated equations in the leading derivatives, or in those so far `below`.

    Differentiating an equation does not change its derivative in the highest derivatives that it reads.
    """
    rows, columns = storage.places(len(structure.orders))
    ranks = (structure.leading[columns] + structure.differentiations[rows] + below).astype(np.int8)
    parts = [
        x if (ranks == rank).all() else jnp.where(ranks == rank, x, 0)
        for rank, x in matrices.items()
        if (ranks == rank).any()
    ]
    return total(parts) if parts else jnp.zeros_like(next(iter(matrices.values())))


def signs_like(x: Array) -> Array:
    """Fixed numbers between 1/2 and 1 in size, with no pattern."""
    noise = scatter_like(x)
    return (jnp.sign(noise) + noise) / 2


class Verdict(NamedTuple):
    singular: Bool[Array, ""]
    entry: Int[Array, ""]
    """If so, one that the system leaves open."""
    response: Vector
    """The solution for a right-hand side of the given `sizes`, by default those of the rows."""


def judge(storage: Storage, matrix: Array, like: Vector, sizes: Vector | None = None) -> Verdict:
    """A matrix is singular if rounding its entries changes a solution much, at any scale of its rows."""
    eps = jnp.finfo(like.dtype).eps
    # This turns an exact zero pivot into a tiny one, so that the solution shows the open direction.
    factors = storage.factorise(matrix * (1 + 2 * eps * signs_like(matrix)))

    def respond(terms: Vector, _: None) -> tuple[Vector, Vector]:
        found = storage.solve(factors, signs_like(terms) * terms)
        return storage.apply(abs(matrix), abs(found)), found

    rows = storage.apply(abs(matrix), jnp.ones_like(like))
    first, second = jnp.unstack(lax.scan(respond, rows if sizes is None else sizes, length=2)[1])
    entry = jnp.where((rows == 0).any(), jnp.argmin(rows), jnp.argmax(jnp.nan_to_num(abs(first))))
    return Verdict(~(eps**0.75 * abs(second).max() < abs(first).max()), entry.astype(jnp.int32), first)


def _column_sums(storage: Storage, matrix: Array, weights: Vector) -> Vector:
    return jax.linear_transpose(lambda x: storage.apply(abs(matrix), x), weights)(weights)[0]


def with_lag(storage: Storage, structure: Structure, matrices: Matrices, lag: Vector | None) -> Array:
    """The square system, if each top derivative also moves its rank 1 by `lag` times itself."""
    matrix = leading_matrix(storage, structure, matrices)
    if lag is None:
        return matrix
    return matrix + leading_matrix(storage, structure, matrices, 1) * lag[storage.places(len(lag))[1]]


def choose_lag(
    storage: Storage, structure: Structure, matrices: Matrices, like: Vector
) -> tuple[Vector, Any]:
    """A very short implicit Euler step for each entry if the mass matrix is singular, and else zero.

    Such a step is regular at index 1. At a higher index, which only the numbers show, the state's response
    grows as the step shrinks. The second result says so.
    """
    mass, below = (leading_matrix(storage, structure, matrices, k) for k in (0, 1))
    rows = storage.apply(abs(mass) + abs(below), jnp.ones_like(like))
    inertia, force = (_column_sums(storage, x, 1 / jnp.where(rows > 0, rows, 1)) for x in (mass, below))
    lag = jnp.where(inertia > 0, jnp.finfo(like.dtype).eps ** 0.5 * inertia / force, 1)
    lag = jnp.where((force > 0) & (structure.leading == 0), lag, 0)

    def trial(share: Float[Array, ""]) -> tuple[Array, Array]:
        verdict = judge(storage, with_lag(storage, structure, matrices, share * lag), like, rows)
        moves = jnp.where(structure.leading == 0, share * lag, 1) * verdict.response
        return verdict.singular, abs(moves).max()

    singular, sizes = lax.map(trial, np.array([0, 1, 16], like.dtype))
    return jnp.where(singular[0], lag, 0), singular[0] & ~(sizes[1] < 4 * sizes[2])


class Square(NamedTuple):
    """The square system at one point."""

    matrices: Matrices
    matrix: Array
    factors: Factors

    @classmethod
    def of(cls, storage: Storage, structure: Structure, matrices: Matrices, lag: Vector | None) -> "Square":
        matrix = with_lag(storage, structure, matrices, lag)
        return cls(matrices, matrix, storage.factorise(matrix))

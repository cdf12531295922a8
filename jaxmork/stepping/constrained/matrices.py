"""The Jacobians of a residual, the square system that they hold, and whether that is regular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linear.dense import finite_or_zero
from ...problem.field import TracedFunction
from ...problem.implicit import zero_top
from ...problem.structure import IndexAnalysis
from ...state.layout import Ranks
from ...state.vectors import ravel, scatter_like, unravel
from ...tracing.arrays import stack, total
from ...tracing.reading.regularity import is_regular
from ..implicit import shifted
from ..implicit.shifted import Vector
from ..implicit.storage import Factors, Storage

Matrices = dict[int, Array]
"""The Jacobian in each rank that is read. Rank 0 is the top derivative."""


def jacobians(
    storage: Storage, structure: IndexAnalysis, field: TracedFunction, t: Array, columns: Ranks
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


def leading_matrix(storage: Storage, structure: IndexAnalysis, matrices: Matrices, below: int = 0) -> Array:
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


class Singularity(NamedTuple):
    singular: Bool[Array, ""]
    entry: Int[Array, ""]
    """An entry that a singular system leaves open."""
    factors: Factors


def find_singularity(storage: Storage, matrix: Array, like: Vector) -> Singularity:
    """A matrix is singular if rounding its entries changes a solution much, at any scale of its rows."""
    eps = jnp.finfo(like.dtype).eps
    # This turns an exact zero pivot into a tiny one, so that the solution shows the open direction.
    factors = storage.factorise(matrix * (1 + 2 * eps * signs_like(matrix)))

    def respond(terms: Vector, _: None) -> tuple[Vector, Vector]:
        found = storage.solve(factors, signs_like(terms) * terms)
        return storage.apply(abs(matrix), abs(found)), found

    rows = storage.apply(abs(matrix), jnp.ones_like(like))
    first, second = jnp.unstack(lax.scan(respond, rows, length=2)[1])
    entry = jnp.where((rows == 0).any(), jnp.argmin(rows), jnp.argmax(jnp.nan_to_num(abs(first))))
    return Singularity(~(eps**0.75 * abs(second).max() < abs(first).max()), entry.astype(jnp.int32), factors)


def with_lag(storage: Storage, structure: IndexAnalysis, matrices: Matrices, lag: Vector | None) -> Array:
    """The square system, if each top derivative also moves its rank 1 by `lag` times itself."""
    matrix = leading_matrix(storage, structure, matrices)
    if lag is None:
        return matrix
    return matrix + leading_matrix(storage, structure, matrices, 1) * lag[storage.places(len(lag))[1]]


class Square(NamedTuple):
    """The square system at one point."""

    matrices: Matrices
    matrix: Array
    factors: Factors

    @classmethod
    def of(
        cls, storage: Storage, structure: IndexAnalysis, matrices: Matrices, lag: Vector | None
    ) -> "Square":
        matrix = with_lag(storage, structure, matrices, lag)
        return cls(matrices, matrix, storage.factorise(matrix))

    def solve_both(
        self, storage: Storage, structure: IndexAnalysis, lag: Vector, vectors: Float[Array, "2 d"]
    ) -> Float[Array, "2 d"]:
        """About the `(p, s)` with `M p + K s = vectors[0]` and `M s = vectors[1]`, even if `M` is singular.

        The factors are those of `M + K diag(lag)`. They answer with a huge vector of the kernel to what `M p`
        cannot meet, and that times the lag is the move `s`. The three solves share one copy of their code.
        """
        mass, force = (leading_matrix(storage, structure, self.matrices, k) for k in (0, 1))

        def solve(x: Vector, given: tuple[Array, ...]) -> tuple[Vector, Vector]:
            x = storage.solve(self.factors, given[2] + storage.apply(given[0] * mass - given[1] * force, x))
            return x, x

        zero, weights = jnp.zeros_like(vectors[0]), np.array([[0, 0, 1], [0, 1, 0]], lag.dtype)
        move, response, top = lax.scan(solve, zero, (*weights, stack([vectors[1], vectors[0], zero])))[1]
        return stack([top, move + lag * (response - top)])

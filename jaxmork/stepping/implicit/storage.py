"""How the `d×d` matrices of Newton's iteration are found, held and factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ...linear import dense, sparse, tables
from ...linear.products import Pattern
from ...problem.scalar_code import Jacobians
from ...tracing.sharding import vary, varying_axes

if TYPE_CHECKING:
    from ...problem.sparsity import Colouring
    from .chebyshev import Chebyshev

Vector = Inexact[Array, " d"]
Factors = Any
"""A tree of arrays, which only the storage that made it can read."""


@dataclass(frozen=True)
class Dense:
    """A matrix is a `d×d` array."""

    scales_rows: bool = False
    jacobians: Jacobians | None = None
    """Gives the Jacobians of the field faster than `jacobian` would."""
    plan = iteration = None

    def jacobian(self, function: Callable[[Vector], Vector], x: Vector) -> Float[Array, "d d"]:
        return jax.jacfwd(function)(x)

    def identity(self, like: Inexact[Array, "d d"]) -> Inexact[Array, "d d"]:
        return jnp.eye(len(like), dtype=like.dtype)

    def places(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of a matrix, up to broadcasting."""
        return np.arange(d, dtype=np.int32)[:, None], np.arange(d, dtype=np.int32)[None]

    pivots = identity

    def to_pivots(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return x

    apply = staticmethod(dense.apply)

    def least(self, matrix: Int[Array, "d d"], axis: int) -> Int[Array, " d"]:
        return matrix.min(axis=axis)

    def factorise(self, matrix: Inexact[Array, "d d"]) -> Factors:
        return (dense.factorise_scaled if self.scales_rows else dense.factorise)(matrix)

    def solve(self, factors: Factors, vector: Vector) -> Vector:
        return (dense.solve_scaled if self.scales_rows else dense.solve_factorised)(factors, vector)


@dataclass(frozen=True, eq=False)
class Sparse:
    """A matrix is a vector of its entries in the `pattern`, which includes the pivots."""

    pattern: Pattern
    plan: sparse.Elimination | tables.Tables | None
    """`None` if the factors would be too large, and then a step fails unless the `iteration` serves."""
    pivot_columns: Int[np.ndarray, " d"]
    """The unknown that each row eliminates."""
    colouring: "Colouring | Any" = None
    """`None` if there are `jacobians` of the field, and no other function will be differentiated."""
    jacobians: Jacobians | None = None
    iteration: "Chebyshev | None" = None
    """Stands in for the factorisation, in the steps where it is cheaper."""

    def jacobian(self, function: Callable[[Vector], Vector], x: Vector) -> Float[Array, " entries"]:
        def seeds(labels: Array, wanted: np.ndarray) -> Array:
            return vary((labels[None] == wanted[:, None]).astype(x.dtype), varying_axes(x))

        colours, dense_rows, sources = self.colouring
        tangents = seeds(jnp.asarray(colours), np.arange(colours.max() + 1, dtype=np.int32))
        products = jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(tangents)
        if len(dense_rows):
            cotangents = seeds(jnp.arange(len(x), dtype=np.int32), dense_rows)
            products = jnp.concatenate([products, *jax.vmap(jax.vjp(function, x)[1])(cotangents)])
        return sparse.take(lax.optimization_barrier(products.ravel()), sources)

    def identity(self, like: Inexact[Array, " entries"]) -> Inexact[Array, " entries"]:
        return jnp.asarray(self.pattern.rows == self.pattern.columns).astype(like.dtype)

    def places(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        return self.pattern.rows, self.pattern.columns

    def pivots(self, like: Inexact[Array, " entries"]) -> Inexact[Array, " entries"]:
        """The permutation matrix that can stand in for a singular one. `to_pivots` applies it."""
        return jnp.asarray(self.pivot_columns[self.pattern.rows] == self.pattern.columns).astype(like.dtype)

    def to_pivots(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return x if (np.diff(self.pivot_columns) > 0).all() else x[..., self.pivot_columns]

    def apply(self, matrix: Float[Array, " entries"], x: Vector) -> Vector:
        """The fronts have their scatters anyway, and one more is quicker to plan than gathers are."""
        if self._algorithm is tables:
            return self.pattern.gathered(matrix, x)
        terms = matrix * sparse.take(x, self.pattern.columns)
        return sparse.add_at(jnp.zeros_like(x), self.pattern.rows, terms)

    @property
    def _algorithm(self) -> Any:
        return tables if isinstance(self.plan, tables.Tables) else sparse

    def least(self, matrix: Int[Array, " entries"], axis: int) -> Int[Array, " d"]:
        """The least of the entries that are held, in each column for axis 0 and in each row for axis 1."""
        lines = self.pattern.rows if axis else self.pattern.columns
        return jax.ops.segment_min(matrix, lines, self.pattern.n)

    # A step uses these several times over. Under `jit` each is traced only once.
    @partial(jax.jit, static_argnums=0)
    def factorise(self, matrix: Inexact[Array, " entries"]) -> Factors:
        return self.plan and self._algorithm.factorise(self.plan, matrix)

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: Factors, vector: Vector) -> Vector:
        return self._algorithm.solve(self.plan, factors, vector) if self.plan else jnp.nan * vector


Storage = Dense | Sparse

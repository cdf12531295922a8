"""How the `d×d` matrices of Newton's iteration are found, held and factorised."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ...linear import dense, sparse
from ...problem.field import TracedFunction
from ...state.layout import Layout, Ranks
from ...state.vectors import ravel
from ...tracing.sharding import vary, varying_axes
from .solvers import Newton

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ...problem.sparsity import Colouring

logger = logging.getLogger("jaxmork")

SMALLEST_SPARSE = 64
"""Below this, what a sparse factorisation saves does not repay its compilation."""
LARGE_DENSE = 3000
"""From here on a dense factorisation takes seconds, which is worth a warning."""

Vector = Inexact[Array, " d"]
Factors = Any
"""A tree of arrays, which only the storage that made it can read."""


@dataclass(frozen=True)
class Dense:
    """A matrix is a `d×d` array."""

    scales_rows: bool = False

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
    """A matrix is a vector of its entries at `rows` and `columns`, which include the pivots."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    colouring: "Colouring"
    plan: sparse.Elimination
    pivot_columns: Int[np.ndarray, " d"]
    """The unknown that each row eliminates."""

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
        return jnp.asarray(self.rows == self.columns).astype(like.dtype)

    def places(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def pivots(self, like: Inexact[Array, " entries"]) -> Inexact[Array, " entries"]:
        """The permutation matrix that can stand in for a singular one. `to_pivots` applies it."""
        return jnp.asarray(self.pivot_columns[self.rows] == self.columns).astype(like.dtype)

    def to_pivots(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return x if (np.diff(self.pivot_columns) > 0).all() else x[..., self.pivot_columns]

    def apply(self, matrix: Float[Array, " entries"], x: Vector) -> Vector:
        return sparse.add_at(jnp.zeros_like(x), self.rows, matrix * sparse.take(x, self.columns))

    def least(self, matrix: Int[Array, " entries"], axis: int) -> Int[Array, " d"]:
        """The least of the entries that are held, in each column for axis 0 and in each row for axis 1."""
        return jax.ops.segment_min(matrix, self.rows if axis else self.columns, len(self.pivot_columns))

    # A step uses these several times over. Under `jit` each is traced only once.
    @partial(jax.jit, static_argnums=0)
    def factorise(self, matrix: Inexact[Array, " entries"]) -> Factors:
        return sparse.factorise(self.plan, matrix)

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: Factors, vector: Vector) -> Vector:
        return sparse.solve(self.plan, factors, vector)


Storage = Dense | Sparse


def _is_reversible(field: TracedFunction, y: Ranks) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda y: ravel(field(jnp.zeros((), y[0][0].dtype), y)).sum()), y)
    except (ValueError, NotImplementedError):
        return False
    return True


def _sparse(pattern: "csr_array", field: TracedFunction, y: Ranks, safe: "csr_array | None") -> Sparse | None:
    """`safe` holds the entries that can serve as pivots, unless the diagonal can."""
    from scipy.sparse import csr_array

    from ...linear.dissection import crowded
    from ...linear.fronts import plan
    from ...linear.pivots import static_pivots
    from ...problem.sparsity import colour

    d = pattern.shape[0]
    pivots, late = (np.arange(d), None) if safe is None else static_pivots(safe)
    pattern = (pattern + csr_array((np.ones(d, bool), (np.arange(d), pivots)), (d, d))).tocsr()
    rows, columns = (index.astype(np.int32) for index in pattern.nonzero())
    if len(rows) > d * d / 4 or (elimination := plan(pivots[rows], columns, d, late)) is None:
        return None
    dense_rows = crowded(np.diff(pattern.indptr))
    dense_rows &= dense_rows.any() and _is_reversible(field, y)
    unknowns = np.append(np.argsort(pivots), d).astype(np.int32)[elimination.unknowns]
    return Sparse(rows, columns, colour(pattern, dense_rows), replace(elimination, unknowns=unknowns), pivots)


def _pattern(solver: Newton, field: TracedFunction, layout: Layout, y: Ranks) -> "csr_array | None":
    # SciPy is slow to import, so only large problems load it.
    from ...problem.sparsity import given_pattern, traced_pattern

    given = solver.sparsity
    return traced_pattern(field, y) if given is None else given_pattern(layout, *given.entries)


def choose_storage(
    solver: Newton,
    field: TracedFunction,
    layout: Layout,
    y: Ranks,
    patterns: tuple["csr_array | None", "csr_array | None"] | None = None,
) -> Storage:
    """Sparse where that takes less work. The choice goes to the log.

    A residual comes with two `patterns`: its own, and that of the entries which can serve as pivots.
    """
    d, full = sum(column[0].size for column in y), Dense(scales_rows=patterns is not None)
    if solver.linear_solver is not None or (d < SMALLEST_SPARSE and solver.sparsity is None):
        return full
    pattern, safe = patterns or (None, None)
    if any(v.is_sharded for v in layout.variables):
        pattern = None
    elif patterns is None or solver.sparsity is not None:
        pattern = _pattern(solver, field, layout, y)
    found = None if pattern is None else _sparse(pattern, field, y, safe)
    if found is None:
        logger.log(
            logging.INFO if d < LARGE_DENSE else logging.WARNING,
            "Dense factorisation of %d unknowns. If the Jacobian is sparse, let f close over its indices and "
            "matrices, or pass jm.Newton(sparsity=...). If not, try jm.Newton(linear_solver=...).",
            d,
        )
        return full
    logger.info(
        "Sparse factorisation of %d unknowns: %d entries in %d colours and %d dense rows, %d in the factors.",
        d,
        len(found.rows),
        found.colouring.colours.max() + 1,
        len(found.colouring.dense_rows),
        sum(level.entries for level in found.plan.levels),
    )
    return found

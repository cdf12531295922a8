"""Linear systems, factorised once and solved often."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Inexact

TINY_SYSTEM = 12
"""Up to this size plain array operations beat LAPACK, whose calls stop a loop from becoming one kernel."""


def _size(x: Array) -> Array:
    return abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)


def _invert(matrix: Inexact[Array, "d d"]) -> Inexact[Array, "d d"]:
    """Gauss-Jordan elimination with partial pivoting."""
    d = len(matrix)
    if d == 1:
        return 1 / matrix
    rows = jnp.arange(d, dtype=jnp.int32)

    def eliminate(work: Array, k: Array) -> tuple[Array, None]:
        candidates = jnp.where(rows >= k, _size(jax.lax.dynamic_index_in_dim(work, k, 1, False)), -1)
        pivot = jax.lax.argmax(candidates, 0, jnp.int32)
        best, displaced = (jax.lax.dynamic_index_in_dim(work, i, 0) for i in (pivot, k))
        best = best * (1 / jax.lax.dynamic_index_in_dim(best, k, 1))
        work = jnp.where((rows == pivot)[:, None], displaced, work)
        work = work - jax.lax.dynamic_index_in_dim(work, k, 1) * best
        return jnp.where((rows == k)[:, None], best, work), None

    augmented = jnp.concatenate([matrix, jnp.eye(d, dtype=matrix.dtype)], axis=1)
    return jax.lax.scan(eliminate, augmented, rows)[0][:, d:]


def apply(matrix: Inexact[Array, "d d"], vector: Inexact[Array, " d"]) -> Inexact[Array, " d"]:
    """`matrix @ vector` at full precision on every device."""
    if len(matrix) <= TINY_SYSTEM:
        return (matrix * vector[None]).sum(axis=1)
    return jnp.matmul(matrix, vector, precision="highest")


def factorise(matrix: Inexact[Array, "d d"]) -> Any:
    """Factors for `solve_factorised`."""
    return _invert(matrix) if len(matrix) <= TINY_SYSTEM else lu_factor(matrix)


def solve_factorised(factors: Any, vector: Inexact[Array, " d"]) -> Inexact[Array, " d"]:
    return lu_solve(factors, vector) if isinstance(factors, tuple) else apply(factors, vector)


def finite_or_zero(x: Array) -> Array:
    """Newton's iteration needs only an approximate Jacobian, so an undefined entry can count as zero."""
    return jnp.where(jnp.isfinite(x), x, 0)


def lineax_solver(
    linear_solver: Any, operator: Callable[[Array], Array], like: Array
) -> Callable[[Array], Array]:
    """The inverse of `operator` by a Lineax solver, which sees only its products. NaN if it fails."""
    import lineax as lx  # Slow to import, and only needed by those who already have.

    system = lx.FunctionLinearOperator(operator, jax.ShapeDtypeStruct(like.shape, like.dtype))
    state = linear_solver.init(system, {})

    def solve(vector: Array) -> Array:
        # Scaling makes the solver's absolute tolerance relative: Newton's right-hand sides tend to zero.
        scale = jax.lax.stop_gradient(jnp.max(_size(vector)))
        scale = jnp.where(scale > 0, scale, 1).astype(vector.dtype)
        solution = lx.linear_solve(system, vector / scale, linear_solver, state=state, throw=False)
        return jnp.where(solution.result == lx.RESULTS.successful, solution.value * scale, jnp.nan)

    return solve

"""Derivatives of the stages of Radau IIA, from the split systems and their transposes.

Those systems hold one Jacobian for all stages, which may be old or have a wrong pattern. They only speed up
an iteration on the exact derivative, so they cannot change its result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linear.krylov import conjugate_residual, norm
from ..stages import BlockMap
from .iteration import Unknowns
from .shifted import Vector


def _within(residual: Unknowns, bound: Unknowns, weight: Vector) -> Bool[Array, ""]:
    """In the plain norm and in the weighted one: a derivative may follow the scales of the state, or not."""
    return (norm(residual) <= norm(bound)) & (norm(residual * weight[None]) <= norm(bound * weight[None]))


def refined_tangent(
    inverse: Callable[[Unknowns], Unknowns],
    sizes: Vector,
    accuracy: Float[Array, ""],
    operator: BlockMap,
    vector: Unknowns,
) -> Unknowns:
    """A `TangentSolver`, given an approximate `inverse` and the size of each variable.

    On a stable problem the error is no larger than the residual. A tangent's is held against the tangent. A
    cotangent's later multiplies a tangent, so it is held against the right-hand side.
    """
    tiny = jnp.finfo(sizes.dtype).eps ** 2
    sizes = jnp.fmax(sizes / jnp.max(sizes), tiny)

    def solve(product: BlockMap, b: Unknowns) -> Unknowns:
        weight = jnp.where(sizes > tiny, 1 / sizes, 1)
        return conjugate_residual(product, inverse, b, lambda _, x, r: _within(r, accuracy * x, weight))

    def solve_transposed(product: BlockMap, b: Unknowns) -> Unknowns:
        transposed = jax.linear_transpose(inverse, b)
        weight = jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps)
        return conjugate_residual(
            product, lambda r: transposed(r)[0], b, lambda b, _, r: _within(r, accuracy * b, weight)
        )

    return lax.custom_linear_solve(operator, vector, solve, solve_transposed)

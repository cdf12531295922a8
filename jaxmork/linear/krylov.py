"""The solution of a system from its products and an approximate inverse."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..tracing.control_flow import select, while_any

Vector = Float[Array, " *n"]
Operator = Callable[[Vector], Vector]

DIRECTIONS = 12
"""How many of the latest directions a new one is made orthogonal to."""
ITERATIONS = 300


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    solved: Bool[Array, ""]
    iterations: Int[Array, ""]
    directions: Float[Array, "directions *n"]
    images: Float[Array, "directions *n"]
    """The operator applied to each direction. They are orthonormal."""


def _size(x: Vector) -> Float[Array, ""]:
    largest = jnp.max(abs(x))
    return jnp.where(largest > 0, largest, 1)


def conjugate_residual(
    operator: Operator, inverse: Operator, vector: Vector, solved: Callable[[Vector, Vector], Bool[Array, ""]]
) -> Vector:
    """The generalised conjugate residual method, until `solved(x, residual)`. NaN if that never holds.

    With a good `inverse` it is iterative refinement, and ends within a few iterations. The loop holds a
    single copy of `inverse`, which is slow to compile, where JAX and Lineax hold several. The residual is
    updated, never recomputed, so rounding puts no floor under it.
    """

    def running(c: _Iterate) -> Bool[Array, ""]:
        return ~c.solved & (c.iterations < ITERATIONS) & jnp.isfinite(c.residual).all()

    def body(c: _Iterate) -> _Iterate:
        def orthogonalise(k: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            overlap = jnp.sum(c.images[k] * pair[1])
            return pair[0] - overlap * c.directions[k], pair[1] - overlap * c.images[k]

        direction = inverse(c.residual / _size(c.residual))
        earlier, slot = jnp.minimum(c.iterations, DIRECTIONS), c.iterations % DIRECTIONS
        direction, image = lax.fori_loop(
            jnp.int32(0), earlier, orthogonalise, (direction, operator(direction))
        )
        scale = lax.rsqrt(jnp.sum(image * image))
        direction, image = scale * direction, scale * image
        step = jnp.sum(image * c.residual)
        x, residual = select(c.solved, c[:2], (c.x + step * direction, c.residual - step * image))
        directions = lax.dynamic_update_index_in_dim(c.directions, direction, slot, 0)
        images = lax.dynamic_update_index_in_dim(c.images, image, slot, 0)
        return _Iterate(x, residual, c.solved | solved(x, residual), c.iterations + 1, directions, images)

    zero, blank = jnp.zeros_like(vector), jnp.zeros((DIRECTIONS, *vector.shape), vector.dtype)
    end = while_any(running, body, _Iterate(zero, vector, (vector == 0).all(), jnp.int32(0), blank, blank))
    return jnp.where(end.solved, end.x, jnp.nan)

"""Steering how XLA fuses operations."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

FUSION_STOPS_AT_BARRIERS = jax.__version_info__ >= (0, 12)


def once(tree: T) -> T:
    """Compute these values once. XLA would otherwise recompute them in each operation that uses them."""

    def leaf(x: Array) -> Array:
        if FUSION_STOPS_AT_BARRIERS or not jnp.issubdtype(x.dtype, jnp.floating):
            return lax.optimization_barrier(x)
        # Older compilers drop barriers before they fuse, but never repeat a division, even by a disguised 1.
        return x / lax.min(lax.max(lax.stop_gradient(x), x.dtype.type(1)), x.dtype.type(1))

    return jax.tree.map(leaf, tree)

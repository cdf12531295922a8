"""Steering how XLA fuses operations."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .markers import linear_marker
from .sharding import is_on_mesh

T = TypeVar("T")

FUSION_STOPS_AT_BARRIERS = jax.__version_info__ >= (0, 12)
UNSPLIT, ONE_PASS = 32, 2**14
"""XLA leaves a reduction whole up to the first size. Beyond the second, its pieces run faster."""


def _divided(x: Array) -> Array:
    """Older compilers drop barriers before they fuse, but never repeat a division, even by a disguised 1."""
    return x / lax.min(lax.max(x, x.dtype.type(1)), x.dtype.type(1))


# Each derivative needs a divisor of its own: XLA turns one that a batch of tangents shares into a factor.
_divided_p = linear_marker("divided", _divided)


def once(tree: T) -> T:
    """Compute these values once. XLA would otherwise recompute them in each operation that uses them."""

    def leaf(x: Array) -> Array:
        if FUSION_STOPS_AT_BARRIERS or not jnp.issubdtype(x.dtype, jnp.floating):
            return lax.optimization_barrier(x)
        return _divided_p.bind(x)

    return jax.tree.map(leaf, tree)


def any_in_one_pass(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`flags.any()` as one kernel. XLA splits a long reduction into several, unless it has two results."""
    if flags.size <= UNSPLIT or flags.size > ONE_PASS or is_on_mesh(flags):
        return flags.any()
    some, none = lax.reduce(
        (flags, ~flags), (np.False_, np.True_), lambda a, b: (a[0] | b[0], a[1] & b[1]), range(flags.ndim)
    )
    return some | ~none

"""The variables of a state as one real vector, for linear algebra."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .layout import Slope


def ravel(slope: Slope, leading: int = 0) -> Float[Array, "*leading d"]:
    """Join the variables, keeping `leading` axes. Complex ones are split, since `f` need not be analytic."""
    parts = [part for x in slope for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([x.reshape(*x.shape[:leading], prod(x.shape[leading:])) for x in parts], axis=-1)


def unravel(vector: Float[Array, "*leading d"], like: Slope) -> Slope:
    """The inverse of `ravel`. `like` gives shapes and dtypes, without the leading axes."""
    sizes = [x.size for x in like for _ in range(1 + jnp.iscomplexobj(x))]
    parts = iter(jnp.split(vector, np.cumsum(sizes)[:-1].tolist(), axis=-1))
    flat = [jax.lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(x) else next(parts) for x in like]
    return tuple(x.reshape(vector.shape[:-1] + model.shape) for x, model in zip(flat, like, strict=True))


def times(factor: Array | float, x: Array) -> Array:
    """A real factor times a real or complex array, also under strict dtype promotion."""
    if isinstance(factor, float) or not jnp.iscomplexobj(x):
        return factor * x
    return jax.lax.complex(factor * x.real, factor * x.imag)


def outer(column: Float[Array | np.ndarray, " rows"], x: Array) -> Array:
    """`column[r] * x` for each row `r`, along a new leading axis."""
    return times(jnp.asarray(column, x.real.dtype).reshape((-1,) + (1,) * x.ndim), x[None])


def mix(matrix: Float[Array | np.ndarray, "rows terms"], terms: Array | list[Array]) -> Array:
    """`matrix @ terms` as scaled sums: accelerators round the inputs of a true product to fewer bits."""
    products = [outer(matrix[:, i], terms[i]) for i in range(matrix.shape[1])]
    return sum(products[1:], products[0])

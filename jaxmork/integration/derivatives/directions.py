"""The directions, in the space of the inputs that are differentiated, whose derivatives control the steps."""

from itertools import accumulate
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...state.layout import Ranks
from ...stepping.tolerance import Tolerance

Scaling = Literal["relative", "absolute", "larger"]
"""Whether an input moves by its own size, by 1, or by the larger of the two."""

STRIDES = {"relative": 2654435769, "absolute": 1779033703, "larger": 2654435769}
"""2³² times the fractions of the golden ratio and of √2, whose multiples keep the widest distances."""
SHORT = 4096
"""Up to this size, the shares of an array are compiled in as constants, which cost no kernel."""


class Direction(NamedTuple):
    """A change of the inputs. What does not move is left out, or `None`."""

    parameters: list[Array]
    tstops: Float[Array, " tstops"] | None
    y: Ranks | None


def _shares(like: Array, first: int, stride: int) -> Array | np.ndarray:
    """Numbers from 1/2 to 1 in size, with arbitrary signs, for entries that are counted from `first`.

    No two have the same size, and nearby entries differ the most. The exponential leaves no sum with whole
    coefficients that is zero, as a second difference of evenly spaced numbers would be.
    """
    xp: Any = np if like.size <= SHORT else jnp
    phase = (xp.arange(like.size, dtype=np.uint32) + np.uint32(first % 2**32)) * np.uint32(stride)
    scrambled = (phase ^ (phase >> 15)) * np.uint32(0x85EBCA6B)
    size = xp.exp(phase.astype(np.float32) * np.float32(-0.7 / 2**32))
    shares = xp.where(scrambled >> 31 == 0, size, -size).astype(like.dtype)
    if jnp.iscomplexobj(like):
        # A function may read the real part alone, or the imaginary one.
        shares = shares * xp.exp(1j * (0.3 + abs(shares) / 2).astype(like.dtype))
    return shares.reshape(like.shape)


def mixed(sizes: PyTree, scaling: Scaling) -> PyTree:
    """Between half and all of each size, so that no sum or difference of entries cancels."""
    leaves, tree = jax.tree.flatten(sizes)
    firsts = accumulate((x.size for x in leaves), initial=1)
    parts = [x * _shares(x, n, STRIDES[scaling]) for x, n in zip(leaves, firsts, strict=False)]
    return jax.tree.unflatten(tree, parts)


def _parameter_sizes(x: Array, scaling: Scaling) -> Array:
    """An entry that is zero has no scale of its own, and one that is infinite or NaN cannot move."""
    size = {
        "relative": lambda: jnp.where(x == 0, 1, abs(x)),
        "absolute": lambda: jnp.ones_like(abs(x)),
        "larger": lambda: jnp.maximum(abs(x), 1),
    }[scaling]()
    return jnp.where(jnp.isfinite(x), size, 0).astype(x.dtype)


def state_sizes(y: Ranks, tolerance: Tolerance, scaling: Scaling) -> Ranks:
    """An entry's own size includes `atol / rtol`, below which the user counts it as small."""

    def size(x: Array, rtol: Array, atol: Array) -> Array:
        floor = atol / jnp.where(rtol > 0, rtol, atol)
        found = abs(x) + jnp.where(atol > 2 * jnp.finfo(x.dtype).tiny, floor, 0)
        return jnp.where(found > 0, found, 1)

    return jax.tree.map(jnp.ones_like, y) if scaling == "absolute" else jax.tree.map(size, y, *tolerance)


def sizes_of(inputs: Direction, tolerance: Tolerance, scaling: Scaling) -> Direction:
    """By how much each of these `inputs` moves. A time moves by the length of the span, or at most by 1."""
    parameters, tstops, y = inputs
    return Direction(
        [_parameter_sizes(x, scaling) for x in parameters],
        None if tstops is None else jnp.zeros_like(tstops) + jnp.minimum(tstops[-1] - tstops[0], 1),
        None if y is None else state_sizes(y, tolerance, scaling),
    )

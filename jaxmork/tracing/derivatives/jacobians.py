"""Whole Jacobians of small computations, in one forward pass that carries a batch of tangents."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import batching
from jaxtyping import Array, PyTree

from ..arrays import total
from ..markers import marker
from .programs import is_moving

_DIRECTIONS: Hashable = "jaxmork tangent directions"


def _largest(axis: Any, operands: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, int | None]:
    (x,), (dim,) = operands, dims
    if axis.name != _DIRECTIONS:
        return _largest_p.bind(x), dim
    return x if dim is None else reduce(jnp.maximum, jnp.unstack(x, axis=dim)), None


_largest_p = marker("largest_over_columns")
batching.fancy_primitive_batchers[_largest_p] = _largest


def largest_over_columns(x: Array) -> Array:
    """Inside `with_jacobian`, the largest `x` of any column. It has no derivative."""
    return _largest_p.bind(x)


@jax.custom_jvp
def own_column(tree: PyTree, size: Array) -> PyTree:
    """Inside `with_jacobian`, this column of `tree`'s Jacobian times `size`, as a constant.

    Entries that are not finite are zero here. The Jacobian keeps them, so they show there.
    """
    return jax.tree.map(jnp.zeros_like, tree)


def _own_column_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    def value(x: Array, tangent: Any) -> Array:
        if not is_moving(tangent):
            return jnp.zeros_like(x)
        return primals[1].astype(x.dtype) * jnp.where(jnp.isfinite(tangent), tangent, 0)

    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), primals[0])
    return jax.tree.map(value, primals[0], tangents[0]), zeros


own_column.defjvp(_own_column_jvp, symbolic_zeros=True)


def unit_vectors(like: Sequence[Array]) -> list[np.ndarray]:
    """Along a new leading axis, one for each entry of all these arrays."""
    ends = list(accumulate(x.size for x in like))
    parts = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [part.reshape(ends[-1], *x.shape).astype(x.dtype) for part, x in zip(parts, like, strict=True)]


def with_jacobian(
    function: Callable[[list[Array], Any], tuple[PyTree, PyTree]], x: list[Array], sizes: list[Array] | None
) -> tuple[PyTree, PyTree, PyTree]:
    """The function's first result; its Jacobian, with a leading axis for the entries of `x`; and its second.

    The function also gets its column's entry of `sizes`, if they are given, for `own_column`.
    """

    def column(direction: list[Any], size: Array | None) -> tuple[PyTree, PyTree, PyTree]:
        return jax.jvp(lambda x: function(x, size), (x,), (direction,), has_aux=True)

    dtype = max((part.dtype for part in x), key=lambda dtype: dtype.itemsize)
    flat = None if sizes is None else jnp.concatenate([part.ravel().astype(dtype) for part in sizes])
    return jax.vmap(column, out_axes=(None, 0, None), axis_name=_DIRECTIONS)(unit_vectors(x), flat)


def contracted(matrix: Array, vector: Array) -> Array:
    """The sum over the trailing axes. An entry of exactly zero contributes zero, even against NaN."""
    terms = jnp.where(vector[None] == 0, 0, matrix * vector[None].astype(matrix.dtype))
    return terms.sum(axis=tuple(range(1, terms.ndim)))


def split_like(vector: Array, like: Sequence[Array]) -> list[Array]:
    parts = jax.lax.split(vector, [x.size for x in like]) if len(like) > 1 else [vector]
    return [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, like, strict=True)]


def pulled_back(jacobian: PyTree, cotangent: PyTree, x: list[Array]) -> list[Array]:
    """The cotangent of `x`, from what `with_jacobian` found."""
    dtype = jnp.result_type(*(leaf.dtype for leaf in x), *(c.dtype for c in jax.tree.leaves(cotangent)))
    parts = jax.tree.leaves(jax.tree.map(contracted, jacobian, cotangent))
    return split_like(total([part.astype(dtype) for part in parts]), x)


def pushed_forward(jacobian: PyTree, x: list[Array]) -> PyTree:
    """The linear function of `x` that has this Jacobian."""

    def leaf(rows: Array) -> Array:
        vector = jnp.concatenate([part.ravel().astype(rows.dtype) for part in x])
        return (rows * vector.reshape((-1,) + (1,) * (rows.ndim - 1))).sum(axis=0)

    return jax.tree.map(leaf, jacobian)

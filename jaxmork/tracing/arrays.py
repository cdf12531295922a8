"""Small array operations that trace to as few equations as possible."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def along(column: Array | np.ndarray, x: Array) -> Array | np.ndarray:
    """`column`, shaped to broadcast along the leading axes of `x`."""
    return column.reshape(column.shape + (1,) * (x.ndim - column.ndim))


def total(terms: Sequence[Array]) -> Array:
    """`sum`, without the leading zero."""
    return sum(terms[1:], terms[0])


def stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.stack`, which under `vmap` with explicit sharding fails on partly mapped inputs."""
    return jnp.concatenate([jnp.expand_dims(x, axis) for x in arrays], axis=axis)


def every(flags: Iterable[Any]) -> Any:
    """`all` for traced booleans."""
    return reduce(operator.and_, flags, np.True_)


def some(flags: Iterable[Any]) -> Any:
    """`any` for traced booleans."""
    return reduce(operator.or_, flags, np.False_)


def is_finite(tree: Any) -> Any:
    """Whether all entries of all leaves are finite."""
    return every(jnp.isfinite(x).all() for x in jax.tree.leaves(tree))


def stack_trees(trees: Sequence[Any]) -> Any:
    """`stack`, leaf by leaf."""
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def zeros_for(types: Any) -> Any:
    """A tree of zeros, with the shapes and dtypes that `jax.eval_shape` gave."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)

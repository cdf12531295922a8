"""Arrays with a leading axis of slots, written and read inside loops."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

T = TypeVar("T")

SHARED = 64
"""Leaves up to this size share a buffer: each buffer costs a kernel, or under `vmap` a scatter, per step."""


def allocate(like: T, slots: int) -> T:
    return jax.tree.map(lambda x: lax.broadcast(jnp.zeros_like(x), (slots,)), like)


def write(buffers: T, slot: Int[Array, ""], value: T) -> T:
    def leaf(buffer: Array, x: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(buffer, x[None], slot, 0, allow_negative_indices=False)

    return jax.tree.map(leaf, buffers, value)


def read(buffers: T, slot: Int[Array, ""]) -> T:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, slot, 0, False, allow_negative_indices=False), buffers
    )


class Packing(NamedTuple):
    """Joins the small leaves of a tree into one vector for each dtype."""

    tree: Any
    leaves: list[jax.ShapeDtypeStruct]
    groups: list[list[int]]

    @classmethod
    def of(cls, like: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(like)
        groups: dict[Any, list[int]] = {}
        for i, x in enumerate(leaves):
            shares = x.size <= SHARED and not any(jax.typeof(x).sharding.spec)
            groups.setdefault(_stored(x.dtype) if shares else i, []).append(i)
        return cls(tree, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves], list(groups.values()))

    @property
    def nbytes(self) -> int:
        return sum(x.size * x.dtype.itemsize for x in self.leaves)

    def pack(self, value: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(value)
        return [
            jnp.concatenate([leaves[i].astype(_stored(leaves[i].dtype)).ravel() for i in group])
            if len(group) > 1
            else leaves[group[0]]
            for group in self.groups
        ]

    def unpack(self, packed: list[Array]) -> PyTree:
        leaves = {}
        for group, array in zip(self.groups, packed, strict=True):
            parts = lax.split(array, [self.leaves[i].size for i in group]) if len(group) > 1 else [array]
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(self.leaves[i].shape).astype(self.leaves[i].dtype)
        return jax.tree.unflatten(self.tree, [leaves[i] for i in range(len(leaves))])


def _stored(dtype: np.dtype) -> str:
    return "int32" if dtype == np.bool_ else dtype.name


def sliced(array: Array, index: Int[Array, ""], size: int) -> Array:
    """`array[index : index + size]`. An array of that size needs no index, which saves a gather."""
    if len(array) == size:
        return array
    if jax.typeof(index).sharding.mesh.explicit_axes:
        # JAX cannot gather from an unmapped array at explicitly sharded indices. XLA drops this select.
        array = jnp.where(index >= 0, array, array)
    return lax.dynamic_slice_in_dim(array, index, size, allow_negative_indices=False)

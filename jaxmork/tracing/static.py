"""Pass any tree through `jit`: arrays are traced, and the rest is compiled in."""

from collections.abc import Callable, Hashable, Iterable
from enum import Enum
from functools import cached_property, lru_cache, wraps
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .tracers import is_traced

PROGRAMS = 64
"""How many compiled programs each entry point keeps. One takes a few megabytes."""
IMMUTABLE = ("builtins", "jax", "jaxlib", "jaxmork", "numpy")
"""The packages whose hashable objects do not change."""


def content(array: Any) -> Hashable:
    """Equal for arrays of equal type and entries."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        return array.dtype, content(jax.random.key_data(array))
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()


def identity(value: Any, depth: int = 8) -> Any:
    """Equal for values that no program could tell apart. If that cannot be known, it equals nothing.

    Python's own equality does not do: `0.0 == -0.0`, and an object still equals itself after it has changed.
    """
    if eqx.is_array(value) or isinstance(value, float | complex):
        return object() if is_traced(value) else (isinstance(value, float | complex), content(value))
    if depth and isinstance(value, tuple | list | dict):
        parts = value.items() if isinstance(value, dict) else value
        return type(value), *(identity(part, depth - 1) for part in parts)
    try:
        hash(value)
    except TypeError:
        return object()
    if isinstance(value, Enum | type) or type(value).__module__.partition(".")[0] in IMMUTABLE:
        return object() if isinstance(value, tuple) else (type(value), value)
    return (type(value), value, identity(object.__getstate__(value), depth - 1)) if depth else object()


class Static:
    """A value that `jit` compiles in. Two are equal if their keys are, by default leaf by leaf."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        if key is None:
            leaves, tree = jax.tree.flatten(value)
            key = (tree, *map(identity, leaves))
        self.value, self.key = value, key

    @cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self.key == other.key)


jax.tree_util.register_static(Static)


def is_number(leaf: Any, floats: bool = True) -> bool:
    """Whether `jit` can and should trace this leaf. Python floats count if `floats`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or (floats and isinstance(leaf, float | complex))


def freeze(tree: PyTree, floats: bool = True) -> PyTree:
    """Wrap every leaf that is not a number."""
    return jax.tree.map(lambda leaf: leaf if is_number(leaf, floats) else Static(leaf), tree)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`, inside the compiled function."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Static) else x, tree, is_leaf=lambda x: isinstance(x, Static)
    )


def fill(template: Iterable[Any], values: Iterable[Any]) -> list[Any]:
    """`template`, with the values in place of each `None`."""
    remaining = iter(values)
    return [next(remaining) if x is None else x for x in template]


def merge(values: Iterable[Any], mask: Iterable[bool], replacements: Iterable[Any]) -> list[Any]:
    """`values`, with the masked ones replaced in order."""
    remaining = iter(replacements)
    return [next(remaining) if flag else value for value, flag in zip(values, mask, strict=True)]


def bounded_jit(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`jax.jit`, keeping only the programs that were used last. JAX's own caches hold thousands."""

    @lru_cache(PROGRAMS)
    def program(structure: Any, statics: Any, shapes: Hashable) -> Callable[[list[Any]], PyTree]:
        @wraps(function)
        def run(leaves: list[Any]) -> PyTree:
            return function(jax.tree.unflatten(structure, fill(statics, leaves)))

        return jax.jit(run)

    def call(tree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, Static))
        statics = tuple(x if isinstance(x, Static) else None for x in leaves)
        arrays = [x for x in leaves if not isinstance(x, Static)]
        return program(structure, statics, tuple(getattr(x, "shape", ()) for x in arrays))(arrays)

    return call

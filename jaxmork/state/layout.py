"""The mapping between a user's state tree and arrays indexed by variable and rank."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Array, PyTree

from .jet import Jet

Ranks = tuple[tuple[Array, ...], ...]
"""`ranks[variable][N - 1]` is rank `N` of one array of the state: its highest derivative comes first."""

Slope = tuple[Array, ...]
"""A value of `f`: one array for each variable."""


def _is_jet(node: Any) -> bool:
    return isinstance(node, Jet)


def _variables(state: PyTree) -> PyTree:
    """The tree that `f` must return: each Jet replaced by its first entry."""
    return jax.tree.map(lambda node: node[0] if _is_jet(node) else node, state, is_leaf=_is_jet)


def _columns(path: Any, node: Any) -> list[tuple[Any, ...]]:
    """For each array of a Jet, its derivatives from the highest down."""
    if not _is_jet(node):
        return [(node,)]
    where = f"y0{keystr(path)}"
    if any(map(_is_jet, jax.tree.leaves(tuple(node), is_leaf=_is_jet))):
        raise ValueError(f"{where} is a Jet that holds another Jet. Put the two side by side in a tuple.")
    structures = [jax.tree.structure(entry) for entry in node]
    if len(set(structures)) > 1:
        raise ValueError(f"The entries of the Jet {where} must have one structure, but have {structures}.")
    return list(zip(*(jax.tree.leaves(entry) for entry in node[::-1]), strict=True))


def _precision(leaves: list[Any]) -> np.dtype:
    inexact = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        real = jnp.finfo(jnp.result_type(float, *inexact)).dtype
    if real.itemsize < 4:
        raise TypeError(f"y0 has dtype {real}, which is too coarse to integrate in. Use float32 or float64.")
    return real


@dataclass(frozen=True)
class Layout:
    """Where each variable and rank sits in the user's tree."""

    state_tree: Any
    slope_tree: Any
    positions: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    real: np.dtype

    @classmethod
    def of(cls, state: PyTree) -> "Layout":
        leaves, state_tree = jax.tree.flatten_with_path(state)
        for path, leaf in leaves:
            if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex):
                raise TypeError(f"y0{keystr(path)} is a {type(leaf).__name__}. Constants belong in args.")
        if sum(np.size(leaf) for _, leaf in leaves) == 0:
            raise ValueError("y0 holds no numbers. Pass an array, a Jet, or a PyTree of them.")
        numbered = jax.tree.unflatten(state_tree, range(len(leaves)))
        nodes = jax.tree.leaves_with_path(numbered, is_leaf=_is_jet)
        positions = tuple(column for path, node in nodes for column in _columns(path, node))
        for column in positions:
            if len({np.shape(leaves[i][1]) for i in column}) > 1:
                found = ", ".join(f"y0{keystr(leaves[i][0])} {np.shape(leaves[i][1])}" for i in column[::-1])
                raise ValueError(
                    f"A variable and its derivatives must have one shape, but they have: {found}."
                )
        named, slope_tree = jax.tree.flatten_with_path(_variables(numbered))
        return cls(
            state_tree,
            slope_tree,
            positions,
            tuple(keystr(path) for path, _ in named),
            tuple(np.shape(leaves[column[0]][1]) for column in positions),
            _precision([leaf for _, leaf in leaves]),
        )

    @property
    def order(self) -> int:
        """The order of the problem: the highest of any variable."""
        return max(map(len, self.positions))

    def select(self, leaves: list[Any]) -> Ranks:
        """Arrange a state's flattened leaves by variable and rank."""
        return tuple(tuple(leaves[i] for i in column) for column in self.positions)

    def to_ranks(self, state: PyTree) -> Ranks:
        """The state in the layout's precision. A variable is complex if any of its derivatives is."""
        return tuple(
            tuple(self.cast(x, any(map(jnp.iscomplexobj, column))) for x in column)
            for column in self.select(jax.tree.leaves(state))
        )

    def cast(self, value: Any, is_complex: bool) -> Array:
        dtype = np.result_type(self.real, np.complex64) if is_complex else self.real
        return jax.lax.convert_element_type(value, dtype)

    def time(self, value: Any, what: str) -> Array:
        """A real scalar in the layout's precision."""
        if not hasattr(value, "dtype") or np.ndim(value) != 0 or jnp.iscomplexobj(value):
            found = jax.typeof(value).str_short() if hasattr(value, "dtype") else f"a {type(value).__name__}"
            raise ValueError(f"{what} must be a real number, but it is {found}. Use jax.vmap for several.")
        return self.cast(value, False)

    def to_state(self, ranks: Ranks) -> PyTree:
        placed = {
            i: array
            for column, arrays in zip(self.positions, ranks, strict=True)
            for i, array in zip(column, arrays, strict=True)
        }
        return jax.tree.unflatten(self.state_tree, [placed[i] for i in range(len(placed))])

    def to_slope(self, returned: PyTree) -> Slope:
        """Flatten what `f` returned, or say how it differs from what the state calls for."""
        leaves, tree = jax.tree.flatten(returned)
        if tree != self.slope_tree:
            raise ValueError(self._mismatch(returned))
        for name, shape, leaf in zip(self.names, self.shapes, leaves, strict=True):
            if np.shape(leaf) != shape:
                raise ValueError(
                    f"f returned shape {np.shape(leaf)} for the variable y0{name}, which has shape {shape}. "
                    "Return the next derivative of each variable, in that variable's shape."
                )
        return tuple(leaves)

    def _mismatch(self, returned: PyTree) -> str:
        def sketch(tree: PyTree) -> str:
            return str(jax.tree.map(lambda x: f"array{np.shape(x)}", tree)).replace("'array", "array")

        wanted = jax.tree.unflatten(self.slope_tree, [np.broadcast_to(0, shape) for shape in self.shapes])
        found = f"f returned {sketch(returned)}, but y0 calls for {sketch(wanted)}. ".replace(")'", ")")
        if returned is None:
            return found + "Does f lack a return statement?"
        if self.order == 1 and isinstance(wanted, tuple | list) and hasattr(returned, "shape"):
            return found + (
                f"y0 is a {type(wanted).__name__} of {len(wanted)} first-order variables. For an equation of "
                "higher order pass y0=Jet(x, v); for a vector pass y0=jnp.array([...])."
            )
        if self.order > 1:
            return (
                found + "For each Jet return only its next derivative; lists in a Jet are trees, not arrays."
            )
        return found + "Return a tree with the structure of y0."

"""The variables in a user's state tree, and the errors for a tree that does not fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jaxtyping import PyTree

from .algebraic import Algebraic
from .jet import Jet


class Variable(NamedTuple):
    """One array of the state, with its derivatives."""

    name: str
    leaves: tuple[int, ...]
    """The index of each rank among the state's leaves."""
    shape: tuple[int, ...]
    is_complex: bool
    is_sharded: bool
    is_algebraic: bool


def _has_order(node: Any) -> bool:
    return isinstance(node, Jet | Algebraic)


def _entries(node: Any) -> tuple[Any, ...]:
    return tuple(node) if isinstance(node, Jet) else (node.value if isinstance(node, Algebraic) else node,)


def _columns(path: Any, node: Any) -> list[tuple[int, ...]]:
    """For each array of a Jet, its derivatives from the highest down."""
    where, entries = f"y0{keystr(path)}", _entries(node)
    for inner in filter(_has_order, jax.tree.leaves(entries, is_leaf=_has_order)):
        outer = "a Jet" if isinstance(node, Jet) else "an Algebraic"
        article = "another" if type(inner) is type(node) else "a" if isinstance(inner, Jet) else "an"
        raise ValueError(
            f"{where} is {outer} that holds {article} {type(inner).__name__}. "
            "Put the two side by side in a tuple."
        )
    structures = [jax.tree.structure(entry) for entry in entries]
    if len(set(structures)) > 1:
        raise ValueError(f"The entries of the Jet {where} must have one structure, but have {structures}.")
    return list(zip(*(jax.tree.leaves(entry) for entry in entries[::-1]), strict=True))


def find_variables(state: PyTree) -> tuple[tuple[Variable, ...], Any]:
    """The state's variables, and the structure of the tree that `f` must return."""
    pairs, tree = jax.tree.flatten_with_path(state)
    for path, leaf in pairs:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex):
            raise TypeError(f"y0{keystr(path)} is a {type(leaf).__name__}. Constants belong in args.")
    if sum(np.size(leaf) for _, leaf in pairs) == 0:
        raise ValueError("y0 holds no numbers. Pass an array, a Jet, or a PyTree of them.")
    numbered = jax.tree.unflatten(tree, range(len(pairs)))
    nodes = jax.tree.leaves_with_path(numbered, is_leaf=_has_order)
    columns = [(column, isinstance(pair[1], Algebraic)) for pair in nodes for column in _columns(*pair)]
    bare = jax.tree.map(lambda node: _entries(node)[0], numbered, is_leaf=_has_order)
    named, slope_tree = jax.tree.flatten_with_path(bare)
    variables = []
    for (path, _), (column, algebraic) in zip(named, columns, strict=True):
        arrays = [pairs[i][1] for i in column]
        if len(set(map(np.shape, arrays))) > 1:
            found = ", ".join(f"y0{keystr(pairs[i][0])} {np.shape(pairs[i][1])}" for i in column[::-1])
            raise ValueError(f"A variable and its derivatives must have one shape, but they have: {found}.")
        sharded = any(any(jax.typeof(x).sharding.spec) for x in arrays)
        is_complex = any(map(jnp.iscomplexobj, arrays))
        variables.append(Variable(keystr(path), column, np.shape(arrays[0]), is_complex, sharded, algebraic))
    return tuple(variables), slope_tree


def precision(leaves: list[Any]) -> np.dtype:
    """The real dtype to integrate in. Integers and Python floats adapt to the other leaves."""
    inexact = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        real = jnp.finfo(jnp.result_type(float, *inexact)).dtype
    if real.itemsize < 4:
        raise TypeError(f"y0 has dtype {real}, which is too coarse to integrate in. Use float32 or float64.")
    return real


def check_slope(returned: PyTree, variables: tuple[Variable, ...], wanted: Any) -> list[Any]:
    """The leaves of what `f` returned, one for each variable."""
    leaves, tree = jax.tree.flatten(returned)
    if tree != wanted:
        raise ValueError(_mismatch(returned, variables, wanted))
    for variable, leaf in zip(variables, leaves, strict=True):
        if np.shape(leaf) != variable.shape:
            raise ValueError(
                f"f returned shape {np.shape(leaf)} for the variable y0{variable.name}, which has shape "
                f"{variable.shape}. Return the next derivative of each variable, in that variable's shape."
            )
    return leaves


class Shown(str):
    """Text that prints without quotes inside a tree."""

    __repr__ = str.__str__


def _mismatch(returned: PyTree, variables: tuple[Variable, ...], tree: Any) -> str:
    if returned is None:
        return "f returned None. Does it lack a return statement?"
    wanted = jax.tree.unflatten(tree, [Shown(f"array{variable.shape}") for variable in variables])
    shown = jax.tree.map(lambda x: Shown(f"array{np.shape(x)}"), returned)
    found = f"f returned {shown!r}, but y0 calls for {wanted!r}. "
    if any(variable.is_algebraic for variable in variables):
        return found + "For each Jet return only its next derivative, and for each Algebraic a plain array."
    if any(len(variable.leaves) > 1 for variable in variables):
        return (
            found + "For each Jet return only its next derivative. A list in a Jet is a tree, not an array."
        )
    if isinstance(wanted, tuple | list) and isinstance(shown, Shown):
        return found + (
            f"y0 is a {type(wanted).__name__} of {len(wanted)} first-order variables. For an equation of "
            "higher order pass y0=Jet(x, v); for a vector pass y0=jnp.array([...])."
        )
    return found + "Return a tree with the structure of y0; jnp.array([...]) turns a list into an array."

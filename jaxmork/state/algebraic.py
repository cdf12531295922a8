"""A variable of order 0."""

from collections.abc import Iterable
from typing import Any

import jax


@jax.tree_util.register_pytree_with_keys_class
class Algebraic:
    """A variable that has no derivative of its own: its entry in what `f` returns is held at zero.

    It is a PyTree node. Read it as `.value`.

    Args:
        value: An array, or a PyTree of them. In `y0`, and after a reset, it is only a guess.
    """

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return f"Algebraic({self.value!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey("value"), self.value)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> "Algebraic":
        return cls(*children)


jax.export.register_pytree_node_serialization(
    Algebraic,
    serialized_name="jaxmork.Algebraic",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


def has_algebraic(state: Any) -> bool:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Algebraic))
    return any(isinstance(node, Algebraic) and jax.tree.leaves(node) for node in nodes)

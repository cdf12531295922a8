"""A variable together with its derivatives."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax


@jax.tree_util.register_pytree_with_keys_class
class Jet:
    """A variable and its derivatives, lowest first: `Jet(y, dy, d2y, ...)`.

    Its length is the order of the variable's equation. It is a PyTree node that can be indexed and
    unpacked. The entries are arrays of one shape, or PyTrees of one structure.
    """

    __slots__ = ("_entries",)

    def __init__(self, *derivatives: Any) -> None:
        if not derivatives:
            raise ValueError(
                "A Jet cannot be empty. Give it a variable and its derivatives: Jet(y, dy, ...)."
            )
        self._entries = derivatives

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, tuple):
            raise TypeError("A Jet takes one index, the derivative. Write jet[0][i, j], not jet[0, i, j].")
        return self._entries[index]

    def __repr__(self) -> str:
        return f"Jet({', '.join(map(repr, self._entries))})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.SequenceKey(i), entry) for i, entry in enumerate(self._entries)], None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Iterable[Any]) -> "Jet":
        return cls(*entries)


jax.export.register_pytree_node_serialization(
    Jet, serialized_name="jaxmork.Jet", serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: None
)

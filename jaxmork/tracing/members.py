"""Values that the members of a `vmap` share."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import batching
from jaxtyping import Array, PyTree, Shaped

from .markers import marker

_batch_max_p = marker("batch_max")
batching.primitive_batchers[_batch_max_p] = lambda xs, axes: (
    _batch_max_p.bind(jnp.max(xs[0], axis=axes[0], initial=xs[0].dtype.type(0))),
    None,
)


def batch_max(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest value of a boolean or a count among the members of every enclosing `vmap`."""
    return _batch_max_p.bind(x)


def _map_with_others(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], *, names: frozenset[Hashable]
) -> tuple[Array, Any]:
    if all(dim is None for dim in dims) and axis.name not in names:
        return _mapped_with_p.bind(*operands, names=names), None
    mapped = batching.bdim_at_front(operands[0], dims[0], axis.size, axis.explicit_mesh_axis)
    return _mapped_with_p.bind(mapped, *operands[1:], names=names), 0


_mapped_with_p = marker("mapped_with")
batching.fancy_primitive_batchers[_mapped_with_p] = _map_with_others


def mapped_with(tree: PyTree, others: Sequence[Array], names: frozenset[Hashable]) -> PyTree:
    """`tree`, batched by every `vmap` that batches one of `others` or is named. This has no derivative."""
    witness = _mapped_with_p.bind(jnp.array(False), *others, names=names)
    return jax.tree.map(lambda x: _mapped_with_p.bind(x, witness, names=frozenset()), tree)

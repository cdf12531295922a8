"""Loops and branches that stay cheap under `vmap` and well typed under `shard_map`.

When `vmap` batches a predicate, JAX runs both branches of a `cond`, and passes a `while_loop`'s whole carry
through a select in every iteration. The predicates here are shared by the batch instead. In return, a body
must leave a member that is already finished unharmed.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, PyTree, Shaped

T = TypeVar("T")

FUSION_STOPS_AT_BARRIERS = jax.__version_info__ >= (0, 12)

_batch_max_p = Primitive("batch_max")
_batch_max_p.def_impl(lambda x: x)
_batch_max_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_batch_max_p, lambda _, x: [x])
batching.primitive_batchers[_batch_max_p] = lambda xs, axes: (
    _batch_max_p.bind(jnp.max(xs[0], axis=axes[0], initial=xs[0].dtype.type(0))),
    None,
)


def batch_max(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest value of a boolean or a count among the members of every enclosing `vmap`."""
    return _batch_max_p.bind(x)


def _map_with_others(axis: Any, operands: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, Any]:
    if all(dim is None for dim in dims):
        return _mapped_with_p.bind(*operands), None
    mapped = batching.bdim_at_front(operands[0], dims[0], axis.size, axis.explicit_mesh_axis)
    return _mapped_with_p.bind(mapped, *operands[1:]), 0


_mapped_with_p = Primitive("mapped_with")
_mapped_with_p.def_impl(lambda x, *_: x)
_mapped_with_p.def_abstract_eval(lambda x, *_: x)
mlir.register_lowering(_mapped_with_p, lambda _, x, *others: [x])
batching.fancy_primitive_batchers[_mapped_with_p] = _map_with_others


def mapped_with(values: list[Array], others: Sequence[Array]) -> list[Array]:
    """`values`, batched by every `vmap` that batches one of `others`. This has no derivative."""
    witness = _mapped_with_p.bind(jnp.array(False), *others)
    return [_mapped_with_p.bind(value, witness) for value in values]


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs between devices."""
    return frozenset().union(*(jax.typeof(x).mat.varying for x in jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Type every leaf as differing along `axes`. Outside `shard_map` there are none, and nothing happens."""

    def cast(x: Any) -> Any:
        missing = axes - jax.typeof(x).mat.varying
        return lax.pcast(x, tuple(sorted(missing, key=str)), to="varying") if missing else x

    return jax.tree.map(cast, tree) if axes else tree


def select(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def on_one_mesh(tree: T) -> T:
    """Give constants the explicit mesh of the other leaves, or `vmap` cannot batch them in a loop."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)] + [jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return tree
    replicated = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return jax.tree.map(
        lambda x: jax.reshard(x, replicated) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


def while_any(running: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T) -> T:
    """Repeat `body` while any member of the batch is running."""
    axes, start = varying_axes(start), on_one_mesh(start)
    return lax.while_loop(lambda c: batch_max(running(c)), lambda c: vary(body(c), axes), vary(start, axes))


def if_any(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`compute()` if any member of the batch needs it, else `otherwise()`."""
    axes = varying_axes(needed)
    return lax.cond(batch_max(needed), lambda: vary(compute(), axes), lambda: vary(otherwise(), axes))


def differentiable_if(condition: Bool[Array, ""], tree: T) -> T:
    """`tree`, held constant unless `condition`, so that NaN from an unused branch stays out of gradients."""

    def leaf(x: Array) -> Array:
        return jnp.where(condition, x, lax.stop_gradient(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(leaf, tree)


def with_gradient_of(value: Array, source: Array) -> Array:
    """`value`, differentiated as if it were `source`: for corrections that only undo rounding."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def once(tree: T) -> T:
    """Compute these values once. XLA would otherwise recompute them in each operation that uses them."""

    def leaf(x: Array) -> Array:
        if FUSION_STOPS_AT_BARRIERS or not jnp.issubdtype(x.dtype, jnp.floating):
            return lax.optimization_barrier(x)
        # Older compilers drop barriers before they fuse, but never repeat a division, even by a disguised 1.
        return x / lax.min(lax.max(lax.stop_gradient(x), x.dtype.type(1)), x.dtype.type(1))

    return jax.tree.map(leaf, tree)

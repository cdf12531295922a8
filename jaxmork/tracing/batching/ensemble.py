"""A call that `vmap` leaves whole, so that how to batch it is decided when the platform is known."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, unmapped_aval
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from ..reading.high_level import low_level
from ..reading.jaxprs import run_jaxpr, used_inputs, with_constants_as_inputs
from .checks import shielding
from .chunks import run_batch
from .lanes import LARGEST
from .last_axis import Value
from .mapping import mapped_outputs
from .width import lane_count, loops


class _Batch(NamedTuple):
    """One `vmap`. Its axis comes before those of inner ones, in the inputs and the outputs that it maps."""

    size: int
    inputs: tuple[bool, ...]
    outputs: tuple[bool, ...]


def _by_vmap(*inputs: Array, jaxpr: Any, batches: Sequence[_Batch], **_: Any) -> list[Array]:
    if not batches:
        return run_jaxpr(jaxpr, [], *inputs)
    outer, *inner = batches
    axes = [0 if flag else None for flag in outer.inputs]
    found = jax.vmap(partial(_by_vmap, jaxpr=jaxpr, batches=inner), axes)(*inputs)
    return [x if flag else x[0] for x, flag in zip(found, outer.outputs, strict=True)]


def _flattened(x: Array, flags: Sequence[bool], sizes: Sequence[int]) -> Value:
    """An input with one axis for all batches. It comes with an axis for each of those in `flags`."""
    if not any(flags):
        return Value(x, False)
    shape = x.shape[sum(flags) :]
    x = jnp.expand_dims(x, [i for i, flag in enumerate(flags) if not flag])
    return Value(jnp.broadcast_to(x, (*sizes, *shape)).reshape(prod(sizes), *shape), True)


def _in_lanes(width: int, *inputs: Array, jaxpr: Any, batches: Sequence[_Batch]) -> list[Array]:
    sizes = [batch.size for batch in batches]
    values = [_flattened(x, [batch.inputs[i] for batch in batches], sizes) for i, x in enumerate(inputs)]
    return [
        x.reshape(*sizes, *x.shape[1:])[tuple(slice(None) if batch.outputs[i] else 0 for batch in batches)]
        for i, x in enumerate(run_batch(ClosedJaxpr(jaxpr, []), values, prod(sizes), width))
    ]


def _is_local(context: Any, mapped: Sequence[bool]) -> bool:
    """Whether one device holds the whole batch. Taking members from a sharded one would gather it."""
    devices = context.module_context.axis_context
    if hasattr(devices, "manual_axes"):
        # A lane is typed like its members, and the choice of a lane depends on all that they hold.
        kinds = {x.mat.varying for x, flag in zip(context.avals_in, mapped, strict=True) if flag}
        return len(kinds) == 1 and set(devices.manual_axes) == set(devices.mesh.axis_names)
    return getattr(devices, "num_devices", None) == 1 and all(x.sharding.mesh.empty for x in context.avals_in)


def _can_flatten(jaxpr: Any, batches: Sequence[_Batch]) -> bool:
    """An input that only some of the batches map is repeated along the others, so it must be small."""
    if len(batches) == 1:
        return True
    flags = zip(*(batch.inputs for batch in batches), strict=True)
    inputs = zip(jaxpr.invars, flags, used_inputs(jaxpr, len(jaxpr.invars)), strict=True)
    return all(v.aval.size <= LARGEST for v, own, used in inputs if used and any(own) and not all(own))


def _lower_for_cpu(context: Any, *inputs: Any, jaxpr: Any, batches: Sequence[_Batch], **_: Any) -> Any:
    mapped, width = list(map(any, zip(*(batch.inputs for batch in batches), strict=True))), None
    known = all(isinstance(n, int) for x in (*context.avals_in, *context.avals_out) for n in x.shape)
    if batches and known and _is_local(context, mapped) and _can_flatten(jaxpr, batches):
        width = lane_count(jaxpr, prod(batch.size for batch in batches))
    way = _by_vmap if width is None else partial(_in_lanes, width)
    return mlir.lower_fun(way, multiple_results=True)(context, *inputs, jaxpr=jaxpr, batches=batches)


def _types(*_: Any, jaxpr: Any, batches: Sequence[_Batch], **__: Any) -> list[Any]:
    types = [v.aval for v in jaxpr.outvars]
    for batch in reversed(batches):
        pairs = zip(types, batch.outputs, strict=True)
        types = [unmapped_aval(batch.size, 0, x) if flag else x for x, flag in pairs]
    return types


def _batch(
    axis: Any,
    inputs: Sequence[Array],
    dims: Sequence[Any],
    *,
    jaxpr: Any,
    batches: Sequence[_Batch],
    **others: Any,
) -> tuple[list[Array], list[Any]]:
    flags = tuple(dim is not None for dim in dims)
    if not any(flags):
        return _member_p.bind(*inputs, jaxpr=jaxpr, batches=batches, **others), [None] * len(jaxpr.outvars)
    batch = _Batch(axis.size, flags, tuple(mapped_outputs(jaxpr, flags)))
    moved = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(inputs, dims, strict=True)]
    axes = [0 if flag else None for flag in batch.outputs]
    if isinstance(axis.size, int) and axis.size and not (axis.explicit_mesh_axis or axis.spmd_name):
        return _member_p.bind(*moved, jaxpr=jaxpr, batches=(batch, *batches), **others), axes
    function, inner = partial(_by_vmap, jaxpr=jaxpr, batches=batches), [0 if flag else None for flag in flags]
    return jax.vmap(function, inner, axes, spmd_axis_name=axis.spmd_name)(*moved), axes


def _checked(function: Callable[..., list[Array]], inputs: Sequence[Array], batches: Sequence[_Batch]) -> Any:
    """Run a member that `checkify` has rewritten to take and return the leaves of an error before its own.

    Of a batch's errors, that of the first member with one is kept.
    """
    if not batches:
        return function(*inputs)
    outer, *inner = batches
    axes = [None] * (len(inputs) - len(outer.inputs)) + [0 if flag else None for flag in outer.inputs]
    found = jax.vmap(lambda *xs: _checked(function, xs, inner), axes)(*inputs)
    errors, results = found[: -len(outer.outputs)], found[-len(outer.outputs) :]
    failed = (x.reshape(outer.size, -1).any(axis=1) for x in errors if x.dtype == bool)
    first = jnp.argmax(reduce(jnp.logical_or, failed, jnp.zeros(outer.size, bool)))
    return [
        *(x[first] for x in errors),
        *(x if flag else x[0] for x, flag in zip(results, outer.outputs, strict=True)),
    ]


class _Member(Primitive):
    """`checkify` takes out a parameter named `call_jaxpr`, and binds what it makes of that as `subfuns`."""

    def bind(self, *inputs: Any, **params: Any) -> Any:
        if "subfuns" not in params:
            return super().bind(*inputs, **params)
        with shielding(params["jaxpr"], lambda x: {"primitive": self, "params": {"jaxpr": x, "batches": ()}}):
            return _checked(params["subfuns"][0].call_wrapped, inputs, params["batches"])


_member_p = _Member("member")
_member_p.multiple_results = True
_member_p.def_impl(_by_vmap)
_member_p.def_abstract_eval(_types)
mlir.register_lowering(_member_p, mlir.lower_fun(_by_vmap, multiple_results=True))
mlir.register_lowering(_member_p, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_member_p] = _batch


def as_member(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """`function(x)`, which `vmap` may compute for its members in any order. This has no derivative."""
    if jax.config.values["jax_disable_jit"]:
        return function(x)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr, inputs = with_constants_as_inputs(low_level(closed.jaxpr)), [*closed.consts, *jax.tree.leaves(x)]
    # Prints and named axes must see the batch as the user made it.
    if jaxpr.effects or not loops(jaxpr):
        found = run_jaxpr(jaxpr, [], *inputs)
    else:
        found = _member_p.bind(*inputs, jaxpr=jaxpr, call_jaxpr=jaxpr, batches=())
    return jax.tree.unflatten(jax.tree.structure(shapes), found)

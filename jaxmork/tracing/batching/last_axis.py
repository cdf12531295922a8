"""Batching rules that find the batch axis last, and leave it there."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..reading.primitives import ELEMENTWISE

REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
FEW = 16
"""Up to this many terms, a sum or a choice is written out."""


class Value(NamedTuple):
    array: Any
    mapped: bool
    """Whether the array has a batch axis. Otherwise all members share it."""


def _full(x: Value, shape: tuple[int, ...], width: int) -> Array:
    """An operand, broadcast to a member's `shape` and to the batch."""
    if np.shape(x.array) == (*shape, width):
        return x.array
    kept = [*range(np.ndim(x.array) - x.mapped), *[len(shape)] * x.mapped]
    return lax.broadcast_in_dim(x.array, (*shape, width), kept)


def _elementwise(equation: Any, given: list[Value], width: int) -> Any:
    shape = equation.outvars[0].aval.shape
    arrays = (_full(x, shape, width) if np.ndim(x.array) else x.array for x in given)
    return equation.primitive.bind(*arrays, **equation.params)


def _of_one_shape(equation: Any, given: list[Value], width: int) -> Any:
    shape = equation.outvars[0].aval.shape
    return equation.primitive.bind(*(_full(x, shape, width) for x in given), **equation.params)


def _on_leading_axes(equation: Any, given: list[Value], width: int) -> Any:
    """For operations that name the axes they act on, counting from the front."""
    arrays = (_full(x, v.aval.shape, width) for x, v in zip(given, equation.invars, strict=True))
    return equation.primitive.bind(*arrays, **equation.params)


def _is_few(shape: tuple[int, ...], axes: Sequence[int]) -> bool:
    return all(0 < shape[axis] <= FEW for axis in axes)


def _folded(operation: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    """XLA does not fuse a reduction into its users, nor vectorise it over the other axes."""
    for axis in axes:
        x = reduce(operation, [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])])
    return lax.squeeze(x, axes)


def _reduce(equation: Any, given: list[Value], width: int) -> Any:
    x, axes = given[0].array, equation.params["axes"]
    if _is_few(x.shape, axes):
        return _folded(REDUCTIONS[equation.primitive.name], x, axes)
    return equation.primitive.bind(x, **equation.params)


def is_short_product(equation: Any) -> bool:
    """Whether an equation is a matrix product whose sums are best written out."""
    if equation.primitive.name != "dot_general":
        return False
    types = [v.aval for v in (*equation.invars, *equation.outvars)]
    summed = equation.params["dimension_numbers"][0][0]
    alike = len({x.dtype for x in types}) == 1 and jnp.issubdtype(types[0].dtype, jnp.inexact)
    return alike and _is_few(types[0].shape, summed) and max(x.size for x in types) <= FEW**2


def _product(equation: Any, given: list[Value], width: int) -> Any:
    if not is_short_product(equation):
        return None
    summed, paired = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval.shape
    shape = (*(equation.invars[0].aval.shape[i] for i in summed[0]), *result)
    shared = position = len(summed[0]) + len(paired[0])
    factors = []
    for x, variable, own in zip(given, equation.invars, map(chain, summed, paired), strict=True):
        order = list(own)
        free = [i for i in range(variable.aval.ndim) if i not in order]
        array = lax.transpose(x.array, [*order, *free, *[variable.aval.ndim] * x.mapped])
        kept = [*range(shared), *range(position, position + len(free)), *[len(shape)] * x.mapped]
        factors.append(lax.broadcast_in_dim(array, (*shape, width), kept))
        position += len(free)
    return _folded(lax.add, lax.mul(*factors), range(len(summed[0])))


def _pad(equation: Any, given: list[Value], width: int) -> Any:
    (x, filling), widths = given, equation.params["padding_config"]
    return None if filling.mapped else lax.pad(x.array, filling.array, (*widths, (0, 0, 0)))


def _broadcast(equation: Any, given: list[Value], width: int) -> Any:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(given[0].array, (*shape, width), (*kept, len(shape)))


def _reshape(equation: Any, given: list[Value], width: int) -> Any:
    x, order = given[0].array, equation.params["dimensions"]
    return lax.reshape(x, (*equation.params["new_sizes"], width), order and (*order, len(order)))


def _transpose(equation: Any, given: list[Value], width: int) -> Any:
    order = equation.params["permutation"]
    return lax.transpose(given[0].array, (*order, len(order)))


def _slice(equation: Any, given: list[Value], width: int) -> Any:
    start, limit, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(given[0].array, (*start, 0), (*limit, width), strides and (*strides, 1))


def _update(equation: Any, given: list[Value], width: int) -> Any:
    """A few whole rows, at a place that each member picks for itself: selects instead of a scatter."""
    whole, part = (v.aval.shape for v in equation.invars[:2])
    if not (whole and given[2].mapped and part[1:] == whole[1:] and 0 < part[0] <= FEW):
        return None
    row = jnp.clip(given[2].array, 0, whole[0] - part[0]).astype(jnp.int32)
    result, rows = _full(given[0], whole, width), _full(given[1], part, width)
    offset = lax.broadcasted_iota(row.dtype, result.shape, 0) - lax.broadcast(row, whole)
    for i in range(part[0]):
        result = jnp.where(offset == i, rows[i : i + 1], result)
    return result


RULES: dict[str, Callable[[Any, list[Value], int], Any]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("select_n", "clamp"), _of_one_shape),
    **dict.fromkeys(("concatenate", "split", "squeeze", "stack", "unstack", "rev"), _on_leading_axes),
    **dict.fromkeys(REDUCTIONS, _reduce),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "dot_general": _product,
    "dynamic_update_slice": _update,
}
"""Each gives an equation's result for `width` members, or `None` if it does not apply."""

"""The user's functions, traced once: what they close over, and which ranks they read."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float, PyTree

from ..state.layout import Layout, Ranks, Slope
from .control_flow import vary, varying_axes
from .hoisting import hoist

PRODUCTS = ("dot_general", "conv_general_dilated")
REARRANGEMENTS = (
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "reshape",
    "slice",
    "squeeze",
    "stack",
    "unstack",
    "split",
    "pvary",
)
LARGE_PRODUCT = 2**14
"""From this many entries on, reading a matrix dominates its product with a vector: batching pays."""


class Traced(eqx.Module):
    """A function of `(t, y)`. The values it closed over are its leaves, so a loop can differentiate them."""

    constants: list[Array]
    run: Callable[..., list[Array]] = eqx.field(static=True)
    read: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    has_large_products: bool = eqx.field(static=True)
    operations: int = eqx.field(static=True)
    """About how much code the function compiles to, in elementwise operations."""

    def __call__(self, t: Float[Array, ""], y: Ranks) -> Slope:
        axes = varying_axes((t, y))
        return vary(tuple(self.run(self.constants, *vary(jax.tree.leaves((t, y)), axes))), axes)

    @property
    def reads(self) -> frozenset[int]:
        """The ranks that the function may read, of any variable."""
        return frozenset(rank for used in self.read for rank, flag in enumerate(used, 1) if flag)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        yield from chain.from_iterable(map(_equations, inner)) if inner else [equation]


def _is_large_product(equation: Any) -> bool:
    return equation.primitive.name in PRODUCTS and max(x.aval.size for x in equation.invars) >= LARGE_PRODUCT


def _operations(equation: Any) -> int:
    if equation.primitive.name in PRODUCTS:
        return 8
    if equation.primitive.name in REARRANGEMENTS:
        return 0
    return (
        3
        if any(getattr(x.aval, "dtype", None) in (np.complex64, np.complex128) for x in equation.outvars)
        else 1
    )


def trace(function: Callable[[Array, Ranks], Slope], t: Float[Array, ""], y: Ranks) -> Traced:
    """Trace `function` without running it.

    An input counts as read unless JAX's dead-code elimination proves otherwise. That sees through `jit`,
    `cond` and `scan`, and keeps every input of an operation that it cannot see through.
    """
    closed = jax.make_jaxpr(function)(t, y)
    if varying_axes(t) and any(varying_axes(x) != varying_axes(t) for x in closed.consts):
        closed = hoist(closed, jax.tree.leaves((t, y)))
    _, used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    inputs, tree = jax.tree.flatten(y)
    return Traced(
        list(closed.consts),
        jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr)),
        jax.tree.unflatten(tree, used[-len(inputs) :]),
        any(map(_is_large_product, _equations(closed.jaxpr))),
        sum(map(_operations, _equations(closed.jaxpr))),
    )


def trace_field(
    f: Callable[..., PyTree], args: PyTree, layout: Layout, t: Float[Array, ""], state: PyTree
) -> tuple[Traced, Layout, Ranks]:
    """Trace `f`, and pack the state. A real variable whose derivative is complex becomes complex."""
    promoted = [layout]

    def slope(t: Array, y: Ranks) -> Slope:
        returned = f(t, layout.to_state(y), args)
        promoted.append(layout.promoted(returned))
        return layout.to_slope(returned)

    y = vary(layout.to_ranks(state), varying_axes(t))
    field = trace(slope, t, y)
    axes = varying_axes((field, t))
    if promoted[-1] == layout and axes == varying_axes(t):
        return field, layout, y
    return trace_field(f, vary_arrays(args, axes), promoted[-1], vary(t, axes), state)


def vary_arrays(tree: PyTree, axes: frozenset[Any]) -> PyTree:
    """`vary` for a tree that also holds things other than arrays."""
    return jax.tree.map(lambda x: vary(x, axes) if isinstance(x, jax.core.Tracer) else x, tree)

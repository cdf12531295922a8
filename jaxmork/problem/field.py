"""The user's functions, traced once: what they close over, and which ranks they read."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..state.layout import Layout, Ranks, Slope
from ..tracing.hoisting import hoist
from ..tracing.jaxprs import count_operations, has_large_products, run_jaxpr, used_inputs
from ..tracing.sharding import vary, vary_arrays, varying_axes


class TracedFunction(eqx.Module):
    """A function of `(t, y)`. The values it closed over are its leaves, so a loop can differentiate them."""

    constants: list[Array]
    run: Callable[..., list[Array]] = eqx.field(static=True)
    read: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    has_large_products: bool = eqx.field(static=True)
    operations: int = eqx.field(static=True)
    """About how much code the function compiles to, in elementwise operations."""
    jaxpr: Any = eqx.field(static=True)
    """Its inputs are `t`, then the leaves of `y`. `constants` are the values of its constants."""

    def __call__(self, t: Float[Array, ""], y: Ranks) -> Slope:
        axes = varying_axes((t, y))
        return vary(tuple(self.run(self.constants, *vary(jax.tree.leaves((t, y)), axes))), axes)

    @property
    def ranks_read(self) -> tuple[tuple[int, ...], ...]:
        """For each group, the ranks that the function may read."""
        return tuple(tuple(rank for rank, flag in enumerate(flags, 1) if flag) for flags in self.read)

    @property
    def reads(self) -> frozenset[int]:
        """The ranks that the function may read, of any variable."""
        return frozenset().union(*self.ranks_read)


def trace(function: Callable[[Array, Ranks], Slope], t: Float[Array, ""], y: Ranks) -> TracedFunction:
    """Trace `function` without running it."""
    closed = jax.make_jaxpr(function)(t, y)
    if varying_axes(t) and any(varying_axes(x) != varying_axes(t) for x in closed.consts):
        closed = hoist(closed, jax.tree.leaves((t, y)))
    inputs, tree = jax.tree.flatten(y)
    return TracedFunction(
        list(closed.consts),
        jax.jit(partial(run_jaxpr, closed.jaxpr)),
        jax.tree.unflatten(tree, used_inputs(closed.jaxpr, len(inputs))),
        has_large_products(closed.jaxpr),
        count_operations(closed.jaxpr),
        closed.jaxpr,
    )


def trace_field(
    f: Callable[..., PyTree], args: PyTree, layout: Layout, t: Float[Array, ""], state: PyTree
) -> tuple[TracedFunction, Layout, Ranks]:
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

"""Members of a batch that share numbers, through `lax.pmean` and the like, must be at the same time."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ...problem.field import TracedFunction
from ...tracing.arrays import some
from ...tracing.reading.effects import collective_of, named_axes
from ..events.handler import EventHandler
from ..loop.saving import Saving


def _coupled_axes(what: str, function: TracedFunction | None, in_step: bool) -> frozenset[Hashable]:
    """The axes along which it couples members. It may only if they go `in_step`."""
    if function is None:
        return frozenset()
    name = collective_of(function.jaxpr, len(function.jaxpr.invars) - len(function.constants))
    if name is not None and not in_step:
        raise ValueError(
            f"{what} couples the members of a batch through {name}, but each member takes its own steps, so "
            "they would meet at different times. Make the whole batch one state and reduce over its axis, "
            "or take fixed steps with steps=... and no jm.Event."
        )
    return frozenset() if name is None else named_axes(function.jaxpr)


def _differs(tree: PyTree, axes: frozenset[Hashable]) -> Bool[Array, ""]:
    """Whether any leaf differs between the members along these axes."""
    leaves, names = jax.tree.leaves(lax.stop_gradient(tree)) if axes else [], tuple(sorted(axes, key=str))
    return some(jnp.any(lax.pmax(x, names) != lax.pmin(x, names)) for x in leaves)


def members_part(
    field: TracedFunction, events: EventHandler, saving: Saving, adaptive: bool, grid: PyTree
) -> Bool[Array, ""]:
    """Whether coupled members differ in their save times, or in the `grid` that sets their fixed steps.

    Coupling raises where each member has steps of its own: adaptive ones, or any that hits cut or repeat.
    """
    in_step = not (adaptive or events.conditions)
    functions = [("f", field), *(("A reset", event.reset) for event in events.events)]
    functions += [("An event's condition", event.function) for event in events.conditions]
    stepped = frozenset().union(*(_coupled_axes(what, function, in_step) for what, function in functions))
    saved = _coupled_axes("save", saving.function, in_step)
    return _differs(grid, stepped | saved) | _differs(saving.positions, saved)

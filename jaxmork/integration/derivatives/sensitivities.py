"""When and how the first derivatives of a tiny problem come from forward sensitivities.

One loop then carries a tangent for each input that moves. It needs no checkpoints and no loop backwards, so
it compiles in about half the time of reverse mode.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...problem.field import TracedFunction, is_function
from ...state.layout import Ranks
from ...tracing.arrays import is_finite
from ...tracing.control_flow import if_any
from ...tracing.derivatives.jacobians import pulled_back, pushed_forward, with_jacobian
from ...tracing.derivatives.programs import Differentiation, Run
from ...tracing.derivatives.pullbacks import has_pullback, through_pullback
from ...tracing.reading.jaxprs import has_both_derivatives, largest_value, used_inputs
from ...tracing.reading.regularity import is_regular
from ...tracing.sharding import is_on_mesh
from ...tracing.static import Static, merge
from ..loop.carry import Carry
from ..loop.forward import forward
from ..loop.integrator import Integrator
from .point import Inputs, Last, Notes, Outputs, Report
from .probe import column_sizes, iterate_with_columns

CARRIED = 24
"""The most entries in the tangents of the state, or of a value in `f`. Beyond, reverse mode runs faster."""

STORED = 4096
"""The most entries in the tangents of all saved values and hits."""


def functions_of(integrator: Integrator) -> list[TracedFunction]:
    """`f`, the events' functions and `save`."""
    return list(filter(is_function, jax.tree.leaves(integrator, is_function)))


def pay(integrator: Integrator, y: Ranks, moving: list[Array]) -> bool:
    """Whether sensitivities can stand in for reverse mode, and run about as fast or faster."""
    saving, jaxprs = integrator.saving, [function.jaxpr for function in functions_of(integrator)]
    if integrator.controller.tolerance is None or saving.steps or saving.dense or is_on_mesh((integrator, y)):
        return False
    # Implicit stages transpose the tangents of `f`, and those that come through its pullback are not linear.
    able = integrator.stepper.capabilities
    if able.algebraic or (able.transposes_field and not is_regular(integrator.field.jaxpr)):
        return False
    # The solution itself counts as one more.
    directions = 1 + sum(x.size for x in moving)
    width = directions * max(sum(x.size for x in jax.tree.leaves(y)), *map(largest_value, jaxprs))
    slots = integrator.events.offsets[-1] + (0 if saving.positions is None else len(saving.positions))
    values = [*moving, *(x.aval for jaxpr in jaxprs for x in jaxpr.outvars)]
    return (
        directions > 1
        and 0 < width <= CARRIED
        and width * slots <= STORED
        and all(jnp.issubdtype(x.dtype, jnp.floating) for x in values)
        and all(map(has_both_derivatives, jaxprs))
        and all(map(has_pullback, jaxprs))
    )


def _with_finite_tangents(integrator: Integrator) -> Integrator:
    """The integrator, with tangents that are finite wherever reverse mode's cotangents would be."""

    def converted(node: Any) -> Any:
        if not is_function(node) or is_regular(node.jaxpr):
            return node
        return node.running(through_pullback(node.run, used_inputs(node.jaxpr, len(node.jaxpr.invars))))

    integrator = jax.tree.map(converted, integrator, is_leaf=is_function)
    return replace(integrator, stepper=integrator.stepper.for_tangents())


def run(x: Inputs, taking: Differentiation, controlled: bool, report: Report) -> Run:
    """The outputs, with their Jacobian in the notes."""
    leaves, tree = jax.tree.flatten(x)
    sizes = None
    if controlled:
        integrator, y = column_sizes(x.integrator, x.moving(taking).integrator, x.state.y)
        state, control = jax.tree.map(jnp.zeros_like, x[1:])
        sizes = Inputs(integrator, state._replace(y=y), control).moved(taking)

    def outputs(moved: list[Array], size: Array | None) -> tuple[Outputs, Last]:
        x = jax.tree.unflatten(tree, merge(leaves, taking.moving, moved))
        integrator = _with_finite_tangents(x.prepared(taking))
        iterate = integrator.iterate if size is None else partial(iterate_with_columns, integrator, size)
        carry = Carry(integrator.started(x.state, x.control), jax.lax.stop_gradient(x.control))
        loop = forward(integrator, iterate, carry, None, report)
        return Outputs.of(loop), Last.of(integrator, loop)

    y, jacobian, last = with_jacobian(outputs, x.moved(taking), sizes)
    columns = Static(taking.moving, taking.moving)
    return Run(y, last, Notes.of(x.integrator, last.control, jacobian=jacobian, columns=columns))


def push(x: Inputs, taking: Differentiation, jacobian: Outputs, otherwise: Callable[[], Outputs]) -> Outputs:
    """A linear function of the inputs with this Jacobian; or if that cannot be trusted, `otherwise()`."""
    linear = partial(pushed_forward, jacobian, x.moved(taking))
    if all(is_regular(function.jaxpr) for function in functions_of(x.integrator)):
        return linear()
    # The Jacobian came through pullbacks, which spread one output's infinite slope to all the others.
    return if_any(~is_finite(jacobian), otherwise, linear)


def pull(x: Inputs, taking: Differentiation, jacobian: Outputs, bar: Outputs) -> Inputs:
    parts = pulled_back(jacobian, bar, x.moved(taking))
    return jax.tree.unflatten(jax.tree.structure(x), merge([None] * len(taking.moving), taking.moving, parts))

"""When and how the first derivatives of a tiny problem come from forward sensitivities.

One loop then carries a tangent for each input that moves. It needs no checkpoints and no loop backwards, so
it compiles in about half the time of reverse mode.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...problem.field import TracedFunction, is_function
from ...state.layout import Ranks
from ...tracing.derivatives.jacobians import has_pullback, through_pullback
from ...tracing.reading.jaxprs import has_both_derivatives, largest_value, used_inputs
from ...tracing.reading.regularity import is_regular
from ...tracing.sharding import is_on_mesh
from ..loop.integrator import Integrator

CARRIED = 24
"""The most entries in the tangents of the state, or of a value in `f`. Beyond, reverse mode runs faster."""

STORED = 4096
"""The same for the tangents of all saved values and hits."""


def functions_of(integrator: Integrator) -> list[TracedFunction]:
    """`f`, the events' functions and `save`."""
    return list(filter(is_function, jax.tree.leaves(integrator, is_function)))


def sensitivities_pay(integrator: Integrator, y: Ranks, moving: list[Array]) -> bool:
    """Whether they can stand in for reverse mode, and run about as fast or faster."""
    saving, jaxprs = integrator.saving, [function.jaxpr for function in functions_of(integrator)]
    if integrator.controller.tolerance is None or saving.steps or saving.dense or is_on_mesh((integrator, y)):
        return False
    # Implicit stages transpose the tangents of `f`, and those that come through its pullback are not linear.
    stepper = integrator.stepper
    if stepper.settler is not None or (stepper.is_implicit and not is_regular(integrator.field.jaxpr)):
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


def for_sensitivities(integrator: Integrator) -> Integrator:
    """The integrator, with tangents that are finite wherever reverse mode's cotangents would be."""

    def converted(node: Any) -> Any:
        if not is_function(node) or is_regular(node.jaxpr):
            return node
        return replace(node, run=through_pullback(node.run, used_inputs(node.jaxpr, len(node.jaxpr.invars))))

    integrator = jax.tree.map(converted, integrator, is_leaf=is_function)
    return replace(integrator, stepper=integrator.stepper.for_tangents())

"""When the loop makes a constrained state consistent: at the start, and after a reset or a jump."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..problem.field import TracedFunction
from ..state.layout import Ranks
from ..stepping.protocol import Interval, Settled, Settler, least_time
from ..tracing.arrays import stack
from ..tracing.buffers import sliced
from ..tracing.control_flow import differentiable_if, if_any, select, with_gradient_of
from .loop.carry import State
from .status import flaw_code
from .time_axis import Span
from .tstops import Knots


def first_stretch(span: Span, knots: Knots) -> Interval:
    """From `t0` to the first knot beyond it. Jumps at `t0` leave stretches of no length."""
    positions, limits = lax.stop_gradient(knots[:2])
    knot = jnp.minimum((positions[1:] == positions[0]).sum(), len(limits) - 1) if len(limits) > 1 else 0
    return Interval(span.t0, span.direction * (positions[knot + 1] - positions[0]), *limits[knot])


def from_inside(span: Span, knots: Knots) -> Knots:
    """The same knots, with `f` kept off the ends of the span. At a kink it has neither side's slope."""
    t0, t1, direction = lax.stop_gradient(span)
    ends = stack([jnp.minimum(t0, t1), jnp.maximum(t0, t1)])
    length = jnp.where(jnp.isfinite(t1), direction * (t1 - t0), 1)
    nudges = jnp.where(jnp.isfinite(ends), jnp.minimum(least_time(ends, length), length / 2), 0)
    return knots._replace(limits=jnp.clip(knots.limits, ends[0] + nudges[0], ends[1] - nudges[1]))


def settled_at_start(
    settler: Settler[Any], field: TracedFunction, span: Span, knots: Knots, y: Ranks, first: Any = None
) -> Settled:
    room = first_stretch(span, knots)
    # A derivative sees the start move with the first knot, as the first step does.
    t = room._replace(t=span.time(knots.positions[0]), h=jnp.zeros_like(room.h)).at(0.0)
    return settler.settle(field, t, lax.stop_gradient(span.t1 - span.t0), y, first)


def settled_after_jump(
    settler: Settler[Any],
    field: TracedFunction,
    knots: Knots,
    knot: Int[Array, ""],
    step: Interval,
    state: State,
    needed: Bool[Array, ""],
    hit: tuple[Bool[Array, ""], Ranks] | None,
) -> tuple[State, Int[Array, ""]]:
    """The state at `step.t`, on the side of this `knot`'s stretch; and a status if it has a flaw, or 0."""
    limits, fine = sliced(knots.limits, jnp.minimum(knot, len(knots.limits) - 1), 1)[0], jnp.int32(0)
    t = with_gradient_of(jnp.clip(step.t, *limits), step.t)

    def settle() -> tuple[State, Array]:
        moving = differentiable_if(needed, (field, t, state.y))
        y, first, flaw = settler.settle(moving[0], moving[1], step.h, moving[2], state.first, hit)
        return select(needed, (state._replace(y=y, first=first), flaw_code(flaw)), (state, fine))

    return if_any(needed, settle, lambda: (state, fine))

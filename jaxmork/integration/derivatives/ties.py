"""Derivatives where listed times coincide. Such knots are *tied*, and the steps between them have no length.

A jump of `f` moves with the knot at which it lies, but at a tie the values cannot tell which knot that is. So
the steps take the whole jump at the first knot, and a detour then moves each switch in `f` to its own time,
which its comparison gives. The detour takes no time, so it changes derivatives only.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...problem.field import TracedFunction, trace
from ...problem.implicit import extended
from ...state.layout import Ranks
from ...state.vectors import ravel, slopes
from ...stepping.protocol import Settler
from ...tracing.arrays import stack
from ...tracing.buffers import sliced
from ...tracing.control_flow import differentiable_if, if_any, select
from ...tracing.derivatives.finite import unknown_multiple
from ...tracing.reading.jaxprs import is_used
from ...tracing.reading.switches import read_switches, run_with_levels
from ...tracing.sharding import vary, varying_axes
from ..time_axis import Extent, Span
from ..tstops import SMOOTH, Knots
from .alarms import undefined_if

CLOSE = 4
"""Knots this many rounding errors apart are tied, since `f` has no room between them to show its side."""
BESIDE = 64
"""`f` jumps if it changes more across a tie than over this many times that distance on either side."""
RK4 = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
"""Nodes and weights. Over no time, a method of order 4 has exact derivatives up to the fourth."""


class Ties(NamedTuple):
    """One entry for each stretch from a knot to the next, and a spare one."""

    inside: Bool[Array, " knots"]
    """Whether the stretch lies within a tie."""
    sides: Float[Array, "knots 2"]
    """If so, the times just before the tie and just after it."""


def find_ties(field: TracedFunction, span: Span, knots: Knots) -> tuple[Knots, Ties | None]:
    """The knots, with `f` on the far side of a tie in each stretch within it; and the ties, if any matter."""
    if knots.kinds is None or len(knots.positions) < 4 or not is_used(field.jaxpr, len(field.constants)):
        return knots, None
    span, positions, limits = lax.stop_gradient((span, knots.positions, knots.limits))
    low, high = jnp.unstack(limits, axis=1)
    inside = high - low <= (CLOSE - 2) * jnp.finfo(low.dtype).eps * abs(low)
    inside = inside & (positions[:-1] > span.start) & (positions[1:] < span.end)
    first, last = select(span.direction > 0, (low, -high), (-high, low))
    # As positions, `first` only grows from stretch to stretch, and `last` is negated.
    before = span.time(lax.cummax(jnp.where(inside, -jnp.inf, -last)))
    after = span.time(lax.cummin(jnp.where(inside, jnp.inf, first), reverse=True))
    sides = jnp.where(inside[:, None], stack([before, after], 1), span.t0)
    ties = Ties(jnp.pad(inside, (0, 1)), jnp.concatenate([sides, sides[:1]]))
    return knots._replace(limits=jnp.where(inside[:, None], after[:, None], knots.limits)), ties


class _Tie(NamedTuple):
    """`f` at one tie."""

    field: TracedFunction
    sides: Float[Array, " 2"]
    flips: Bool[Array, " switches"]
    levels: Float[Array, " switches"]
    """Those before the tie."""
    rates: Float[Array, " switches"]
    """Of the margins in time."""

    @classmethod
    def of(cls, field: TracedFunction, sides: Float[Array, " 2"]) -> "_Tie":
        read = partial(read_switches, field.jaxpr, lax.stop_gradient(field.constants))
        margins, rates, levels = jax.jvp(read, (sides[1],), (jnp.ones_like(sides[1]),), has_aux=True)
        before = read(sides[0])[1]
        # A switch whose margin is far from zero only follows another, as `t % period < length` does.
        flips = (levels != before) & (abs(margins) <= CLOSE * abs(rates * (sides[1] - sides[0])))
        return cls(field, sides, flips & (rates != 0), before, rates)

    def holding(self, held: Bool[Array, " switches"], y: Ranks) -> TracedFunction:
        """`f`, with these switches as they were before the tie."""

        def function(t: Array, y: Ranks) -> Any:
            found = run_with_levels(
                self.field.jaxpr, self.field.constants, t, jax.tree.leaves(y), held, self.levels
            )
            return jax.tree.unflatten(self.field.outputs, found)

        traced = trace(function, self.sides[1], y)
        return traced.in_forward_mode() or traced

    def delay(self, switch: Int[Array, ""], moved: Float[Array, ""]) -> Float[Array, ""]:
        """How long after the tie's first knot, which has `moved`, a switch flips. The value is zero."""

        def improve(delay: Array, _: None) -> tuple[Array, None]:
            margins = read_switches(self.field.jaxpr, self.field.constants, self.sides[1] + moved + delay)[0]
            return delay - (margins[switch] - lax.stop_gradient(margins[switch])) / self.rates[switch], None

        # Each iteration makes one more derivative exact.
        return lax.scan(improve, jnp.zeros_like(moved), length=len(RK4))[0]

    def hides_a_jump(self, columns: Ranks) -> Bool[Array, ""]:
        """Whether `f` jumps by more than its switches explain, as it may inside a loop or on the state."""
        reach = BESIDE * (self.sides[1] - self.sides[0])
        times = stack([self.sides[0] - reach, *self.sides, self.sides[1] + reach])
        field, columns = lax.stop_gradient((self.holding(self.flips, columns), columns))
        early, before, after, late = jnp.unstack(lax.map(lambda t: ravel(field(t, columns)), times))
        noise = BESIDE * jnp.finfo(times.dtype).eps * abs(before)
        return (abs(after - before) > abs(before - early) + abs(late - after) + noise).any()


def _flow(velocity: Callable[[Array, Ranks], Ranks], start: Array, length: Array, y: Ranks) -> Ranks:
    def stage(carry: tuple[Ranks, Ranks], row: Any) -> tuple[tuple[Ranks, Ranks], None]:
        point = jax.tree.map(lambda x, v: x + row[0] * length * v, y, carry[1])
        rate = velocity(start + row[0] * length, point)
        return (jax.tree.map(lambda x, v: x + row[1] * length * v, carry[0], rate), rate), None

    return lax.scan(stage, (y, jax.tree.map(jnp.zeros_like, y)), RK4.astype(length.dtype))[0][0]


def _detour(tie: _Tie, settler: Settler[Any] | None, first: Any, h: Array, moved: Array, y: Ranks) -> Ranks:
    """From the first knot to each switch that flips, in the order in which `f` computes them, and back."""
    count = len(tie.flips)
    numbers, flips = jnp.arange(count + 1, dtype=jnp.int32), jnp.append(tie.flips, True)

    def leg(k: Int[Array, ""], y: Ranks, start: Array) -> tuple[Ranks, Array]:
        held = tie.flips & (numbers[:-1] >= k)
        field = tie.holding(held, y if settler is None else extended(y, settler.top(first)))

        def velocity(delay: Array, y: Ranks) -> Ranks:
            t = tie.sides[1] + moved + delay
            if settler is None:
                return slopes(y, field(t, y))
            _, lead, flaw = settler.settle(field, t, h, y, first)
            return undefined_if(flaw.singular | flaw.unsolved, slopes(y, settler.top(lead)))

        own = tie._replace(rates=jnp.where(tie.flips, tie.rates, 1))
        end = jnp.where(k < count, own.delay(jnp.minimum(k, count - 1), moved), 0)
        return _flow(velocity, start, end - start, y), end

    def body(carry: tuple[Ranks, Array], entry: tuple[Array, Array]) -> tuple[tuple[Ranks, Array], None]:
        k, due = entry
        return if_any(due, lambda: select(due, leg(k, *carry), carry), lambda: carry), None

    return lax.scan(body, vary((y, jnp.zeros_like(moved)), varying_axes(y)), (numbers, flips))[0][0]


def across_ties(
    field: TracedFunction,
    settler: Settler[Any] | None,
    span: Span,
    knots: Knots,
    ties: Ties,
    knot: Int[Array, ""],
    extent: Extent,
    y: Ranks,
    first: Any,
) -> Ranks:
    """The result `y` of a step from this `knot`'s stretch, with each switch of a tie at its own time.

    A jump that no switch explains could move with any knot of its tie. Derivatives that move them apart are
    NaN. `first` is the settler's, if there is one.
    """
    inside, ahead = jnp.unstack(sliced(ties.inside, knot, 2))
    enters = extent.arrives & ahead & ~inside
    unsure = inside & (knots.kind_ahead(knot, extent.arrives) != SMOOTH)
    sides = sliced(ties.sides, knot + enters.astype(jnp.int32), 1)[0]
    first, h = lax.stop_gradient((first, span.t1 - span.t0))
    needed = enters | unsure

    # Reverse mode would otherwise make room for all that this computes, in every step.
    @jax.checkpoint
    def shared(field: TracedFunction, y: Ranks, end: Array, size: Array) -> Ranks:
        tie, moved = _Tie.of(field, sides), span.direction * (end - lax.stop_gradient(end))
        hidden = unsure & tie.hides_a_jump(y if settler is None else extended(y, settler.top(first)))
        doubt = unknown_multiple(hidden, size)
        if len(tie.flips):
            detoured = _detour(tie._replace(flips=tie.flips & enters), settler, first, h, moved, y)
            y = select(enters, detoured, y)
        return jax.tree.map(lambda x: x + doubt, y)

    def compute() -> Ranks:
        return select(needed, shared(*differentiable_if(needed, (field, y, extent.end.high, extent.size))), y)

    return if_any(needed, compute, lambda: y)

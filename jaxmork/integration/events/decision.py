"""What an iteration of the loop does about conditions. It handles at most one hit.

A hit that resets or stops the solve cuts its step short. After any other, the step is taken again and
searched from that hit on, so recording a hit never changes the solution.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...state.layout import Ranks
from ...stepping.interpolation.basis import evaluate
from ...tracing.arrays import stack_trees
from ...tracing.control_flow import if_any, select
from ..status import Status, first_fault
from ..time_axis import Extent, Span
from .search import Bracket, Crossing, find_bracket, narrow
from .traced import TracedEvent
from .tracking import AT_ROOT, FORCED, Tracking, at_hit, conditions_at, have_resets, instant, option, rounding

PILE = 4
"""This many hits in a row that cannot be told apart are a failure."""

Flags = Bool[Array, " events"]


class SearchedStep(NamedTuple):
    span: Span
    extent: Extent
    coefficients: Ranks

    def state_at(self, theta: Float[Array, ""]) -> Ranks:
        return jax.tree.map(lambda x: x[0], evaluate(self.coefficients, theta[None]))

    def time_at(self, theta: Float[Array, " *points"]) -> Float[Array, " *points"]:
        return self.span.time(self.extent.at(theta).high)

    def values(self, event: TracedEvent, theta: Float[Array, " points"]) -> Float[Array, " points"]:
        return jax.vmap(event.condition)(self.time_at(theta), evaluate(self.coefficients, theta))


class Ends(NamedTuple):
    """What lies at the two ends of a step."""

    breaks: Bool[Array, " 2"]
    """Whether a jump or a scheduled time does."""
    waits: Flags
    """The conditions whose hit at the end comes after a scheduled reset there."""


class Action(NamedTuple):
    """What was decided for a step. Reverse mode reads it instead of searching again."""

    fired: Int[Array, ""]
    """The index of the condition that hit, or -1."""
    theta: Float[Array, ""]
    size: Float[Array, ""]
    """The hit is at the fraction `theta` of a step of this size."""
    at_root: Bool[Array, ""]
    """Whether the time of the hit follows its own condition, and not the hit or the knot before it."""
    cuts: Bool[Array, ""]
    """Whether the hit ends the step."""
    crowded: Bool[Array, ""]
    """Whether a condition needs shorter steps."""

    @property
    def repeats(self) -> Bool[Array, ""]:
        return (self.fired >= 0) & ~self.cuts

    def flags(self, count: int) -> Flags:
        return jnp.arange(count, dtype=jnp.int32) == self.fired


class EventState(NamedTuple):
    tracking: Tracking
    action: Action
    """That of the last accepted attempt."""


class Decision(NamedTuple):
    state: EventState
    y: Ranks
    """The state at the hit."""
    halt: Int[Array, ""]
    """The status with which the solve ends here, or 0."""


def flagged(flags: Flags, values: Any) -> Array:
    """The value of the one flagged event, or zero."""
    return jnp.where(flags, values, 0).sum(dtype=values.dtype)


def _first(flags: Flags) -> Flags:
    index = jnp.arange(len(flags), dtype=jnp.int32)
    return index == jnp.where(flags, index, len(flags)).min()


def _turn(
    events: Sequence[TracedEvent], hits: Array, due: Flags, waits: Flags
) -> tuple[Flags, Bool[Array, ""]]:
    """Which of the hits at one time comes now, if a schedule does not; and whether it stops the solve."""
    first = _first(due) & ~waits
    stops = (first & (hits + 1 == option(events, "terminal"))).any()
    # Hits that change nothing are recorded before the solve stops.
    other = _first(due & ~first & ~have_resets(events)) & stops
    return jnp.where(other.any(), other, first), stops & ~other.any()


def _on_surface(
    events: Sequence[TracedEvent],
    flags: Flags,
    brackets: Bracket,
    crossings: Crossing,
    step: SearchedStep,
    theta: Array,
) -> Ranks:
    """The state at a hit, between those on either side of it: on the surface, but not short of it."""
    low, before, after = (flagged(flags, x) for x in (crossings.low, crossings.before, crossings.after))
    short, beyond = step.state_at(low), step.state_at(theta)
    back = (1 - jnp.finfo(theta.dtype).eps ** 0.5) * after / (after - before)
    y = jax.tree.map(lambda a, b: b + back * (a - b), short, beyond)
    crossed = flags & (brackets.side * conditions_at(events, step.time_at(theta), y) + brackets.band <= 0)
    return select(crossed.any() & (back > 0) & (back < 1), y, beyond)


def _noise_at(
    events: Sequence[TracedEvent], step: SearchedStep, theta: Array, y: Ranks
) -> tuple[Array, Array]:
    """As `rounding` would find it for a solve that started there."""
    t, size, ahead = step.time_at(theta), step.extent.size, jnp.finfo(theta.dtype).eps ** 0.5
    share = jnp.where(size > 0, instant(t, size) / (ahead * size), 0)
    return rounding(events, t, y, jax.tree.map(lambda a, b: share * (a - b), step.state_at(theta + ahead), y))


def _counted(
    events: Sequence[TracedEvent],
    new: Tracking,
    flags: Flags,
    found: Flags,
    in_band: Flags,
    step: SearchedStep,
    theta: Array,
) -> tuple[Tracking, dict[Status, Any]]:
    """Count a hit, and tell whether there are too many."""
    position, resets = step.extent.at(theta).high, have_resets(events)
    gap, hits = position - new.latest, new.hits + flags.astype(jnp.int32)
    blurred = in_band | (gap <= 16 * jnp.finfo(gap.dtype).eps * abs(position))
    streak = jnp.where(resets & (flags | found), jnp.where(blurred, new.streak + 1, 0), new.streak)
    # Hits that crowd ever closer go on unrecorded, so that the failure can name that cause.
    crowding = resets & (gap * hits.astype(gap.dtype) < 0.95 * (position - step.span.start))
    return new._replace(hits=hits, latest=jnp.where(flags, position, new.latest), streak=streak), {
        Status.HITS_PILE_UP: (streak >= PILE).any(),
        Status.TOO_MANY_HITS: (flags & (hits > option(events, "capacity")) & ~crowding).any(),
    }


def _resolve(
    events: Sequence[TracedEvent],
    old: Tracking,
    brackets: Bracket,
    crossings: Crossing,
    step: SearchedStep,
    ends: Ends,
    nothing: Decision,
) -> Decision:
    """Pick the first hit, if there is one."""
    start, extent, resets = nothing.state.action.theta, step.extent, have_resets(events)
    eps, pending = jnp.finfo(start.dtype).eps, old.pending > 0
    thetas = jnp.where(pending, start, jnp.where(brackets.found, crossings.high, 1))
    together = jnp.fmin(eps * (32 + abs(extent.end.high) / extent.size), 1e-3)
    due = (pending | brackets.found) & (thetas <= thetas.min() + together)
    theta = jnp.where(due.any(), jnp.where(due, thetas, 0).max(), 1)
    at_end = (theta >= 1 - together) | (extent.size == 0)
    y = _on_surface(
        events, _first(due & brackets.found & (thetas == theta)), brackets, crossings, step, theta
    )
    g, noise = _noise_at(events, step, theta, y)
    # A solve that goes on from t1 will take this for a zero at its start, so the hit belongs to this one.
    armed = (
        (brackets.side != 0)
        & (brackets.side != option(events, "direction").astype(g.dtype))
        & (brackets.band == 0)
    )
    closing = (
        at_end & (extent.end.high == step.span.end) & (extent.size > 0) & ~pending.any() & ~brackets.found
    )
    closing = closing & armed & (abs(g) < noise) & ~option(events, "boolean")
    found, due = (due & brackets.found) | closing, due | closing
    flags, stops = _turn(events, old.hits, due, ends.waits & at_end)
    jumps = (
        found
        & ~closing
        & (crossings.before - crossings.after > jnp.maximum(noise / eps**0.5, 1e-3 * crossings.whole))
    )
    at_break = (ends.breaks[0] & (theta <= together)) | (ends.breaks[1] & at_end)
    reason = jnp.where(jumps, FORCED, jnp.maximum(old.pending, AT_ROOT))
    new = at_hit(events, old, brackets._replace(found=brackets.found | closing), due, theta, g, noise)
    new = new._replace(
        side=jnp.where(flags & ~resets, 0, new.side),
        pending=jnp.where(due & ~flags, reason, 0),
        smooth=jnp.where(
            jumps & ~at_break & _can_move(events), jnp.minimum(old.smooth, old.hits), old.smooth
        ),
    )
    new, excess = _counted(events, new, flags, found, found & (brackets.band > 0), step, theta)
    undefined = (found & ~closing & jnp.isnan(crossings.after)).any()
    halt = first_fault({Status.CONDITION_IS_NAN: undefined, Status.EVENT: stops, **excess})
    action = nothing.state.action._replace(
        fired=flagged(flags, jnp.arange(1, len(events) + 1, dtype=jnp.int32)) - 1,
        theta=theta,
        at_root=(flags & (reason == AT_ROOT)).any() & (extent.size > 0),
        cuts=(flags & (resets | (halt > 0))).any(),
    )
    return select(due.any(), Decision(EventState(new, action), y, halt), nothing)


def _can_move(events: Sequence[TracedEvent]) -> Bool[np.ndarray, " events"]:
    """Whether the time of a hit can depend on anything."""
    return np.array([bool(event.condition.reads) or event.condition.has_parameters for event in events])


def decide(
    events: Sequence[TracedEvent], state: EventState, step: SearchedStep, ends: Ends, active: Bool[Array, ""]
) -> Decision:
    """Search an acceptable step for its first hit that has not been handled."""
    old, last, no = state.tracking, state.action, jnp.array(False)
    start, waiting = jnp.where(last.repeats, last.theta, 0), (old.pending > 0).any()
    searching, functions = (
        active & ~waiting & (step.extent.size > 0),
        [partial(step.values, e) for e in events],
    )
    brackets = [
        find_bracket(values, event.options.direction, start, old.side[k], old.band[k], searching)
        for k, (event, values) in enumerate(zip(events, functions, strict=True))
    ]
    found = stack_trees(brackets)
    action = Action(
        jnp.int32(-1), start, step.extent.size, no, no, found.crowded.any() | (last.repeats & last.crowded)
    )
    y = jax.tree.map(lambda c: c[0], step.coefficients)
    nothing = Decision(EventState(old._replace(side=found.side, band=found.band), action), y, jnp.int32(0))
    worth_a_look = active & (waiting | found.found.any() | (step.extent.end.high == step.span.end))

    def resolve() -> Decision:
        crossings = stack_trees(list(map(narrow, functions, brackets)))
        return select(worth_a_look, _resolve(events, old, found, crossings, step, ends, nothing), nothing)

    decision = if_any(worth_a_look, resolve, lambda: nothing)
    return decision._replace(halt=jnp.where(found.lost.any(), int(Status.CONDITION_TOO_FAST), decision.halt))

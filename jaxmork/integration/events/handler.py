"""What an iteration of the loop does about events. It handles at most one hit.

A hit that resets or stops the solve cuts its step short. After any other, the step is taken again and
searched from that hit on, so recording a hit never changes the solution.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...problem.field import TracedFunction
from ...state.layout import Ranks
from ...stepping.interpolation.basis import evaluate
from ...tracing.arrays import some, stack, total
from ...tracing.control_flow import differentiable_if, if_any, select
from ..status import Status, first_fault
from ..time_axis import Extent, Span
from .search import Bracket, Crossing, Values, find_bracket, narrow
from .traced import TracedEvent, TracedSchedule
from .tracking import (
    AT_ROOT,
    FORCED,
    Tracking,
    after_reset,
    at_hit,
    at_start,
    conditions_at,
    have_resets,
    option,
)

PILE = 4
"""This many hits in a row that cannot be told apart are a failure."""


class Action(NamedTuple):
    """What was decided for a step. Reverse mode reads it instead of searching again."""

    fired: Int[Array, ""]
    """The index of the condition that hit, or -1."""
    theta: Float[Array, ""]
    size: Float[Array, ""]
    """The hit is at the fraction `theta` of a step of this size."""
    at_root: Bool[Array, ""]
    """Whether the time of the hit follows its own condition, and not the hit before it."""
    cuts: Bool[Array, ""]
    """Whether the hit ends the step."""

    @property
    def repeats(self) -> Bool[Array, ""]:
        return (self.fired >= 0) & ~self.cuts


class EventState(NamedTuple):
    tracking: Tracking
    action: Action
    """That of the last accepted attempt."""


class Hit(NamedTuple):
    position: Float[Array, ""]
    y: Ranks
    """The state before any reset."""


class Decision(NamedTuple):
    state: EventState
    y: Ranks
    """The state at the hit."""
    halt: Int[Array, ""]
    """The status with which the solve ends here, or 0."""


def _state_at(coefficients: Ranks, theta: Float[Array, ""]) -> Ranks:
    return jax.tree.map(lambda x: x[0], evaluate(coefficients, theta[None]))


def _values(event: TracedEvent, span: Span, extent: Extent, coefficients: Ranks) -> Values:
    return lambda theta: jax.vmap(event.condition)(
        span.time(extent.at(theta).high), evaluate(coefficients, theta)
    )


def _stacked(records: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: stack(leaves), *records)


def _pick(flags: Bool[Array, " events"], values: Any) -> Array:
    """The value of the one flagged event, or zero."""
    return jnp.where(flags, values, 0).sum(dtype=values.dtype)


class EventHandler(eqx.Module):
    """All hits share one buffer, in which each event has its slots. The last slot is spare."""

    events: tuple[TracedEvent | TracedSchedule, ...]

    @property
    def conditions(self) -> list[TracedEvent]:
        return [event for event in self.events if isinstance(event, TracedEvent)]

    @property
    def resets(self) -> bool:
        return any(event.reset is not None for event in self.events)

    @property
    def offsets(self) -> list[int]:
        """The first slot of each event, then the spare one."""
        return np.cumsum([0, *(event.slots for event in self.events)]).tolist()

    def _places(self, kind: type) -> list[int]:
        return [i for i, event in enumerate(self.events) if isinstance(event, kind)]

    def _scheduled(self, kind: Int[Array, ""]) -> Iterator[tuple[int, Bool[Array, ""], Int[Array, ""]]]:
        """For each schedule: its place among the events, whether a knot is one of its times, and which."""
        for place in self._places(TracedSchedule):
            if count := self.events[place].slots:
                yield place, (kind >= 0) & (kind < count), jnp.clip(kind, 0, count - 1)
                kind = kind - count

    def _flags(self, fired: Int[Array, ""]) -> Bool[Array, " events"]:
        return jnp.arange(len(self.conditions), dtype=jnp.int32) == fired

    def init(self, span: Span, y: Ranks, velocity: Ranks, first_step: Array) -> EventState:
        zero, no = jnp.zeros_like(span.t0), jnp.array(False)
        tracking = at_start(self.conditions, span, y, velocity, first_step)
        return EventState(tracking, Action(jnp.int32(-1), zero, zero, no, no))

    def slot(self, before: EventState | None, action: Action | None, kind: Int[Array, ""]) -> Int[Array, ""]:
        """Where a step's hit is stored. `kind` is that of the knot at which it ends."""
        slot = jnp.int32(self.offsets[-1])
        for place, due, index in self._scheduled(kind):
            slot = jnp.where(due, self.offsets[place] + index, slot)
        if before is None or action is None:
            return slot
        hits, first = before.tracking.hits, np.array(self.offsets, np.int32)[self._places(TracedEvent)]
        own = jnp.where(hits <= option(self.conditions, "capacity"), first + hits, self.offsets[-1])
        return jnp.where(action.fired >= 0, _pick(self._flags(action.fired), own), slot)

    def decide(
        self,
        state: EventState,
        span: Span,
        extent: Extent,
        coefficients: Ranks,
        kind: Int[Array, ""],
        active: Bool[Array, ""],
    ) -> Decision:
        """Search an acceptable step for its first hit that has not been handled."""
        old, start = state.tracking, jnp.where(state.action.repeats, state.action.theta, 0)
        waiting = (old.pending > 0).any()
        searching = active & ~waiting & (extent.size > 0)
        functions = [_values(event, span, extent, coefficients) for event in self.conditions]
        brackets = [
            find_bracket(values, event.options.direction, start, old.side[k], old.band[k], searching)
            for k, (event, values) in enumerate(zip(self.conditions, functions, strict=True))
        ]
        found, no = _stacked(brackets), jnp.array(False)
        passed = EventState(
            old._replace(side=found.side, band=found.band), Action(jnp.int32(-1), start, extent.size, no, no)
        )
        nothing = Decision(passed, jax.tree.map(lambda c: c[0], coefficients), jnp.int32(0))

        def resolve() -> Decision:
            crossings = _stacked(list(map(narrow, functions, brackets)))
            return select(
                hit, self._resolve(old, start, found, crossings, span, extent, coefficients, kind), nothing
            )

        hit = active & (waiting | found.found.any())
        return if_any(hit, resolve, lambda: nothing)

    def _turn(
        self, tracking: Tracking, due: Bool[Array, " events"], kind: Int[Array, ""], at_end: Bool[Array, ""]
    ) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """Which of the hits at one time comes now, or -1 for a schedule; and whether it stops the solve."""
        index, count = jnp.arange(len(due), dtype=jnp.int32), len(due)
        first = jnp.where(due, index, count).min()
        stops = ((index == first) & (tracking.hits + 1 == option(self.conditions, "terminal"))).any()
        # Hits that change nothing are recorded before the solve stops.
        other = jnp.where(due & (index != first) & ~have_resets(self.conditions), index, count).min()
        fired = jnp.where(stops & (other < count), other, first)
        place = _pick(index == first, np.array(self._places(TracedEvent), np.int32))
        waits = at_end & some(
            scheduled & (earlier < place) for earlier, scheduled, _ in self._scheduled(kind)
        )
        return jnp.where(waits, -1, fired), stops & (fired == first) & ~waits

    def _resolve(
        self,
        old: Tracking,
        start: Array,
        brackets: Bracket,
        crossings: Crossing,
        span: Span,
        extent: Extent,
        coefficients: Ranks,
        kind: Int[Array, ""],
    ) -> Decision:
        events, eps = self.conditions, jnp.finfo(start.dtype).eps
        thetas = jnp.where(old.pending > 0, start, jnp.where(brackets.found, crossings.high, jnp.inf))
        together = jnp.fmin(eps * (32 + abs(extent.end.high) / extent.size), 1e-3)
        due = thetas <= thetas.min() + together
        theta = jnp.where(due, thetas, 0).max()
        fired, stops = self._turn(old, due, kind, (theta >= 1 - together) | (extent.size == 0))
        flags, position = self._flags(fired), extent.at(theta).high
        y = self._on_surface(
            flags & brackets.found & (thetas == theta),
            brackets,
            crossings,
            span.time(position),
            coefficients,
            theta,
        )
        ahead = _state_at(coefficients, theta + eps**0.5)
        drift = jax.tree.map(lambda a, b: 8 * eps**0.5 * (a - b), ahead, y)
        new = at_hit(events, old, brackets, due, theta, span.time(position), y, drift)
        resets, gap = have_resets(events), position - old.latest
        blurred = (brackets.found & (brackets.band > 0)) | (gap <= 16 * eps * abs(position))
        new = new._replace(
            side=jnp.where(flags & ~resets, 0, new.side),
            pending=jnp.where(due & ~flags, jnp.maximum(old.pending, AT_ROOT), 0),
            hits=old.hits + flags.astype(jnp.int32),
            latest=jnp.where(flags, position, old.latest),
            streak=jnp.where(
                resets & (flags | (due & brackets.found)), jnp.where(blurred, old.streak + 1, 0), old.streak
            ),
        )
        # Hits that crowd ever closer go on unrecorded, so that the failure can name that cause.
        crowding = resets & (gap * new.hits.astype(gap.dtype) < 0.95 * (position - span.start))
        halt = first_fault(
            {
                Status.CONDITION_IS_NAN: (due & brackets.found & jnp.isnan(crossings.after)).any(),
                Status.EVENT: stops,
                Status.HITS_PILE_UP: (new.streak >= PILE).any(),
                Status.TOO_MANY_HITS: (flags & (new.hits > option(events, "capacity")) & ~crowding).any(),
            }
        )
        at_root = (flags & (old.pending != FORCED)).any() & (extent.size > 0)
        action = Action(
            fired, theta, extent.size, at_root, (fired >= 0) & ((flags & resets).any() | (halt > 0))
        )
        return Decision(EventState(new, action), y, halt)

    def _on_surface(
        self,
        flags: Bool[Array, " events"],
        brackets: Bracket,
        crossings: Crossing,
        t: Array,
        coefficients: Ranks,
        theta: Array,
    ) -> Ranks:
        """The state at a hit, between those on either side of it: on the surface, but not short of it."""
        low, before, after = (_pick(flags, x) for x in (crossings.low, crossings.before, crossings.after))
        short, beyond = _state_at(coefficients, low), _state_at(coefficients, theta)
        back = 0.999 * after / (after - before)
        y = jax.tree.map(lambda a, b: b + back * (a - b), short, beyond)
        crossed = flags & (brackets.side * conditions_at(self.conditions, t, y) + brackets.band <= 0)
        return select(crossed.any() & (back > 0) & (back < 1), y, beyond)

    def locate(self, action: Action, span: Span, extent: Extent, coefficients: Ranks) -> Hit:
        """A known hit, with the derivatives that the implicit function theorem gives it."""

        def condition(theta: Array) -> Array:
            terms = [jnp.where(action.at_root, 0, theta - action.theta)]
            t, y = span.time(extent.at(theta).high), _state_at(coefficients, theta)
            for k, event in enumerate(self.conditions):
                own = action.at_root & (action.fired == k)
                g, time, state = differentiable_if(own, (event.condition, t, y))
                terms.append(jnp.where(own, g(time, state), 0))
                if g.reads and (event.reset is not None or event.options.terminal):
                    # A condition with no slope gives no shift of the hit. The derivative is then NaN, not 0.
                    terms.append(0 * total([x.sum() for x in jax.tree.leaves(state)]))
            return total(terms)

        def divide(linear: Callable[[Array], Array], value: Array) -> Array:
            return value / linear(jnp.ones_like(action.theta))

        theta = lax.custom_root(condition, action.theta, lambda _, known: known, divide)
        return Hit(extent.at(theta).high, _state_at(coefficients, theta))

    def changes(self, fired: Any, kind: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether a step that ends with this hit, or at a knot of this kind, resets the state."""
        by_hit = [fired == k for k, event in enumerate(self.conditions) if event.reset is not None]
        return some([kind >= 0, *by_hit])

    def reset(self, fired: Any, kind: Int[Array, ""], t: Array, y: Ranks) -> Ranks:
        """The state after the reset, if there is one."""
        calls: list[tuple[Any, ...]] = [(fired == k, event.reset) for k, event in enumerate(self.conditions)]
        calls += [(due, self.events[place].reset, index) for place, due, index in self._scheduled(kind)]

        def apply() -> Ranks:
            new = y
            for due, reset, *index in calls:
                if reset is not None:
                    new = select(
                        due, TracedFunction.__call__(*differentiable_if(due, (reset, t, y)), *index), new
                    )
            return new

        return if_any(self.changes(fired, kind), apply, lambda: y) if self.resets else y

    def settle(
        self,
        state: EventState,
        kind: Int[Array, ""],
        span: Span,
        t: Array,
        before: Ranks,
        y: Ranks,
        velocity: Ranks,
    ) -> EventState:
        """The sides after a reset."""
        new = after_reset(
            self.conditions, state.tracking, self._flags(state.action.fired), span, t, before, y, velocity
        )
        return state._replace(tracking=new._replace(streak=jnp.where(kind >= 0, 0, new.streak)))

"""Events and schedules, traced for one problem."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...problem.field import TracedFunction, trace
from ...problem.user_functions import ProblemTracer
from ...state.layout import Layout, Ranks
from ...state.variables import Shown
from ...tracing.closures import Closure
from ...tracing.margins import margin
from ...tracing.sharding import vary, varying_axes
from .definitions import Event, Reset, Schedule


class EventOptions(NamedTuple):
    direction: int
    terminal: int
    """The number of the hit that stops the solve, or 0."""
    capacity: int
    boolean: bool


class TracedEvent(eqx.Module):
    """Its functions are closures on the user's state at first, and then `packed` to work on ranks."""

    condition: Any
    reset: Any
    options: EventOptions = eqx.field(static=True)

    def packed(self, layout: Layout, t: Float[Array, ""], y: Ranks) -> "TracedEvent":
        def condition(t: Array, y: Ranks) -> Array:
            state = layout.to_state(y)
            value = (
                margin(self.condition, layout.real, t, state)
                if self.options.boolean
                else self.condition(t, state)
            )
            return layout.cast(value).reshape(())

        return TracedEvent(trace(condition, t, y), _packed_reset(self.reset, layout, t, y), self.options)

    @property
    def slots(self) -> int:
        """Room for its hits, and for the first that does not fit."""
        return self.options.capacity + 1


class TracedSchedule(eqx.Module):
    times: Any
    """`None` once packed: the knots then hold them."""
    reset: Any
    slots: int = eqx.field(static=True)

    def packed(self, layout: Layout, t: Float[Array, ""], y: Ranks) -> "TracedSchedule":
        index = vary(jnp.int32(0), varying_axes(t))
        return TracedSchedule(None, _packed_reset(self.reset, layout, t, y, index), self.slots)


def _packed_reset(
    reset: Closure | None, layout: Layout, t: Array, y: Ranks, *index: Array
) -> TracedFunction | None:
    if reset is None:
        return None
    return trace(lambda t, y, *index: layout.to_ranks(reset(t, layout.to_state(y), *index)), t, y, *index)


def _traced_reset(tracer: ProblemTracer, reset: Reset, indexed: bool) -> Closure:
    closure, returned = tracer(reset, "A reset", indexed=indexed)
    wanted = tracer.layout.types

    def shown(tree: PyTree) -> str:
        return repr(jax.tree.map(lambda x: Shown(f"array{x.shape}"), tree))

    same_tree = len({jax.tree.structure(returned), jax.tree.structure(wanted)}) == 1
    pairs = list(zip(jax.tree.leaves(returned), jax.tree.leaves(wanted), strict=False))
    if not same_tree or any(new.shape != old.shape for new, old in pairs):
        raise ValueError(
            f"A reset must return a state with the structure and shapes of y0, {shown(wanted)}, but it "
            f"returned {shown(returned)}. Return the whole state, with a Jet wherever y0 has one."
        )
    if any(new.dtype.kind == "c" and old.dtype.kind != "c" for new, old in pairs):
        raise ValueError(
            "A reset returned a complex value for a real variable. Make that variable complex in y0."
        )
    return closure


def trace_event(tracer: ProblemTracer, event: Event | Schedule) -> TracedEvent | TracedSchedule:
    if isinstance(event, Schedule):
        count = np.shape(event.times)[0]
        return TracedSchedule(event.times, _traced_reset(tracer, event.reset, True) if count else None, count)
    condition, value = tracer(event.condition, "An event's condition")
    boolean = getattr(value, "dtype", None) == np.bool_
    if (
        not isinstance(value, jax.ShapeDtypeStruct)
        or value.size != 1
        or not (boolean or jnp.issubdtype(value.dtype, jnp.floating))
    ):
        raise ValueError(
            "An event's condition must return one real number that changes sign, like y[0] - 1, or one "
            f"boolean, but it returned {value!r}. Use one Event for each condition."
        )
    if boolean and event.direction < 0:
        raise ValueError(
            "A boolean condition hits where it becomes true. Negate it, and leave out direction."
        )
    options = EventOptions(
        1 if boolean else event.direction, int(event.terminal), int(event.terminal) or event.max_hits, boolean
    )
    reset = None if event.reset is None else _traced_reset(tracer, event.reset, False)
    return TracedEvent(condition, reset, options)

"""What the loop carries from one iteration to the next, and what each offers for storing."""

from typing import Any, Generic, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...state.layout import Ranks, Slope
from ...stepping.protocol import Cache, Memory
from ...tracing.buffers import read, write
from ..control.controller import OptionalScalar, Progress
from ..events.decision import EventState
from ..events.handler import Hit
from .saving import StepEnd, StepPolynomial


class State(NamedTuple):
    """The differentiable part of the carry."""

    y: Ranks
    first: Slope | Any
    """`f` at `y`, if the method reuses it; or what a `Settler` has in its place."""
    lost: Ranks | None
    """What rounding dropped from `y`, if the sum is compensated."""
    position: Float[Array, ""] | None
    """Where the solve stands, if a hit can decide that."""


class Control(NamedTuple, Generic[Progress, Memory]):
    """The rest of the carry. Derivatives treat it as given. Fields that a solve does not need are `None`."""

    index: Int[Array, ""]  # type: ignore[assignment]
    """Accepted attempts. In a scan it goes on after a failure, so that it is the same for a whole batch."""
    live: OptionalScalar
    progress: Progress
    evals: Int[Array, ""]
    """Evaluations of `f` beyond the fixed number that each attempt takes."""
    cursor: OptionalScalar
    """Save times passed."""
    halt: OptionalScalar
    """The status with which an event or an interpolant has ended the solve, or 0."""
    jumped: Bool[Array, ""] | None
    """Whether `f` or the state has just jumped, which the stepper has yet to be told."""
    events: EventState | None
    memory: Memory
    repeated: Memory | None
    """The memory that the last accepted attempt left, even if a step is taken again or a restart follows."""
    tangents: tuple[State, ...] = ()
    """The derivatives of the state that a `Probe` follows, from the first up."""
    top: Slope | None = None
    """The highest derivatives, if the field cannot give them and the outputs need them at the end."""


class Carry(NamedTuple, Generic[Progress, Memory, Cache]):
    state: State
    control: Control[Progress, Memory]
    cache: Cache


class Records(NamedTuple):
    """What is stored step by step: one step's entries, or buffers of them."""

    steps: StepEnd | None
    dense: StepPolynomial | None
    hits: Hit | None

    def read(self, slots: "Slots") -> "Records":
        return Records(
            read(self.steps, slots.steps), read(self.dense, slots.dense), read(self.hits, slots.hits)
        )

    def write(self, slots: "Slots", new: "Records") -> "Records":
        return Records(
            write(self.steps, slots.steps, new.steps),
            write(self.dense, slots.dense, new.dense),
            write(self.hits, slots.hits, new.hits),
        )


class Slots(NamedTuple):
    """Where one iteration's records belong."""

    steps: OptionalScalar
    dense: OptionalScalar
    hits: OptionalScalar


class StepOutput(NamedTuple):
    records: Records
    polynomial: StepPolynomial | None
    """For the save times that the step passed."""

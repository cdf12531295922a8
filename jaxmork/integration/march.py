"""One iteration of the loop, fixed or adaptive: take a step, and note what it gives to save."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..problem.field import TracedFunction
from ..state.layout import Ranks, Slope
from ..stepping.interpolation.basis import Piece
from ..stepping.protocol import Attempt, Interval, Stepper
from ..tracing.arrays import some
from ..tracing.control_flow import if_any, while_any
from .events import Crossings, Watch
from .span import Knots, Span, row

Window = Float[Array, " 2"]
"""The positions of the knots on either side of a step."""


class State(NamedTuple):
    """The differentiable part of the carry."""

    y: Ranks
    first: Slope | None
    """`f` at `y`, if the method reuses it."""
    lost: Ranks | None
    """What rounding dropped from `y`, if the sum is compensated."""


class Control(NamedTuple):
    """The rest of the carry. Derivatives treat it as given."""

    index: Int[Array, ""]  # type: ignore[assignment]
    """Steps taken. In a scan it goes on after a failure, so that it is the same for a whole batch."""
    pace: Any
    memory: Any
    evals: Int[Array, ""]
    """Evaluations of `f` beyond the fixed number that each attempt takes."""
    cursor: Int[Array, ""]
    """Save times passed."""
    hits: tuple[Int[Array, ""], ...]
    """For each event, the steps that held a hit."""
    lost_track: Bool[Array, ""]
    """Whether an event's condition was NaN."""


class Carry(NamedTuple):
    state: State
    control: Control
    cache: Any


class Records(NamedTuple):
    """What is stored step by step. The same shape holds one step's entries, their buffers, or their slots."""

    steps: Any
    """The end of the step and the state there, for `ts="steps"`."""
    dense: Any
    """The step's polynomial, for dense output."""
    events: tuple[Any, ...]
    """The same, for each event."""


class Seen(NamedTuple):
    """What a step offers for saving."""

    records: Records
    piece: Any
    crossings: tuple[Crossings, ...] = ()
    crowded: Bool[Array, ""] | None = None


class Saving(NamedTuple):
    steps: bool
    dense: bool
    capacity: int
    """How many steps can be stored. For fixed steps, how many there are."""
    chunk: int
    """How many save times are interpolated at once."""


class Stretch(NamedTuple):
    start: Float[Array, ""]
    end: Float[Array, ""]
    size: Float[Array, ""]


class March(eqx.Module):
    """All that the loop needs. A subclass sets the pace: where a step ends, and whether it is accepted."""

    field: TracedFunction
    stepper: Stepper
    span: Span
    knots: Knots
    save_at: Any
    """The positions to save at, then a chunk of infinities; or `None`."""
    watches: tuple[Watch, ...]
    saving: Saving = eqx.field(static=True)

    @property
    def scan_length(self) -> int | None:
        """The number of iterations, if it is known while tracing."""
        return None

    @property
    def interpolates(self) -> bool:
        return self.saving.dense or bool(self.watches) or self.save_at is not None

    @property
    def compensates(self) -> bool:
        """Whether the state is summed with compensation for rounding."""
        return False

    @abstractmethod
    def start(self, first_step: Any) -> Any:
        """The pace at `t0`."""

    @abstractmethod
    def knot(self, control: Control) -> Int[Array, ""]:
        """The last knot that was reached."""

    @abstractmethod
    def accepted(self, control: Control) -> Int[Array, ""]:
        """The number of good steps."""

    @abstractmethod
    def running(self, control: Control) -> Bool[Array, ""]:
        """Whether there is more to do."""

    @abstractmethod
    def stretch(self, window: Window, before: Control, after: Control) -> Stretch:
        """The step between two controls. It moves with the knots that it touches."""

    @abstractmethod
    def attempt(self, carry: Carry) -> tuple[Carry, Seen]:
        """Try one step."""

    @abstractmethod
    def ending(self, control: Control) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
        """The status before events are considered, the position reached, and the number of attempts."""

    def guided(self, ends: Float[Array, " capacity"]) -> "March":
        """A march that takes the steps with these ends."""
        return self

    def window(self, control: Control) -> Window:
        return row(self.knots.positions, self.knot(control), 2)

    def interval(self, control: Control, stretch: Stretch) -> Interval:
        low, high = row(self.knots.limits, self.knot(control), 1)[0]
        t = self.span.t0 + self.span.direction * stretch.start
        return Interval(t, self.span.direction * stretch.size, low, high)

    def stopped(self, control: Control) -> Any:
        """Whether an event ends the solve: a terminal hit, a full record, or a NaN."""
        pairs = zip(control.hits, self.watches, strict=True)
        return some((hits > (0 if w.terminal else w.capacity)) | control.lost_track for hits, w in pairs)

    def slots(self, control: Control) -> Records:
        """Where the next step's records belong. They stay there only if the slot has moved on afterwards."""
        index = control.index
        return Records(
            index if self.saving.steps else None, index if self.saving.dense else None, control.hits
        )

    def advance(self, state: State, attempt: Attempt) -> State:
        """The state after a step."""
        change, lost = attempt.change, None
        if state.lost is not None:
            change = jax.tree.map(jnp.add, change, state.lost)
        y = jax.tree.map(jnp.add, state.y, change)
        if state.lost is not None:
            lost = lax.stop_gradient(jax.tree.map(lambda a, b, c: (a - b) + c, state.y, y, change))
        return State(y, attempt.last, lost)

    def blank_cache(self, y: Ranks) -> Any:
        return self.stepper.blank_cache(self.field, self.span.t0, y)

    def blank_piece(self, y: Ranks) -> Piece | None:
        """A harmless polynomial of the interpolant's size, which equals `y` at `t0`."""
        if not self.interpolates:
            return None
        zero = jnp.zeros_like(self.span.t0)
        sized = (
            tuple(lax.broadcast(x, (self.stepper.polynomial_size(n),)) for n, x in enumerate(c, 1)) for c in y
        )
        return Piece(zero, zero, tuple(sized))

    def _seen(
        self, polynomial: Callable[[], Ranks], y1: Ranks, stretch: Stretch, needed: Bool[Array, ""]
    ) -> Seen:
        """The step's records. Its polynomial is only computed if it is `needed`."""
        piece = self.blank_piece(y1)
        if (blank := piece) is not None:
            coefficients = if_any(needed, polynomial, lambda: blank.coefficients)
            piece = Piece(stretch.start, stretch.end, coefficients)
        steps, dense = (stretch.end, y1) if self.saving.steps else None, piece if self.saving.dense else None
        return Seen(Records(steps, dense, (piece,) * len(self.watches)), piece)

    def _passed(self, cursor: Int[Array, ""], stretch: Stretch, accepted: Bool[Array, ""]) -> Int[Array, ""]:
        """The cursor after a step. A step of no length leaves the times to the next."""
        end = jnp.where(accepted & (stretch.size > 0), stretch.end, -1)
        return while_any(
            lambda i: row(self.save_at, i, 1)[0] <= end,
            lambda i: i + (row(self.save_at, i, self.saving.chunk) <= end).sum(dtype=jnp.int32),
            cursor,
        )

    def observe(
        self,
        control: Control,
        polynomial: Callable[[], Ranks],
        y1: Ranks,
        stretch: Stretch,
        accepted: Bool[Array, ""],
    ) -> tuple[Control, Seen]:
        """Pass the save times, and search for events."""
        cursor = control.cursor if self.save_at is None else self._passed(control.cursor, stretch, accepted)
        needed = accepted if self.saving.dense or self.watches else cursor > control.cursor
        seen = self._seen(polynomial, y1, stretch, needed)
        if not self.interpolates:
            return control, seen
        watches, span, piece = lax.stop_gradient((self.watches, self.span, seen.piece))
        found = [watch.search(span, piece) for watch in watches]
        crossed = [(accepted & search.hit).astype(jnp.int32) for search in found]
        control = control._replace(
            evals=control.evals + needed.astype(jnp.int32) * self.stepper.evals_per_polynomial,
            cursor=cursor,
            hits=tuple(map(jnp.add, control.hits, crossed)),
            lost_track=some([control.lost_track, *(accepted & search.undefined for search in found)]),
        )
        crowded = accepted & some(search.crowded for search in found) if found else None
        return control, seen._replace(crossings=tuple(search.crossings for search in found), crowded=crowded)

    def redo(self, state: State, window: Window, before: Control, after: Control) -> tuple[State, Seen]:
        """An accepted step again, without its estimate or its search: what reverse mode differentiates."""
        stretch = self.stretch(window, before, after)
        interval = self.interval(before, stretch)
        attempt = self.stepper.redo(self.field, interval, state.y, state.first, after.memory)
        new = self.advance(state, attempt)
        moved = map(jnp.not_equal, (before.cursor, *before.hits), (after.cursor, *after.hits))
        return new, self._seen(
            partial(self.stepper.interpolate, self.field, interval, state.y, attempt),
            new.y,
            stretch,
            some(moved) | self.saving.dense,
        )

"""One iteration of the loop, for fixed and adaptive steps alike: take a step, and note what it gives to save."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..state.layout import Ranks, Slope
from ..state.vectors import some
from ..stepping.control_flow import if_any, while_any
from ..stepping.field import Traced
from ..stepping.piece import Piece
from ..stepping.stages import Interval, Stages
from ..stepping.stepper import Memory, Stepper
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
    memory: Memory | None
    evals: Int[Array, ""] | None
    """Evaluations of `f` beyond the fixed number that each attempt takes."""
    cursor: Int[Array, ""] | None
    """Save times passed."""
    hits: tuple[Int[Array, ""], ...]
    """For each event, the steps that held a hit."""
    lost_track: Bool[Array, ""] | None
    """Whether an event's condition was NaN."""


class Carry(NamedTuple):
    state: State
    control: Control
    cache: Any


class Yield(NamedTuple):
    """What a step offers for saving. The loop stores each entry at the slot that `March.slots` gives."""

    steps: tuple[Float[Array, ""], Ranks] | None
    dense: Piece | None
    events: tuple[Piece, ...]


class Stretch(NamedTuple):
    start: Float[Array, ""]
    end: Float[Array, ""]
    size: Float[Array, ""]


class Attempt(NamedTuple):
    carry: Carry
    output: Yield
    crossings: tuple[Crossings, ...]
    piece: Piece | None


class March(eqx.Module):
    """All that the loop needs. A subclass sets the pace: where a step ends, and whether it is accepted."""

    field: Traced
    stepper: Stepper
    span: Span
    knots: Knots
    save_at: Float[Array, " times+chunk"] | None
    """Positions to save at, then `chunk` infinities."""
    watches: tuple[Watch, ...]
    chunk: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    """How many steps can be stored."""
    saves_steps: bool = eqx.field(static=True)
    dense: bool = eqx.field(static=True)

    @property
    def scan_length(self) -> int | None:
        """The number of iterations, if it is known while tracing."""
        return None

    def knot(self, control: Control) -> Int[Array, ""]:
        """The last knot that was reached."""
        raise NotImplementedError

    def accepted(self, control: Control) -> Int[Array, ""]:
        """The number of good steps."""
        raise NotImplementedError

    def running(self, control: Control) -> Bool[Array, ""]:
        raise NotImplementedError

    def stretch(self, window: Window, before: Control, after: Control) -> Stretch:
        """The step between two controls. It moves with the knots that it touches."""
        raise NotImplementedError

    def attempt(self, carry: Carry) -> Attempt:
        raise NotImplementedError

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
        flags = [
            n > (0 if w.terminal else w.capacity) for n, w in zip(control.hits, self.watches, strict=True)
        ]
        return some([*flags, control.lost_track] if flags else [])

    def slots(self, control: Control) -> Yield:
        """Where the next step's output belongs. It stays there only if the slot has moved on afterwards."""
        index = control.index
        return Yield(index if self.saves_steps else None, index if self.dense else None, control.hits)  # type: ignore[arg-type]

    def advance(self, state: State, stages: Stages) -> State:
        """The state after a step."""
        change, lost = stages.change(len(stages.table.nodes)), None
        if state.lost is not None:
            change = jax.tree.map(jnp.add, change, state.lost)
        y = jax.tree.map(jnp.add, state.y, change)
        if state.lost is not None:
            lost = lax.stop_gradient(jax.tree.map(lambda a, b, c: (a - b) + c, state.y, y, change))
        return State(y, stages.evaluations[stages.plan.last] if self.stepper.reuses else None, lost)  # type: ignore[index]

    def blank_cache(self, y: Ranks) -> Any:
        return self.stepper.blank_cache(self.field, self.span.t0, y)

    def blank_coefficients(self, y: Ranks) -> Ranks:
        """A polynomial of the interpolant's size that equals `y` at the start of the step."""
        size = self.stepper.interpolant.size  # type: ignore[union-attr]
        return tuple(
            tuple(lax.broadcast(x, (size(rank),)) for rank, x in enumerate(column, 1)) for column in y
        )

    def _piece(self, stages: Stages, y1: Ranks, stretch: Stretch, needed: Any) -> tuple[Piece | None, Any]:
        """The step's polynomial if it is needed, and the evaluations that this took."""
        interpolant = self.stepper.interpolant
        if interpolant is None:
            return None, 0
        coefficients = if_any(needed, lambda: interpolant(stages, y1), lambda: self.blank_coefficients(y1))
        cost = interpolant.cost(stages.plan)
        return Piece(stretch.start, stretch.end, coefficients), jnp.where(needed, cost, 0).astype(jnp.int32)

    def _output(self, stretch: Stretch, y1: Ranks, piece: Any) -> Yield:
        return Yield(
            (stretch.end, y1) if self.saves_steps else None,
            piece if self.dense else None,
            (piece,) * len(self.watches),
        )

    def _passed(self, cursor: Int[Array, ""], stretch: Stretch, accepted: Bool[Array, ""]) -> Int[Array, ""]:
        """The cursor after a step. A step of no length leaves the times to the next, if there is one."""
        saves = accepted & ((stretch.size > 0) | (self.knots.positions[-1] == 0))
        end = jnp.where(saves, stretch.end, -1)
        save_at: Any = self.save_at
        return while_any(
            lambda i: row(save_at, i, 1)[0] <= end,
            lambda i: i + (row(save_at, i, self.chunk) <= end).sum(dtype=jnp.int32),
            cursor,
        )

    def observe(
        self, control: Control, stages: Stages, y1: Ranks, stretch: Stretch, accepted: Any
    ) -> Attempt:
        """Pass save times and search for events. The carry of the result holds only the control."""
        needed = accepted
        if control.cursor is not None:
            cursor = self._passed(control.cursor, stretch, accepted)
            needed = accepted if self.dense or self.watches else cursor > control.cursor
            control = control._replace(cursor=cursor)
        piece, cost = self._piece(stages, y1, stretch, needed)
        if control.evals is not None:
            control = control._replace(evals=control.evals + cost)
        found = [
            watch.search(*lax.stop_gradient((self.span, piece))) for watch in lax.stop_gradient(self.watches)
        ]
        if found:
            crossed = [(accepted & crossings.crossed.any()).astype(jnp.int32) for crossings, _ in found]
            undefined = accepted & some(flag for _, flag in found)
            hits = tuple(map(jnp.add, control.hits, crossed))
            control = control._replace(hits=hits, lost_track=control.lost_track | undefined)  # type: ignore[operator]
        return Attempt(
            Carry(None, control, None), self._output(stretch, y1, piece), tuple(c for c, _ in found), piece
        )  # type: ignore[arg-type]

    def redo(
        self, state: State, window: Window, before: Control, after: Control
    ) -> tuple[State, Yield, Piece | None]:
        """An accepted step again, without its error estimate or its search: what reverse mode differentiates."""
        stretch = self.stretch(window, before, after)
        stages = self.stepper.redo(
            self.field, self.interval(before, stretch), state.y, state.first, after.memory
        )
        new = self.advance(state, stages)
        moved = jax.tree.map(jnp.not_equal, (before.cursor, before.hits), (after.cursor, after.hits))
        piece, _ = self._piece(stages, new.y, stretch, jnp.asarray(self.dense | some(jax.tree.leaves(moved))))
        return new, self._output(stretch, new.y, piece), piece

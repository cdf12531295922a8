"""The loop. It knows nothing about the method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..state.layout import Ranks
from ..stepping.interpolation.basis import Piece
from ..tracing.buffers import Packing, allocate, write
from ..tracing.control_flow import while_any
from ..tracing.sharding import vary, varying_axes
from .events import SAMPLES, Crossings
from .march import Carry, Control, March, Records, Seen
from .span import row
from .tape import Tape, tape_slots


class Loop(NamedTuple):
    """What the loop has gathered. Slots that it has not reached hold rubbish."""

    carry: Carry
    records: Records
    crossings: tuple[Crossings, ...]
    saved: Ranks | None
    tape: Tape | None


def _blank(march: March, carry: Carry, packing: Packing | None) -> Loop:
    y, zero = carry.state.y, jnp.zeros_like(march.span.t0)
    piece = march.blank_piece(y)
    # A finished member of a batch writes on, into one spare slot.
    spare = march.scan_length is None
    records = Records(
        allocate((zero, y), march.saving.capacity + spare) if march.saving.steps else None,
        allocate(piece, march.saving.capacity + spare) if march.saving.dense else None,
        tuple(allocate(piece, watch.capacity + 2) for watch in march.watches),
    )
    crossings = Crossings(jnp.zeros(2 * SAMPLES + 1, zero.dtype), jnp.zeros(2 * SAMPLES, zero.dtype))
    return Loop(
        carry._replace(cache=march.blank_cache(y)),
        records,
        tuple(allocate(crossings, watch.capacity + 2) for watch in march.watches),
        None if march.save_at is None else allocate(y, len(march.save_at)),
        None if packing is None else Tape.blank(packing, carry, tape_slots(packing, march.scan_length)),
    )


def chunk_at(
    march: March, cursor: Int[Array, ""], end: Int[Array, ""]
) -> tuple[Float[Array, " chunk"], Bool[Array, " chunk"]]:
    """The next few save positions, and which of them come before the cursor `end`."""
    return row(march.save_at, cursor, march.saving.chunk), cursor + jnp.arange(
        march.saving.chunk, dtype=jnp.int32
    ) < end


def _save(march: March, saved: Ranks, piece: Piece, start: Int[Array, ""], end: Int[Array, ""]) -> Ranks:
    """Interpolate a chunk of times at once. What lands beyond `end` is overwritten by a later step."""

    def body(current: tuple[Array, Ranks]) -> tuple[Array, Ranks]:
        cursor, buffers = current
        positions, due = chunk_at(march, cursor, end)
        values = piece.at(jnp.where(due, positions, piece.start))
        buffers = jax.tree.map(
            lambda b, x: lax.dynamic_update_slice_in_dim(b, x, cursor, 0, allow_negative_indices=False),
            buffers,
            values,
        )
        return jnp.minimum(cursor + march.saving.chunk, end), buffers

    return while_any(lambda current: current[0] < end, body, (start, saved))[1]


def _store(march: March, loop: Loop, carry: Carry, seen: Seen) -> Loop:
    slots, saved = march.slots(loop.carry.control), loop.saved
    if saved is not None:
        saved = _save(march, saved, seen.piece, loop.carry.control.cursor, carry.control.cursor)
    records = jax.tree.map(
        lambda slot, *pair: write(pair[0], slot, pair[1]), slots, loop.records, seen.records
    )
    return Loop(
        carry, records, tuple(map(write, loop.crossings, slots.events, seen.crossings)), saved, loop.tape
    )


def forward(
    march: March,
    carry: Carry,
    packing: Packing | None = None,
    report: Callable[[March, Control, Control], Any] | None = None,
) -> Loop:
    """Run to the end. With a `packing`, keep checkpoints for reverse mode."""

    def body(loop: Loop) -> Loop:
        if packing is not None and loop.tape is not None:
            loop = loop._replace(tape=loop.tape.record(packing, loop.carry))
        carry, seen = march.attempt(loop.carry)
        if report is not None:
            report(march, loop.carry.control, carry.control)
        return _store(march, loop, carry, seen)

    axes = varying_axes(carry)
    start = vary(_blank(march, carry, packing), axes)
    if march.scan_length is not None:
        return lax.scan(lambda loop, _: (vary(body(loop), axes), None), start, length=march.scan_length)[0]
    return _while_packed(march, body, start)


def _while_packed(march: March, body: Callable[[Loop], Loop], start: Loop) -> Loop:
    """Each array that a loop carries costs a kernel and a copy, so the control's scalars travel together."""
    scalars = Packing.of(start.carry.control._replace(memory=None))

    def with_control(loop: Loop, control: Any) -> Loop:
        return loop._replace(carry=loop.carry._replace(control=control))

    def pack(loop: Loop) -> tuple[Loop, list[Array]]:
        control = loop.carry.control
        return with_control(loop, control.memory), scalars.pack(control._replace(memory=None))

    def unpack(packed: tuple[Loop, list[Array]]) -> Loop:
        rest, arrays = packed
        return with_control(rest, scalars.unpack(arrays)._replace(memory=rest.carry.control))

    def running(packed: tuple[Loop, list[Array]]) -> Bool[Array, ""]:
        return march.running(unpack(packed).carry.control)

    return unpack(while_any(running, lambda packed: pack(body(unpack(packed))), pack(start)))

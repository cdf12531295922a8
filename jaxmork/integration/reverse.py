"""Reverse mode: walk the accepted steps backwards, recomputing from checkpoints those that were not kept.

Rejected steps are never differentiated, so they cost nothing here and cannot put NaN in a gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..state.layout import Ranks
from ..stepping.interpolation.basis import Piece
from ..tracing.arrays import along
from ..tracing.buffers import Packing, allocate, read, write
from ..tracing.control_flow import select, while_any
from ..tracing.sharding import vary, varying_axes
from .forward import chunk_at
from .march import Carry, Control, March, Records, Seen, State
from .span import row
from .tape import Tape


class Cotangents(NamedTuple):
    """Of the state, of the chosen parameters, and of the two arrays that each step reads only a slice of."""

    state: State
    parameters: list[Array]
    knots: Array | None
    save_at: Array | None


class _Stack(NamedTuple):
    """Checkpoints between two of the tape's, the latest on top. The last slot is spare."""

    buffers: list[Array]
    depth: Int[Array, ""]


def _predecessor(
    march: March, packing: Packing, top: tuple[State, Control], stack: _Stack, index: Int[Array, ""]
) -> tuple[tuple[State, Control], _Stack]:
    """Step from `top` to just before step `index`, pushing checkpoints on the way."""
    slots = len(stack.buffers[0]) - 1

    def goal(control: Control, depth: Array) -> Array:
        # Gaps that shrink with the free slots let each be filled in later by one more pass.
        gap, free = index - control.index, jnp.maximum(slots - depth, 1)
        return control.index + jnp.where(
            gap <= free + 1, 1, jnp.minimum((2 * gap + free) // (free + 1), gap - 1)
        )

    def running(current: tuple[Carry, _Stack, Array]) -> Bool[Array, ""]:
        control = current[0].control
        return (control.index < index - 1) & march.running(control)

    def body(current: tuple[Carry, _Stack, Array]) -> tuple[Carry, _Stack, Array]:
        carry, stack, target = current
        active, new = running(current), march.attempt(carry)[0]
        new = Carry(*select(active, new[:2], carry[:2]), new.cache)
        push = active & ((new.control.index == target) | ~march.running(new.control))
        buffers = write(stack.buffers, jnp.where(push, stack.depth, slots), packing.pack(new[:2]))
        depth = stack.depth + push.astype(jnp.int32)
        return new, _Stack(buffers, depth), jnp.where(push, goal(new.control, depth), target)

    start = Carry(*top, march.blank_cache(top[0].y))
    carry, stack, _ = while_any(running, body, (start, stack, goal(top[1], stack.depth)))
    return (carry.state, carry.control), stack


def _add_at(total: Array | None, index: Int[Array, ""], part: Array) -> Array | None:
    if total is None or len(total) == len(part):
        return None if total is None else total + part
    return lax.dynamic_update_slice_in_dim(total, row(total, index, len(part)) + part, index, 0)


def _from_saved(
    march: March, piece: Piece, saved: Ranks, save_at: Array | None, start: Array, end: Array
) -> tuple[Piece, Array | None]:
    """Pull the cotangents of the values saved in one step back to its polynomial and to their times."""

    def body(current: tuple[Array, Piece, Any]) -> tuple[Array, Piece, Any]:
        cursor, total, times = current
        positions, due = chunk_at(march, cursor, end)
        _, pullback = jax.vjp(Piece.at, piece, jnp.where(due, positions, piece.start))
        chunk = jax.tree.map(lambda x: row(x, cursor, march.saving.chunk), saved)
        part, moved = pullback(jax.tree.map(lambda x: jnp.where(along(due, x), x, 0), chunk))
        return (
            jnp.minimum(cursor + march.saving.chunk, end),
            jax.tree.map(jnp.add, total, part),
            _add_at(times, cursor, jnp.where(due, moved, 0)),
        )

    return while_any(
        lambda current: current[0] < end, body, (start, jax.tree.map(jnp.zeros_like, piece), save_at)
    )[1:]


def _from_records(march: March, records: Records, before: Control, after: Control) -> Records:
    """The cotangents of what this step stored."""

    def one(slot: Array, next_slot: Array, buffers: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(next_slot > slot, x, 0), read(buffers, slot))

    return jax.tree.map(one, march.slots(before), march.slots(after), records)


def reverse(
    build: Callable[[list[Array]], March],
    parameters: list[Array],
    packing: Packing,
    tape: Tape,
    last: Control,
    cotangents: Cotangents,
    records: Records,
    saved: Ranks | None,
) -> Cotangents:
    """Pull `cotangents.state`, and those of the `records` and `saved` values, back to the start.

    `build` makes the march from the parameters to differentiate. The loop ended with the control `last`.
    """
    march = build(parameters)
    axes = varying_axes(cotangents.state)

    def pull(total: Cotangents, state: State, before: Control, after: Control) -> Cotangents:
        active = march.accepted(after) > march.accepted(before)
        (_, seen), pullback = jax.vjp(
            lambda p, s, w: vary(build(p).redo(s, w, before, after), axes),
            parameters,
            state,
            march.window(before),
        )
        piece_bar, save_at = jax.tree.map(jnp.zeros_like, seen.piece), total.save_at
        if saved is not None:
            start = jnp.where(active, before.cursor, after.cursor)
            piece_bar, save_at = _from_saved(march, seen.piece, saved, save_at, start, after.cursor)
        bars = pullback(
            vary((total.state, Seen(_from_records(march, records, before, after), piece_bar)), axes)
        )
        parameters_bar, window_bar = jax.tree.map(lambda x: jnp.where(active, x, 0), (bars[0], bars[2]))
        return Cotangents(
            select(active, bars[1], total.state),
            jax.tree.map(jnp.add, total.parameters, parameters_bar),
            _add_at(total.knots, march.knot(before), window_bar),
            save_at,
        )

    def body(current: tuple[Control, _Stack | None, Cotangents]) -> tuple[Control, _Stack | None, Cotangents]:
        after, stack, total = current
        top = tape.before(packing, after.index)
        if stack is not None:
            top = select(
                stack.depth > 0, packing.unpack(read(stack.buffers, jnp.maximum(stack.depth - 1, 0))), top
            )
            top, stack = _predecessor(march, packing, top, stack, after.index)
            stack = stack._replace(depth=jnp.maximum(stack.depth - 1, 0))
        return top[1], stack, pull(total, *top, after)

    stack = None
    if march.scan_length is None or march.scan_length > tape.slots:
        stack = _Stack(allocate(read(tape.buffers, jnp.int32(0)), min(tape.slots, 64) + 1), jnp.int32(0))
    return while_any(lambda current: current[0].index > 0, body, (last, stack, cotangents))[2]

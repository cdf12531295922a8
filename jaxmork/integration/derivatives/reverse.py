"""Reverse mode: walk the accepted steps backwards, recomputing from checkpoints those that were not kept.

Rejected steps are never differentiated, so they cost nothing here and cannot put NaN in a gradient.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ...tracing.arrays import along
from ...tracing.buffers import Packing, allocate, read, sliced, write
from ...tracing.control_flow import select, while_any
from ...tracing.sharding import vary, varying_axes
from ..loop.carry import Carry, Control, Records, State, StepOutput
from ..loop.forward import Iterate
from ..loop.integrator import Integrator
from ..loop.saving import StepPolynomial
from ..loop.tape import Tape


class Cotangents(NamedTuple):
    """The cotangents of the state, the chosen parameters, and two arrays that each step reads a slice of."""

    state: State
    parameters: Integrator
    """`None` in place of each leaf that is not differentiated."""
    tstops: Array | None
    save_positions: Array | None


class _Stack(NamedTuple):
    """Checkpoints between two of the tape's, the latest on top. The last slot is spare."""

    buffers: list[Array]
    depth: Int[Array, ""]


def _predecessor(
    integrator: Integrator,
    iterate: Iterate,
    packing: Packing,
    top: tuple[State, Control],
    stack: _Stack,
    index: Int[Array, ""],
) -> tuple[tuple[State, Control], _Stack]:
    """Step from `top` to just before step `index`, pushing checkpoints on the way."""
    slots = len(stack.buffers[0]) - 1

    def goal(control: Control, depth: Array) -> Array:
        # Gaps that shrink with the free slots let each be filled in later by one more pass.
        gap, free = index - control.index, jnp.maximum(slots - depth, 1)
        stride = jnp.minimum((2 * gap + free) // (free + 1), gap - 1)
        return control.index + jnp.where(gap <= free + 1, 1, stride)

    def running(current: tuple[Carry, _Stack, Array]) -> Bool[Array, ""]:
        control = current[0].control
        return (control.index < index - 1) & integrator.running(control)

    def body(current: tuple[Carry, _Stack, Array]) -> tuple[Carry, _Stack, Array]:
        carry, stack, target = current
        active, new = running(current), iterate(carry)[0]
        new = Carry(*select(active, new[:2], carry[:2]), new.cache)
        push = active & ((new.control.index == target) | ~integrator.running(new.control))
        buffers = write(stack.buffers, jnp.where(push, stack.depth, slots), packing.pack(new[:2]))
        depth = stack.depth + push.astype(jnp.int32)
        return new, _Stack(buffers, depth), jnp.where(push, goal(new.control, depth), target)

    start = Carry(*top, integrator.blank_cache(top[0].y))
    carry, stack, _ = while_any(running, body, (start, stack, goal(top[1], stack.depth)))
    return (carry.state, carry.control), stack


def _add_at(total: Array | None, index: Int[Array, ""], part: Array) -> Array | None:
    if total is None or len(total) == len(part):
        return None if total is None else total + part
    return lax.dynamic_update_slice_in_dim(total, sliced(total, index, len(part)) + part, index, 0)


def partition_like(tree: PyTree, cotangents: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves of `tree` that have a cotangent, and the others."""
    return eqx.partition(tree, jax.tree.map(lambda _, bar: bar is not None, tree, cotangents))


def _from_saved(
    integrator: Integrator,
    polynomial: StepPolynomial,
    saved: PyTree,
    total: Cotangents,
    start: Array,
    end: Array,
) -> tuple[StepPolynomial, Cotangents]:
    """Pull the cotangents of the values saved in one step back to its polynomial, their times and `save`."""
    saving, function_bar = integrator.saving, total.parameters.saving.function
    moving, rest = partition_like(saving.function, function_bar)

    def body(current: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        cursor, sums, times = current
        positions, due = saving.chunk_at(cursor, end)

        def values(inputs: tuple[StepPolynomial, Any], positions: Array) -> PyTree:
            moved = replace(saving, function=eqx.combine(inputs[1], rest))
            return moved.values(integrator.span, inputs[0], positions, due)

        chunk = jax.tree.map(lambda x: jnp.where(along(due, x), sliced(x, cursor, saving.chunk), 0), saved)
        part, moved = jax.vjp(values, (polynomial, moving), positions)[1](chunk)
        times = _add_at(times, cursor, jnp.where(due, moved, 0))
        return jnp.minimum(cursor + saving.chunk, end), jax.tree.map(jnp.add, sums, part), times

    sums = jax.tree.map(jnp.zeros_like, polynomial), function_bar
    _, (polynomial_bar, function_bar), times = while_any(
        lambda current: current[0] < end, body, (start, sums, total.save_positions)
    )
    parameters = replace(total.parameters, saving=replace(total.parameters.saving, function=function_bar))
    return polynomial_bar, total._replace(parameters=parameters, save_positions=times)


def _from_records(integrator: Integrator, records: Records, before: Control, after: Control) -> Records:
    """The cotangents of what this iteration stored."""
    controller, slots = integrator.controller, integrator.slots(before, after)
    ended = controller.slot(after.progress) > controller.slot(before.progress)
    found = records.read(slots)
    return jax.tree.map(lambda x: jnp.where(ended, x, 0), found)._replace(hits=found.hits)


def _pull_iteration(
    integrator: Integrator,
    outputs_bar: tuple[Records, PyTree],
    total: Cotangents,
    state: State,
    before: Control,
    after: Control,
) -> Cotangents:
    """From the cotangents after one accepted iteration to those before it."""
    records, saved = outputs_bar
    axes, active = varying_axes(total.state), integrator.moved(before, after)
    window = integrator.window(before)
    parameters, rest = partition_like(integrator, total.parameters)

    def redo(parameters: Integrator, state: State, moved: Array | None) -> tuple[State, StepOutput]:
        loop = eqx.combine(parameters, rest)
        return vary(loop.redo(state, window if moved is None else moved, before, after), axes)

    (_, output), pullback = jax.vjp(redo, parameters, state, None if total.tstops is None else window)
    polynomial_bar = None
    if output.polynomial is not None:
        start = jnp.where(active, before.cursor, after.cursor)
        polynomial_bar, total = _from_saved(integrator, output.polynomial, saved, total, start, after.cursor)
    output_bar = StepOutput(_from_records(integrator, records, before, after), polynomial_bar)
    parameters_bar, state_bar, window_bar = pullback(vary((total.state, output_bar), axes))
    parameters_bar, window_bar = jax.tree.map(lambda x: jnp.where(active, x, 0), (parameters_bar, window_bar))
    return Cotangents(
        select(active, state_bar, total.state),
        jax.tree.map(jnp.add, total.parameters, parameters_bar),
        _add_at(total.tstops, integrator.tstop(before), window_bar),
        total.save_positions,
    )


def reverse(
    integrator: Integrator,
    iterate: Iterate,
    packing: Packing,
    tape: Tape,
    last: Control,
    cotangents: Cotangents,
    outputs_bar: tuple[Records, PyTree],
) -> Cotangents:
    """Pull `cotangents.state`, and those of the records and the saved values, back to the start.

    The loop repeated `iterate`, and ended with the control `last`.
    """

    def body(current: tuple[Control, _Stack | None, Cotangents]) -> tuple[Control, _Stack | None, Cotangents]:
        after, stack, total = current
        top = tape.before(packing, after.index)
        if stack is not None:
            latest = packing.unpack(read(stack.buffers, jnp.maximum(stack.depth - 1, 0)))
            top = select(stack.depth > 0, latest, top)
            top, stack = _predecessor(integrator, iterate, packing, top, stack, after.index)
            stack = stack._replace(depth=jnp.maximum(stack.depth - 1, 0))
        return top[1], stack, _pull_iteration(integrator, outputs_bar, total, *top, after)

    stack, length = None, integrator.controller.scan_length
    if length is None or length > tape.slots:
        stack = _Stack(allocate(read(tape.buffers, jnp.int32(0)), min(tape.slots, 64) + 1), jnp.int32(0))
    return while_any(lambda current: current[0].index > 0, body, (last, stack, cotangents))[2]

"""The loop. It knows nothing about the method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ...tracing.arrays import zeros_for
from ...tracing.buffers import Packing, allocate
from ...tracing.control_flow import while_any
from ...tracing.sharding import vary, varying_axes
from ..time_axis import Moment
from .carry import Carry, Control, Records, Snapshot, StepOutput
from .integrator import Integrator
from .saving import StepEnd, StepPolynomial
from .tape import Tape, tape_slots

Iterate = Callable[[Carry], tuple[Carry, StepOutput]]


class Loop(NamedTuple):
    """What the loop has gathered. Slots that it has not reached hold rubbish, or infinity for a hit."""

    carry: Carry
    records: Records
    saved: PyTree
    tape: Tape | None


def _blank(integrator: Integrator, carry: Carry, packing: Packing | None) -> Loop:
    y, zero, saving = carry.state.y, jnp.zeros_like(integrator.span.t0), integrator.saving
    value = y if saving.function is None else zeros_for(jax.eval_shape(lambda: saving.value(zero, y)))
    # A finished member of a batch writes on, into one spare slot.
    length = integrator.controller.scan_length
    steps, dense = None, None
    if saving.steps:
        steps = allocate(StepEnd(zero, zero, value), saving.capacity + (length is None))
    if saving.dense:
        polynomial = StepPolynomial(Moment.at(zero), zero, zero, integrator.blank_coefficients(y))
        dense = allocate(polynomial, saving.capacity + (length is None))
    records = Records(steps, dense)
    for plugin in integrator.plugins:
        records = plugin.blank(records, Snapshot(zero, y))
    tape, stiff = None, integrator.stepper.capabilities.stiff
    if packing is not None:
        tape = Tape.blank(packing, carry, tape_slots(packing, carry, length, stiff))
    saved = None if saving.positions is None else allocate(value, len(saving.positions))
    return Loop(carry._replace(cache=integrator.blank_cache(y)), records, saved, tape)


def _store(integrator: Integrator, loop: Loop, carry: Carry, output: StepOutput) -> Loop:
    before, after, saved = loop.carry.control, carry.control, loop.saved
    if (polynomial := output.polynomial) is not None:
        saved = integrator.saving.write(integrator.span, saved, polynomial, before.cursor, after.cursor)
    slots = integrator.slots(before, after)
    return Loop(carry, loop.records.write(slots, output.records), saved, loop.tape)


def forward(
    integrator: Integrator,
    iterate: Iterate,
    carry: Carry,
    packing: Packing | None = None,
    report: Callable[[Integrator, Control, Control], Any] | None = None,
) -> Loop:
    """Run to the end. With a `packing`, keep checkpoints for reverse mode."""

    def body(loop: Loop) -> Loop:
        if packing is not None and loop.tape is not None:
            loop = loop._replace(tape=loop.tape.record(packing, loop.carry))
        carry, output = iterate(loop.carry)
        if report is not None:
            report(integrator, loop.carry.control, carry.control)
        return _store(integrator, loop, carry, output)

    axes, length = varying_axes(carry), integrator.controller.scan_length
    start = vary(_blank(integrator, carry, packing), axes)
    if length is not None:
        return lax.scan(lambda loop, _: (vary(body(loop), axes), None), start, length=length)[0]
    return _while_packed(body, start)


def _while_packed(body: Callable[[Loop], Loop], start: Loop) -> Loop:
    """Each array that a loop carries costs a kernel and a copy, so the control's scalars travel together."""

    def split(loop: Loop) -> tuple[Loop, Control]:
        """The loop with only the arrays of its control, and the control without them."""
        control: Any = loop.carry.control
        arrays: Any = {name: getattr(control, name) for name in ("hints", "accepted_hints", "tangents")}
        scalars = control._replace(**dict.fromkeys(arrays))
        return loop._replace(carry=loop.carry._replace(control=arrays)), scalars

    def pack(loop: Loop) -> tuple[Loop, list[Array]]:
        rest, scalars = split(loop)
        return rest, packing.pack(scalars)

    def unpack(rest: Any, scalars: list[Array]) -> Loop:
        control = packing.unpack(scalars)._replace(**rest.carry.control)
        return rest._replace(carry=rest.carry._replace(control=control))

    packing = Packing.of(split(start)[1])
    end = while_any(lambda c: packing.unpack(c[1]).live, lambda c: pack(body(unpack(*c))), pack(start))
    return unpack(*end)

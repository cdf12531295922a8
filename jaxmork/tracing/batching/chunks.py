"""Run the loops of a large batch for a few members at a time, so that their work stays in cache.

Outside those loops, arrays hold the whole batch along their first axis.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Int

from ..reading.jaxprs import while_operands
from ..sharding import vary, varying_axes
from .lanes import RULES, Lanes, buffer_shapes, flags_of, values_of
from .last_axis import Value
from .mapping import mapped_carry, mapped_outputs

REFILLS = jax.__version_info__ >= (0, 12)
"""An older XLA launches a kernel for each array that changes hands, which costs as much as a short solve."""

_slice = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def _into_lanes(lanes: Lanes, x: Value, start: Any) -> Value:
    """The members from `start` on."""
    if not x.mapped:
        return x
    return Value(jnp.moveaxis(_slice(x.array, start, lanes.width), 0, lanes.axis(x.array.shape[1:])), True)


def _out_of_lanes(lanes: Lanes, x: Value, variable: Any) -> Array:
    return jnp.moveaxis(lanes.spread(x), lanes.axis(variable.aval.shape), 0)


def _blank(lanes: Lanes, variables: Sequence[Any]) -> list[Array]:
    zeros = (vary(jnp.zeros(v.aval.shape, v.aval.dtype), v.aval.mat.varying) for v in variables)
    return [lanes.spread(Value(x, False)) for x in zeros]


def _in_chunks(lanes: Lanes, whole: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    """One chunk after another. The last overlaps the one before it, so one copy of the code serves all."""
    count = -(-whole.width // lanes.width)
    lanes = lanes._replace(width=min(lanes.width, -(-whole.width // (8 * count)) * 8))

    def body(i: Int[Array, ""], results: list[Array]) -> list[Array]:
        start = jnp.minimum(i * lanes.width, whole.width - lanes.width)
        chunk = [_into_lanes(lanes, x, start) for x in given]
        found: Any = RULES[equation.primitive.name](lanes, equation, chunk)
        parts = map(partial(_out_of_lanes, lanes), found, equation.outvars)
        return [_update(result, part, start, 0) for result, part in zip(results, parts, strict=True)]

    return values_of(lax.fori_loop(0, count, body, _blank(whole, equation.outvars)))


def _own_test(equation: Any) -> Any:
    """Whether one member is still running, for a loop of `while_any`. `None` for any other loop."""
    closed = equation.params["cond_jaxpr"]
    test = closed.jaxpr
    if not any(e.primitive.name == "batch_max" and e.outvars == list(test.outvars) for e in test.eqns[-1:]):
        return None
    *rest, last = test.eqns
    own = Jaxpr(test.constvars, test.invars, last.invars, rest, test.effects, test.debug_info)
    return ClosedJaxpr(own, closed.consts)


class _Seating(NamedTuple):
    operands: list[Array | None]
    """The loop's constants and carry, for the members in the lanes. `None` for a constant that all share."""
    members: Int[Array, " lanes"]
    """Who is in each lane: -1 at first, and in the end numbers past the last, whose work is ignored."""
    free: Int[Array, ""]
    """A lane that is empty or has finished."""


def _seat(lanes: Lanes, seating: _Seating, given: list[Value], member: Int[Array, ""]) -> _Seating:
    single = lanes._replace(width=1)

    def seated(array: Array, x: Value) -> Array:
        part = single.spread(_into_lanes(single, x, member))
        return _update(array, part, seating.free, lanes.axis(jnp.shape(x.array)[x.mapped :]))

    operands = [None if a is None else seated(a, x) for a, x in zip(seating.operands, given, strict=True)]
    return _Seating(operands, _update(seating.members, member[None], seating.free, 0), seating.free)


def _until_one_is_free(
    lanes: Lanes, size: int, equation: Any, given: list[Value], seating: _Seating
) -> _Seating:
    operands = [x if a is None else Value(a, True) for a, x in zip(seating.operands, given, strict=True)]
    for_test, for_body, start = while_operands(equation, operands)
    test, body, members = _own_test(equation), equation.params["body_jaxpr"], seating.members

    def with_free_lane(values: list[Value]) -> tuple[list[Array], Int[Array, ""]]:
        # Without the barrier, XLA computes again all that the test depends on.
        carry = lax.optimization_barrier(lanes.arrays(values))
        running = lanes.spread(lanes.run(test, for_test + values_of(carry))[0])
        free = (members < 0) | (~running & (members < size))
        return carry, jnp.where(free, jnp.arange(lanes.width, dtype=jnp.int32), -1).max()

    carry, free = lax.while_loop(
        lambda current: current[1] < 0,
        lambda current: with_free_lane(lanes.run(body, for_body + values_of(current[0]))),
        with_free_lane(start),
    )
    return _Seating([*seating.operands[: -len(carry)], *carry], members, free)


def _refilled(lanes: Lanes, whole: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    """A loop of `while_any`. As soon as a member has finished, the next one takes over its lane.

    An empty lane's rubbish is stored as the result of member 0. That member sits in lane 0, and the highest
    free lane goes first, so its true result is stored later.
    """
    constants = len(given) - len(equation.outvars)

    def serve(
        newcomer: Int[Array, ""], current: tuple[_Seating, list[Array]]
    ) -> tuple[_Seating, list[Array]]:
        seating = _seat(lanes, current[0], given, newcomer)
        seating = _until_one_is_free(lanes, whole.width, equation, given, seating)
        member = _slice(seating.members, seating.free, 1)[0]

        def stored(result: Array, array: Any) -> Array:
            axis = lanes.axis(result.shape[1:])
            return _update(result, jnp.moveaxis(_slice(array, seating.free, 1, axis), axis, 0), member, 0)

        return seating, list(map(stored, current[1], seating.operands[constants:]))

    # Empty lanes hold real members. XLA may hoist an inner loop out of this one, and zeros could hang it.
    firsts = (lanes.spread(_into_lanes(lanes, x, 0)) for x in given)
    operands = [
        a if x.mapped or i >= constants else None for i, (a, x) in enumerate(zip(firsts, given, strict=True))
    ]
    empty = _Seating(operands, jnp.full(lanes.width, -1, jnp.int32), jnp.int32(0))
    start = vary((empty, _blank(whole, equation.outvars)), varying_axes(given))
    return values_of(lax.fori_loop(jnp.int32(0), jnp.int32(whole.width + lanes.width - 1), serve, start)[1])


def _while(lanes: Lanes, whole: Lanes, equation: Any, given: list[Value]) -> list[Value] | None:
    if (carry := mapped_carry(equation, flags_of(given))) is None:
        return None
    test, flags = _own_test(equation), [*while_operands(equation, flags_of(given))[0], *carry]
    uneven = test is not None and mapped_outputs(test.jaxpr, flags)[0]
    return (_refilled if uneven and REFILLS else _in_chunks)(lanes, whole, equation, given)


def run_batch(closed: Any, inputs: Sequence[Value], size: int, width: int) -> list[Array]:
    """The outputs for `size` members, of which the outermost loops take `width` at a time."""
    lanes = whole = Lanes(min(size, width), buffer_shapes(closed.jaxpr))
    rules = RULES
    if size > width:
        whole = Lanes(size, frozenset(), largest=-1)
        rules = RULES | {"while": partial(_while, lanes), "scan": partial(_in_chunks, lanes)}
    found = whole.run(closed, [_into_lanes(whole, x, 0) for x in inputs], rules)
    return list(map(partial(_out_of_lanes, whole), found, closed.jaxpr.outvars))

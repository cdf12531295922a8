"""The switches of a function of time: comparisons and roundings that read the time, but not the variables.

Each entry of such an operation has a *level*, which is constant between the times at which it switches, and a
*margin*, which is smooth and crosses zero there. The entries of all switches are numbered in one vector.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .interpreter import Run, interpret
from .primitives import NO_TANGENTS


class _Reads(IntEnum):
    PARAMETERS = 0
    TIME = 1
    MORE = 2
    """The variables, or the time through an operation that may have no derivative."""


class Switch(NamedTuple):
    """An operation whose result jumps where a smooth margin passes zero."""

    margin: Callable[..., Array]
    """The margin, from the operands."""
    level: Callable[..., Array] = lambda result, *_: result
    """The number that stays the same between two jumps, from the result and the operands."""
    result: Callable[..., Array] = lambda level, *_: level
    """The result, from a level and the operands."""


def _from_whole(x: Array) -> Array:
    return x - jnp.round(x)


SWITCHES = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), Switch(jnp.subtract)),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), Switch(_from_whole)),
    "round": Switch(lambda x: _from_whole(x + 0.5)),
    "sign": Switch(lambda x: x),
    "rem": Switch(
        lambda a, b: _from_whole(a / b),
        lambda rest, a, b: jnp.round((a - rest) / b),
        lambda n, a, b: a - n * b,
    ),
}
UNFOLLOWED = (*NO_TANGENTS, "while")

Value = tuple[Any, _Reads]
Hook = Callable[[Switch, Array, list[Any]], Array]
"""From a switch, its result and its operands to the result that the function goes on with."""


def _switch_of(equation: Any) -> Switch | None:
    name = equation.primitive.name
    if name not in SWITCHES or not jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        return None
    rounds = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return SWITCHES[name] if rounds or name != "convert_element_type" else None


def _run(jaxpr: Any, parameters: Sequence[Any], t: Array, variables: Sequence[Any] | None, hook: Hook) -> Any:
    """The outputs. Without `variables`, only what leads to the switches is computed."""

    def rule(equation: Any, given: list[Value], run: Run) -> list[Value]:
        reads, operands = max([_Reads.PARAMETERS, *(r for _, r in given)]), [x for x, _ in given]
        if reads == _Reads.TIME and equation.primitive.name in UNFOLLOWED:
            reads = _Reads.MORE
        if variables is None and (reads == _Reads.MORE or not equation.outvars):
            return [(None, reads)] * len(equation.outvars)
        results, switch = run(operands), _switch_of(equation)
        if reads == _Reads.TIME and switch is not None:
            results = [hook(switch, results[0], operands)]
        return [(x, reads) for x in results]

    others = [None] * (len(jaxpr.invars) - len(parameters) - 1) if variables is None else variables
    inputs = [
        *((x, _Reads.PARAMETERS) for x in parameters),
        (t, _Reads.TIME),
        *((x, _Reads.MORE) for x in others),
    ]
    return [x for x, _ in interpret(jaxpr, inputs, lambda x: (x, _Reads.PARAMETERS), rule)]


def read_switches(
    jaxpr: Any, parameters: Sequence[Any], t: Float[Array, ""]
) -> tuple[Float[Array, " switches"], Float[Array, " switches"]]:
    """The margins and the levels at `t`. The jaxpr's inputs are the parameters, the time, and variables."""
    margins, levels = [jnp.zeros_like(t, shape=0)], [jnp.zeros_like(t, shape=0)]

    def note(switch: Switch, result: Array, operands: list[Any]) -> Array:
        margins.append(jnp.ravel(switch.margin(*operands)).astype(t.dtype))
        levels.append(jnp.ravel(switch.level(result, *operands)).astype(t.dtype))
        return result

    _run(jaxpr, parameters, t, None, note)
    return jnp.concatenate(margins), jnp.concatenate(levels)


def run_with_levels(
    jaxpr: Any,
    parameters: Sequence[Any],
    t: Float[Array, ""],
    variables: Sequence[Array],
    held: Bool[Array, " switches"],
    levels: Float[Array, " switches"],
) -> list[Array]:
    """The outputs, if the `held` switches had these levels."""
    start = 0

    def hold(switch: Switch, result: Array, operands: list[Any]) -> Array:
        nonlocal start
        flags, own = (x[start : start + result.size].reshape(result.shape) for x in (held, levels))
        start += result.size
        return jnp.where(flags, switch.result(own.astype(result.dtype), *operands), result)

    return _run(jaxpr, parameters, t, variables, hold)

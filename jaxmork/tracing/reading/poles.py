"""Which side of each of its poles a computation is on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .interpreter import Run, interpret
from .jaxprs import exponent_of
from .primitives import SCALINGS


class _Value(NamedTuple):
    array: Any
    factors: tuple[Array, ...] = ()
    """Where it passes through zero, one of these changes sign. Empty if it reads no chosen input."""


def sides(jaxpr: Any, inputs: Sequence[Any], chosen: Sequence[bool]) -> list[Bool[Array, "..."]]:
    """The signs of the real denominators that read the `chosen` inputs, factor by factor.

    If they differ between two points, a pole may lie between those. Loops and custom rules are not entered.
    """
    denominators: list[Array] = []

    def rule(equation: Any, given: list[_Value], run: Run) -> list[_Value]:
        name, exponent, found = equation.primitive.name, exponent_of(equation), run([x.array for x in given])
        if not any(x.factors for x in given):
            return list(map(_Value, found))
        if name == "div" or (exponent or 0) < 0:
            denominators.extend(given[name == "div"].factors)
        if name == "tan":
            denominators.append(jnp.cos(given[0].array))
        scales = name in SCALINGS or name in ("abs", "convert_element_type")
        sources = given if scales else given[:1] if name == "div" or (exponent or 0) > 0 else []
        factors = {id(factor): factor for x in sources for factor in x.factors}
        return [_Value(x, tuple(factors.values()) or (x,)) for x in found]

    interpret(jaxpr, [_Value(x, (x,) * flag) for x, flag in zip(inputs, chosen, strict=True)], _Value, rule)
    return [x < 0 for x in {id(x): x for x in denominators}.values() if jnp.issubdtype(x.dtype, jnp.floating)]

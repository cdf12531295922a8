"""Whether a function's derivatives are finite wherever its value is, short of overflow."""

from enum import Enum, auto
from typing import Any

from .interpreter import interpret
from .jaxprs import exponent_of
from .primitives import FINITE_SLOPES, KEEP_INFINITIES, SCALINGS


class _Kind(Enum):
    """What an entry's value is where its derivative is not finite."""

    NOWHERE = auto()
    INFINITE = auto()
    ZERO = auto()
    UNKNOWN = auto()


def _of_power(exponent: float, base: _Kind) -> _Kind:
    if exponent < 0:
        return _Kind.INFINITE if base in (_Kind.NOWHERE, _Kind.ZERO) else _Kind.UNKNOWN
    if exponent >= 1:
        return base
    return _Kind.ZERO if exponent > 0 and base in (_Kind.NOWHERE, _Kind.ZERO) else _Kind.UNKNOWN


def _kind(equation: Any, given: list[_Kind]) -> _Kind:
    name, kinds = equation.primitive.name, set(given) - {_Kind.NOWHERE}
    if (exponent := exponent_of(equation)) is not None:
        return _of_power(exponent, given[0])
    if name == "div":
        keeps = given[0] in (_Kind.NOWHERE, _Kind.INFINITE)
        return _of_power(-1, given[1]) if keeps else _Kind.UNKNOWN
    if name == "log":
        return _of_power(-1, given[0])
    if kinds == {_Kind.INFINITE} and name in KEEP_INFINITIES:
        return _Kind.INFINITE
    if kinds == {_Kind.ZERO} and name in SCALINGS:
        return _Kind.ZERO
    return _Kind.NOWHERE if not kinds and name in FINITE_SLOPES else _Kind.UNKNOWN


def is_regular(jaxpr: Any) -> bool:
    """False if it may have a finite value with an infinite slope, as a norm has at zero.

    A quotient passes unless something could hide its pole, and a root passes if it only divides.
    """
    found = interpret(
        jaxpr,
        [_Kind.NOWHERE] * (len(jaxpr.constvars) + len(jaxpr.invars)),
        lambda _: _Kind.NOWHERE,
        lambda equation, given, _: [_kind(equation, given)] * len(equation.outvars),
    )
    return set(found) <= {_Kind.NOWHERE, _Kind.INFINITE}

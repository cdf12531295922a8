"""A key that is equal for two jaxprs only if they compute the same values and derivatives."""

import dataclasses
from collections.abc import Hashable
from functools import partial
from types import FunctionType, MethodType
from typing import Any
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from .interpreter import run_equation
from .jaxprs import CUSTOM_DERIVATIVES
from .static import content, identity

RULES_DEEP = 3
"""A custom derivative's rule may call further functions with rules. This many levels are compared."""

_known: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()
"""JAX hands out the same jaxpr for each call of a jitted function, so its key is kept."""


class _Same:
    """Equal only for one and the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _callback(function: FunctionType) -> Hashable:
    """The program calls it when it runs, so it must be the same code on the very same variables.

    JAX wraps each callback anew, in closures that it never changes. Those are looked into.
    """
    cells = function.__closure__ or ()
    if function.__globals__.get("__name__", "").startswith("jax."):
        return function.__code__, _parameter([cell.cell_contents for cell in cells], ())
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return function.__code__, *map(_Same, (function.__globals__, *cells, *defaults))


def _parameter(value: Any, rules: tuple[Hashable, ...]) -> Any:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple(_parameter(part, rules) for part in value)
    if isinstance(value, dict):
        return _parameter(list(value.items()), rules)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _inner(value, rules)
    if isinstance(value, FunctionType):
        return _callback(value)
    if isinstance(value, MethodType):
        return value.__func__, _Same(value.__self__)
    if isinstance(value, partial):
        return (
            _parameter(value.func, rules),
            tuple(value.keywords),
            *map(_Same, (*value.args, *value.keywords.values())),
        )
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        return type(value), _parameter([getattr(value, f.name) for f in dataclasses.fields(value)], rules)
    return _Same(value) if callable(value) and type(value).__hash__ is None else identity(value)


def _inner(jaxpr: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if (key := _known.get(jaxpr)) is None:
        constants = map(identity, getattr(jaxpr, "consts", ()))
        key = (fingerprint(getattr(jaxpr, "jaxpr", jaxpr), rules), *constants)
        if not rules:
            _known[jaxpr] = key
    return key


def _pullback(equation: Any) -> Any:
    """The closed jaxpr of a custom derivative's outputs, and of their pullback."""
    debug_info = equation.params["call_jaxpr"].jaxpr.debug_info

    def pull(*inputs: Array) -> Any:
        outputs, pullback = eqx.filter_vjp(lambda xs: run_equation(equation, xs, debug_info), inputs)
        return pullback(eqx.filter(outputs, eqx.is_inexact_array))

    return jax.make_jaxpr(pull)(*(atom.aval for atom in equation.invars))


def _rule(equation: Any, rules: tuple[Hashable, ...]) -> Hashable:
    """What a custom derivative traces to. The rule itself is a new object in each trace."""
    try:
        if "jvp_jaxpr_fun" in equation.params:
            count = len(equation.invars) - equation.params["num_consts"]
            jaxpr, constants, zeros = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)
            return fingerprint(jaxpr, rules), tuple(zeros), *map(identity, constants)
        return _inner(_pullback(equation), rules)
    except Exception as error:
        # A rule may refuse to be traced. That matters only to a solve that needs it, which then says so.
        return type(error).__name__


def _parameters(equation: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if equation.primitive.name not in CUSTOM_DERIVATIVES:
        return tuple((name, _parameter(value, rules)) for name, value in equation.params.items())
    function = equation.params["call_jaxpr"]
    key = (function.jaxpr.debug_info.func_src_info, _inner(function, rules))
    # Most rules call their own function.
    return key if key in rules or len(rules) == RULES_DEEP else (key, _rule(equation, (*rules, key)))


def fingerprint(jaxpr: Any, rules: tuple[Hashable, ...] = ()) -> Hashable:
    """The jaxpr's structure, literals and parameters. `rules` are the custom derivatives it belongs to."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[Any, Hashable] = {variable: i for i, variable in enumerate(inputs)}

    def atom(x: Any) -> Hashable:
        return (x.aval, content(x.val)) if isinstance(x, Literal) else numbers[x]

    parts: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for equation in jaxpr.eqns:
        parts.append((equation.primitive, _parameters(equation, rules), *map(atom, equation.invars)))
        numbers |= {variable: (len(parts), i) for i, variable in enumerate(equation.outvars)}
    return (*parts, tuple(map(atom, jaxpr.outvars)))

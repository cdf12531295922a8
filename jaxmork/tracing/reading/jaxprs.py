"""Reading and running jaxprs."""

import operator
from collections.abc import Callable, Container, Iterator, MutableMapping, Sequence
from itertools import chain
from math import prod
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
"""The parameters that hold Python rules, which JAX traces only when it needs them."""
HIGH_LEVEL = "call_hi_primitive"
"""It may stand for anything. `high_level.py` replaces those of its forms that are known."""
FOREIGN = ("pure_callback", "io_callback", "ffi_call")
"""Calls of code that JAX does not see. Their derivatives, if any, may refuse `vmap`."""
NO_TANGENTS = ("custom_vjp_call", *FOREIGN, HIGH_LEVEL)
"""Operations that `jax.jvp` may refuse."""
OPAQUE = (*NO_TANGENTS, "while", "custom_jvp_call")
"""Operations that may have no derivative in one of the modes."""
PRODUCTS = ("dot_general", "conv_general_dilated")
REARRANGEMENTS = (
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "reshape",
    "slice",
    "squeeze",
    "stack",
    "unstack",
    "split",
    "pvary",
)
LARGE_PRODUCT = 2**14
"""From this many entries on, reading a matrix dominates its product with a vector: batching pays."""


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        inner = dict.fromkeys(jaxprs_in_params(equation.params))  # Two parameters may name one jaxpr.
        yield from chain.from_iterable(map(equations, inner)) if inner else [equation]


def exponent_of(equation: Any) -> float | None:
    """The exponent of a power, if it is known."""
    if equation.primitive.name == "pow" and isinstance(exponent := equation.invars[1], Literal):
        return float(exponent.val) if np.ndim(exponent.val) == 0 and np.isrealobj(exponent.val) else None
    if equation.primitive.name == "integer_pow":
        return equation.params["y"]
    return {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}.get(equation.primitive.name)


def _is_large_product(equation: Any) -> bool:
    return equation.primitive.name in PRODUCTS and max(x.aval.size for x in equation.invars) >= LARGE_PRODUCT


def _operations(equation: Any) -> int:
    if equation.primitive.name in PRODUCTS:
        return 8
    if equation.primitive.name in REARRANGEMENTS:
        return 0
    return (
        3
        if any(getattr(x.aval, "dtype", None) in (np.complex64, np.complex128) for x in equation.outvars)
        else 1
    )


def has_large_products(jaxpr: Any) -> bool:
    return any(map(_is_large_product, equations(jaxpr)))


def has_forward_derivative(jaxpr: Any) -> bool:
    """False if the jaxpr holds an operation that `jax.jvp` may refuse."""
    return primitives(jaxpr).isdisjoint(NO_TANGENTS)


def has_both_derivatives(jaxpr: Any) -> bool:
    """False if the jaxpr holds an operation that forward or reverse mode may refuse."""
    return primitives(jaxpr) & set(OPAQUE) <= {"custom_jvp_call"}


def _work(equation: Any) -> int:
    size = sum(x.aval.size for x in equation.outvars)
    if equation.primitive.name == "dot_general":
        (contracted, _), shape = equation.params["dimension_numbers"][0], equation.invars[0].aval.shape
        return size * prod(shape[axis] for axis in contracted) // 8
    return size * _operations(equation)


def count_work(jaxpr: Any) -> int:
    """About how long the jaxpr runs, in elementwise operations on one entry."""
    return sum(map(_work, equations(jaxpr)))


def largest_value(jaxpr: Any) -> int:
    """The most entries that an operation gives."""
    return max((x.aval.size for equation in equations(jaxpr) for x in equation.outvars), default=0)


def count_operations(jaxpr: Any) -> int:
    """About how much code the jaxpr compiles to, in elementwise operations."""
    return sum(map(_operations, equations(jaxpr)))


def used_inputs(jaxpr: Any, count: int) -> list[bool]:
    """Which of the last `count` inputs the outputs may depend on.

    An input counts as used unless JAX's dead-code elimination proves otherwise. That sees through `jit`,
    `cond` and `scan`, and keeps every input of an operation that it cannot see through.
    """
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-count:]


def is_used(jaxpr: Any, index: int) -> bool:
    """Whether any equation or output takes this input."""
    atoms = chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    return any(atom is jaxpr.invars[index] for atom in atoms)


def run_jaxpr(jaxpr: Any, constants: Sequence[Any], *inputs: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def primitives(jaxpr: Any) -> set[str]:
    """The names of all its primitives, those that hold other jaxprs included."""
    inner = (primitives(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


def rewritten(
    jaxpr: Any,
    change: Callable[[Any], Any],
    names: Container[str],
    known: MutableMapping[Any, Any] | None = None,
) -> Any:
    """The jaxpr with `change` applied to each equation of these names, at any depth, inner ones first.

    `known` remembers what became of each jaxpr that changed.
    """

    def parameter(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return rewritten(value, change, names, known)
        parts = list(map(parameter, value)) if isinstance(value, tuple) else []
        if not parts or all(map(operator.is_, parts, value)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)

    def equation(old: Any) -> Any:
        params = {name: parameter(value) for name, value in old.params.items()}
        new = (
            old
            if all(map(operator.is_, params.values(), old.params.values()))
            else old.replace(params=params)
        )
        return change(new) if new.primitive.name in names else new

    if known is not None and jaxpr in known:
        return known[jaxpr]
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    if all(map(operator.is_, found := list(map(equation, inner.eqns)), inner.eqns)):
        return jaxpr
    is_high = inner.is_high and any(
        e.primitive.is_high(*(x.aval for x in e.invars), **e.params) for e in found
    )
    result = inner.replace(eqns=found, is_high=is_high)
    result = result if inner is jaxpr else ClosedJaxpr(result, jaxpr.consts)
    if known is not None:
        known[jaxpr] = result
    return result


def with_constants_as_inputs(jaxpr: Any) -> Any:
    """The same jaxpr, holding no values."""
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)

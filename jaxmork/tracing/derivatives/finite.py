"""Slopes that are undefined or unknown, without harm to the derivatives that never meet them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..markers import linear_marker
from ..reading.interpreter import Run, interpret_call
from ..reading.primitives import FINITE_SLOPES, PRODUCTS
from ..reading.regularity import is_regular

Value = tuple[Any, bool]
"""An array, and whether it depends on the variables."""


def _tangent_filter(name: str, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity, with an elementwise `function` applied to its tangents and cotangents of every order.

    JAX is told that the function is linear, so that implicit solves may transpose it.
    """
    primitive, identity = linear_marker(name, function), jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, v: (identity(*x), primitive.bind(*v)))
    return identity


_finite_tangent = _tangent_filter("finite_or_zero", lambda v: jnp.where(jnp.isfinite(v), v, 0))
_unknown_tangent = _tangent_filter("nan_unless_zero", lambda v: jnp.where(v == 0, v, jnp.nan))


def unknown_multiple(where: Bool[Array, "..."], x: Array) -> Array:
    """Zero, whose derivative is NaN `where` asked, in just those directions that move `x`."""
    return _unknown_tangent(jnp.where(where, x - lax.stop_gradient(x), 0))


def with_finite_tangents(jaxpr: Any, fixed: int) -> Callable[..., list[Array]]:
    """The jaxpr as a function, with zero for each tangent that an operation makes infinite or NaN.

    Its first `fixed` inputs are parameters, which may be infinite, and the others are variables.
    """
    regular = is_regular(getattr(jaxpr, "jaxpr", jaxpr))

    def rule(equation: Any, given: list[Value], run: Run) -> list[Value]:
        name, varies = equation.primitive.name, any(flag for _, flag in given)
        scales_constants = not varies and name in ("mul", "div", *PRODUCTS)
        risky = (not regular and name not in FINITE_SLOPES) or scales_constants
        return [
            (_finite_tangent(x) if risky and jnp.issubdtype(jnp.result_type(x), jnp.inexact) else x, varies)
            for x in run([x for x, _ in given])
        ]

    def function(*inputs: Array) -> list[Array]:
        flagged = [(x, i >= fixed) for i, x in enumerate(inputs)]
        return [x for x, _ in interpret_call(jaxpr, flagged, lambda x: (x, False), rule)]

    return function

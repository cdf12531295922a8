"""Turn a boolean function into a continuous one that is positive exactly where it is true.

A root finder and a derivative need that. `a < b` becomes `b − a`, `&` the minimum and `|` the maximum.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .control_flow import with_gradient_of
from .interpreter import interpret
from .jaxprs import REARRANGEMENTS

_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda a, b: jnp.minimum(a, b),
    "or": lambda a, b: jnp.maximum(a, b),
    "not": lambda a: -a,
    "reduce_and": lambda a, axes, **_: jnp.min(a, axes, initial=jnp.inf),
    "reduce_or": lambda a, axes, **_: jnp.max(a, axes, initial=-jnp.inf),
    "convert_element_type": lambda a, **_: a,
}
_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}

Value = tuple[Any, Any]
"""A value and, if it is a boolean that follows from comparisons, its margin."""


def _margin(value: Value, dtype: Any) -> Array:
    """A comparison with NaN is simply false."""
    unit = jnp.where(value[0], 1, -1).astype(dtype)
    return unit if value[1] is None else jnp.where(jnp.isnan(value[1]), unit, value[1])


def _margins(equation: Any, inputs: list[Value], dtype: Any) -> list[Any]:
    name, nothing = equation.primitive.name, [None] * len(equation.outvars)
    if name in _SIGNS and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        return [jnp.asarray(_SIGNS[name] * (inputs[0][0] - inputs[1][0])).astype(dtype)]
    atoms = (*equation.invars, *equation.outvars)
    if all(margin is None for _, margin in inputs) or any(x.aval.dtype != np.bool_ for x in atoms):
        return nothing
    margins = [_margin(value, dtype) for value in inputs]
    if name in _LOGIC:
        return [_LOGIC[name](*margins, **equation.params)]
    if name in REARRANGEMENTS:
        return jax.tree.leaves(equation.primitive.bind(*margins, **equation.params))
    return nothing


def margin(predicate: Callable[..., Array], dtype: Any, *arguments: PyTree) -> Array:
    """By how much `predicate(*arguments)` holds. It is ±1 where that does not follow from comparisons."""

    def rule(equation: Any, inputs: list[Value], run: Callable[[Sequence[Any]], list[Array]]) -> list[Value]:
        return list(zip(run([x for x, _ in inputs]), _margins(equation, inputs, dtype), strict=True))

    closed = jax.make_jaxpr(predicate)(*arguments)
    inputs: list[Value] = [(x, None) for x in (*closed.consts, *jax.tree.leaves(arguments))]
    (value,) = interpret(closed.jaxpr, inputs, lambda x: (x, None), rule)
    found, info = _margin(value, dtype), jnp.finfo(dtype)
    # At equality only the boolean knows the side.
    size = jnp.clip(abs(found), info.tiny, float(info.max) ** 0.5)
    return with_gradient_of(jnp.where(value[0], size, -size), jnp.where(jnp.isinf(found), 0, found))

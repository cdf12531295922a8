"""Forward derivatives of functions that offer only a pullback."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..static import merge
from .programs import is_moving

Function = Callable[..., list[Array]]


def _transposed(function: Function) -> Function:
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        (x, tree), x_dot = (
            jax.tree.flatten(primals),
            jax.tree.leaves(tangents, lambda v: isinstance(v, SymbolicZero)),
        )
        mask = tuple(map(is_moving, x_dot))
        y, pullback = jax.vjp(
            lambda moved: function(*jax.tree.unflatten(tree, merge(x, mask, moved))), list(compress(x, mask))
        )
        transpose = jax.vjp(pullback, jax.tree.map(jnp.zeros_like, y))[1]
        return y, transpose((list(compress(x_dot, mask)),))[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def has_tangents(function: Callable[..., PyTree], *inputs: PyTree) -> bool:
    """Whether JAX can trace the forward derivative in all inputs that are real or complex."""
    try:
        jax.eval_shape(
            lambda *xs: eqx.filter_jvp(function, xs, eqx.filter(xs, eqx.is_inexact_array)), *inputs
        )
    except Exception:
        # A missing rule raises whatever its primitive likes.
        return False
    return True


def by_transposition(function: Function, jaxpr: Any, count: int) -> Function | None:
    """`function(constants, *inputs)`, whose forward derivative is its pullback transposed; or `None`.

    `jaxpr` is what it computes, and `count` the number of its constants.
    """
    wrapped, types = jax.jit(_transposed(function)), [variable.aval for variable in jaxpr.invars]
    return wrapped if has_tangents(wrapped, types[:count], *types[count:]) else None

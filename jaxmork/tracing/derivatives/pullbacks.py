"""Forward derivatives made from pullbacks: where a function offers no others, or has an infinite slope."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress, repeat
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..arrays import total
from ..fusion import once
from ..reading.jaxprs import primitives, run_jaxpr
from ..static import merge
from .jacobians import contracted, split_like, unit_vectors
from .programs import is_moving

Function = Callable[..., list[Array]]


def _traces(function: Callable[..., PyTree], *inputs: PyTree) -> bool:
    try:
        jax.eval_shape(function, *inputs)
    except Exception:
        # A missing rule raises whatever its primitive likes.
        return False
    return True


def has_tangents(function: Callable[..., PyTree], *inputs: PyTree) -> bool:
    """Whether JAX can trace the forward derivative in all inputs that are real or complex."""
    return _traces(lambda *xs: eqx.filter_jvp(function, xs, eqx.filter(xs, eqx.is_inexact_array)), *inputs)


def has_pullback(jaxpr: Any) -> bool:
    """Whether a jaxpr's rules can be transposed. A user's own may be meant for forward mode alone."""

    def pulled(*inputs: Array) -> Any:
        outputs, pullback = eqx.filter_vjp(lambda xs: run_jaxpr(jaxpr, [], *xs), inputs)
        return pullback(outputs)

    has_rules = primitives(jaxpr) & {"custom_jvp_call", "custom_linear_solve"}
    return not has_rules or _traces(pulled, *(v.aval for v in jaxpr.invars))


def _with_rule(function: Function, used: Iterable[bool], push: Callable[..., list[Array]]) -> Function:
    """`function`, whose tangents are `push(outputs, pullback, tangents)` for the `used` inputs that move."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        x, tree = jax.tree.flatten(primals)
        x_dot = jax.tree.leaves(tangents, lambda v: isinstance(v, SymbolicZero))
        mask = tuple(flag and is_moving(v) for v, flag in zip(x_dot, used, strict=False))
        if not any(mask):
            y = function(*primals)
            return y, [SymbolicZero(jax.typeof(part).to_tangent_aval()) for part in y]
        y, pullback = jax.vjp(
            lambda moved: function(*jax.tree.unflatten(tree, merge(x, mask, moved))), list(compress(x, mask))
        )
        return y, push(y, pullback, list(compress(x_dot, mask)))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return jax.jit(wrapped)


def by_transposition(function: Function, jaxpr: Any, count: int) -> Function | None:
    """`function(constants, *inputs)`, whose forward derivative is its pullback transposed; or `None`.

    `jaxpr` is what it computes, and `count` the number of its constants.
    """

    def push(y: list[Array], pullback: Any, tangents: list[Array]) -> list[Array]:
        return jax.vjp(pullback, jax.tree.map(jnp.zeros_like, y))[1]((tangents,))[0]

    wrapped, types = _with_rule(function, repeat(True), push), [variable.aval for variable in jaxpr.invars]
    return wrapped if has_tangents(wrapped, types[:count], *types[count:]) else None


def through_pullback(function: Function, used: Sequence[bool]) -> Function:
    """`function`, with forward derivatives from its Jacobian, which reverse mode finds.

    Plain forward mode spreads an infinite derivative in one input, such as that of a norm at zero, to every
    direction. Here it reaches only those that move this input. `used` flags the leaves that it reads.
    """

    def push(y: list[Array], pullback: Any, tangents: list[Array]) -> list[Array]:
        (blocks,) = jax.vmap(pullback)(unit_vectors(y))
        terms = [contracted(once(block), v) for block, v in zip(blocks, tangents, strict=True)]
        return split_like(total([term.astype(y[0].dtype) for term in terms]), y)

    return _with_rule(function, used, push)

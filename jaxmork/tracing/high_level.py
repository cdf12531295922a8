"""Rewrite JAX's high-level forms of `custom_jvp`, `custom_vjp` and `checkpoint` as the primitives of old.

JAX makes them under `jax_custom_jvp3`, `jax_custom_vjp3` and `jax_remat3`. All share one primitive, which hides
its jaxpr, so whatever knows primitives by name would misjudge them.
"""

from collections.abc import Callable
from functools import cache
from itertools import compress
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, primitives
from jax.extend.linear_util import wrap_init
from jax.interpreters import ad
from jaxtyping import Array

from .interpreter import run_on
from .jaxprs import HIGH_LEVEL, rewritten, run_jaxpr, with_constants_as_inputs
from .static import fill

RETURNS_LOGS = hasattr(jax.custom_vjp, "defvjp_with_logs")
"""Whether a flat backward rule returns a pair, of the cotangents and of what it logs."""

Function = Callable[..., list[Array]]


def _traced(function: Function, types: list[Any]) -> Any:
    closed = jax.make_jaxpr(lambda *xs: function(*xs))(*types)
    return ClosedJaxpr(low_level(closed.jaxpr), closed.consts)


def _merged(values: Any, mask: Any, replacements: Any) -> list[Any]:
    return fill([None if flag else x for x, flag in zip(values, mask, strict=True)], replacements)


def _restricted(function: Function, inputs: Any, moving: Any) -> tuple[Function, list[Array]]:
    """`function` of only the inputs that move, and those."""
    return lambda *moved: function(*_merged(inputs, moving, moved)), list(compress(inputs, moving))


def _tangent_rule(function: Function, types: list[Any], symbolic: bool) -> dict[str, Any]:
    @cache
    def rule(*zeros: bool) -> Any:
        given = [x.to_tangent_aval() for x, zero in zip(types, zeros, strict=True) if not zero]
        real = [x.dtype != jax.dtypes.float0 for x in given]
        moving = [
            not z and x.to_tangent_aval().dtype != jax.dtypes.float0
            for x, z in zip(types, zeros, strict=True)
        ]

        def push(*xs: Array) -> list[Array]:
            inner, moved = _restricted(function, xs[: len(types)], moving)
            return jax.tree.leaves(jax.jvp(inner, moved, list(compress(xs[len(types) :], real))))

        closed = _traced(push, types + given)
        return closed.jaxpr, closed.consts, [False] * (len(closed.out_avals) // 2)

    return {"jvp_jaxpr_fun": rule}


def _pullback_rules(function: Function, types: list[Any], symbolic: bool) -> dict[str, Any]:
    last: list[Any] = []

    def forward(*moving: bool) -> Any:
        real = [x.to_tangent_aval().dtype != jax.dtypes.float0 for x in types]
        moving = tuple(a and b for a, b in zip(moving, real, strict=True))

        def run(*xs: Array) -> list[Array]:
            inner, moved = _restricted(function, xs, moving)
            outputs, pullback = jax.vjp(inner, *moved)
            residuals, tree = jax.tree.flatten(pullback)
            last[:] = moving, (jax.tree.structure(outputs), tree, [None] * len(residuals))
            return [*residuals, *outputs]

        closed = _traced(run, types)
        return closed.jaxpr, closed.consts

    def backward(*inputs: Any) -> Any:
        moving, (_, tree, residuals) = last
        bars = [ad.Zero(x.aval) if isinstance(x, SymbolicZero) else x for x in inputs[len(residuals) :]]
        pulled = tree.unflatten(inputs[: len(residuals)])(list(map(ad.instantiate_zeros, bars)))
        found = _merged([ad.Zero(x.to_tangent_aval()) for x in types], moving, pulled)
        return (found, None) if RETURNS_LOGS else found

    return {"fwd_jaxpr_thunk": forward, "bwd": backward, "out_trees": lambda: last[1]}


def _custom(equation: Any, primitive: Any, make_rules: Callable[..., dict[str, Any]]) -> Any:
    """The high-level function takes what it closes over first, in a tuple, if JAX lets it close over any."""
    call, types = equation.params["_prim"], [x.aval for x in equation.invars]
    body = _traced(lambda *xs: jax.tree.leaves(call.expand(*call.in_tree.unflatten(xs))), types)
    info = body.jaxpr.debug_info.with_unknown_names()
    count = len(jax.tree.leaves(call.in_avals[0])) if hasattr(call.traced, "with_consts_as_arg") else 0
    rules = make_rules(lambda *xs: run_on(equation, xs, info), types, call.symbolic_zeros)
    params = {k: f if k == "out_trees" else wrap_init(f, debug_info=info) for k, f in rules.items()}
    params |= {"call_jaxpr": body, "num_consts": 0, "symbolic_zeros": call.symbolic_zeros or count > 0}
    return equation.replace(primitive=primitive, params=params)


def _checkpoint(equation: Any) -> Any:
    closed = equation.params["_prim"].jaxpr
    body = _traced(lambda *xs: run_jaxpr(closed.jaxpr, closed.consts, *xs), closed.in_avals)
    if body.consts:
        return equation
    params = {"prevent_cse": True, "differentiated": False, "policy": None}
    return equation.replace(
        primitive=primitives.remat_p, params=params | {"jaxpr": with_constants_as_inputs(body.jaxpr)}
    )


def _lowered(equation: Any) -> Any:
    """A form that is not known stays. It then counts as opaque, and equals no other."""
    call = equation.params["_prim"]
    match type(call).__name__:
        case "CustomJVPTraced":
            return _custom(equation, primitives.custom_jvp_call_p, _tangent_rule)
        case "CustomVJPTraced":
            return _custom(equation, primitives.custom_vjp_call_p, _pullback_rules)
        case "RematTraced":
            return _checkpoint(equation)
        case "CheckpointName":
            return equation.replace(primitive=primitives.name_p, params={"name": call.name})
    return equation


def low_level(jaxpr: Any) -> Any:
    """An equivalent jaxpr, with the same derivatives, in which the forms above have their own primitives."""
    return rewritten(jaxpr, _lowered, (HIGH_LEVEL,)) if jaxpr.is_high else jaxpr

"""Rewrite JAX's high-level operations with the primitives that the rest of this package knows by name.

They all share one primitive, which hides what they compute and whether they have a rule. `lax.custom_root` is
one in JAX 0.12. So are `custom_jvp`, `custom_vjp` and `checkpoint`, under the options `jax_custom_jvp3`,
`jax_custom_vjp3` and `jax_remat3`.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primitives
from jax.extend.linear_util import wrap_init
from jax.interpreters import ad
from jaxtyping import Array

from ..static import merge
from .interpreter import run_on
from .jaxprs import rewritten, with_constants_as_inputs
from .primitives import HIGH_LEVEL

RETURNS_LOGS = hasattr(jax.custom_vjp, "defvjp_with_logs")
"""Whether a flat backward rule returns a pair, of the cotangents and of what it logs."""

Function = Callable[..., list[Array]]

_known: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
"""JAX hands out the same jaxpr for each call of a jitted function, so its new form is kept."""


def _traced(function: Function, types: list[Any]) -> Any:
    closed = jax.make_jaxpr(lambda *xs: function(*xs))(*types)
    return ClosedJaxpr(low_level(closed.jaxpr), closed.consts)


def _expanded(equation: Any) -> Function:
    """What the operation computes, without its rules."""
    call = equation.params["_prim"]
    return lambda *xs: jax.tree.leaves(call.expand(*call.in_tree.unflatten(xs)))


def _has_tangent(aval: Any) -> bool:
    return aval.to_tangent_aval().dtype != jax.dtypes.float0


def _tangent_rule(function: Function, types: list[Any]) -> dict[str, Any]:
    @cache
    def rule(*zeros: bool) -> Any:
        given = [x for x, zero in zip(types, zeros, strict=True) if not zero]
        moving = [_has_tangent(x) and not zero for x, zero in zip(types, zeros, strict=True)]

        def push(*inputs: Array) -> list[Array]:
            xs, tangents = inputs[: len(types)], compress(inputs[len(types) :], map(_has_tangent, given))
            point = list(compress(xs, moving))
            return jax.tree.leaves(jax.jvp(lambda *x: function(*merge(xs, moving, x)), point, list(tangents)))

        closed = _traced(push, types + [x.to_tangent_aval() for x in given])
        return closed.jaxpr, closed.consts, [False] * (len(closed.out_avals) // 2)

    return {"jvp_jaxpr_fun": rule}


def _pullback_rules(function: Function, types: list[Any]) -> dict[str, Any]:
    """The residuals are the inputs, and then the leaves of JAX's own pullback."""
    last: list[Any] = []

    def linearised(xs: Sequence[Array], moving: Sequence[bool], used: Sequence[bool] | None) -> Any:
        def restricted(*moved: Array) -> list[Array]:
            outputs = function(*merge(xs, moving, moved))
            return outputs if used is None else list(compress(outputs, used))

        return jax.vjp(restricted, *compress(xs, moving))

    def forward(*flags: bool) -> Any:
        moving = [flag and _has_tangent(x) for flag, x in zip(flags, types, strict=True)]

        def run(*xs: Array) -> list[Array]:
            outputs, pullback = linearised(xs, moving, None)
            residuals, tree = jax.tree.flatten((xs, pullback))
            last[:] = moving, (jax.tree.structure(outputs), tree, [None] * len(residuals))
            return [*residuals, *outputs]

        closed = _traced(run, types)
        return closed.jaxpr, closed.consts

    def backward(*inputs: Any) -> Any:
        moving, (_, tree, _) = last
        (xs, pullback), bars = tree.unflatten(inputs[: tree.num_leaves]), inputs[tree.num_leaves :]
        if not all(used := [not isinstance(x, SymbolicZero) for x in bars]):
            # The rule is to be told which outputs have no cotangent, and a pullback cannot say so.
            pullback = linearised(xs, moving, used)[1]
        found = merge(
            [ad.Zero(x.to_tangent_aval()) for x in types], moving, pullback(list(compress(bars, used)))
        )
        return (found, None) if RETURNS_LOGS else found

    return {"fwd_jaxpr_thunk": forward, "bwd": backward, "out_trees": lambda: last[1]}


def _custom(primitive: Any, make_rules: Callable[..., dict[str, Any]], equation: Any) -> Any:
    """The rules take symbolic zeros, since the operation may have no derivative in some of its inputs."""
    types = [x.aval for x in equation.invars]
    body = _traced(_expanded(equation), types)
    info = body.jaxpr.debug_info.with_unknown_names()
    rules = make_rules(lambda *xs: run_on(equation, xs, info), types)
    params = {name: f if name == "out_trees" else wrap_init(f, debug_info=info) for name, f in rules.items()}
    params |= {"call_jaxpr": body, "num_consts": 0, "symbolic_zeros": True}
    return equation.replace(primitive=primitive, params=params)


def _checkpoint(equation: Any) -> Any:
    """The policy is dropped: it changes no value, and the two forms of it differ."""
    body = _traced(jaxpr_as_fun(equation.params["_prim"].jaxpr), [x.aval for x in equation.invars])
    params = {"jaxpr": with_constants_as_inputs(body.jaxpr), "prevent_cse": True, "differentiated": False}
    if body.consts:
        return equation
    return equation.replace(primitive=primitives.remat_p, params=params | {"policy": None})


def _call(equation: Any) -> Any:
    """The plain call that an operation stands for, if it has no derivative rule of its own."""
    outer = _traced(jax.jit(_expanded(equation)), [x.aval for x in equation.invars]).jaxpr
    if [(list(e.invars), list(e.outvars)) for e in outer.eqns] != [(outer.invars, outer.outvars)]:
        return equation
    return equation.replace(primitive=outer.eqns[0].primitive, params=outer.eqns[0].params)


def _name(equation: Any) -> Any:
    return equation.replace(primitive=primitives.name_p, params={"name": equation.params["_prim"].name})


FORMS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(
        ("CustomJVPTraced", "CustomRoot"),
        partial(_custom, primitives.custom_jvp_call_p, _tangent_rule),
    ),
    "CustomVJPTraced": partial(_custom, primitives.custom_vjp_call_p, _pullback_rules),
    **dict.fromkeys(("Einsum", "Nonzero", "Scan3", "SearchSorted", "_RootLinearMap"), _call),
    "RematTraced": _checkpoint,
    "CheckpointName": _name,
}
"""By the name of JAX's class. Any other operation stays: it then counts as opaque."""


def _lowered(equation: Any) -> Any:
    kind = type(equation.params["_prim"])
    is_known = kind.__module__.startswith("jax.") and kind.__name__ in FORMS
    return FORMS[kind.__name__](equation) if is_known else equation


def low_level(jaxpr: Any) -> Any:
    """An equivalent jaxpr, with the same derivatives, in which the known operations are rewritten."""
    return rewritten(jaxpr, _lowered, (HIGH_LEVEL,), _known) if jaxpr.is_high else jaxpr

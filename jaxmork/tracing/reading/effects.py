"""What a traced function does besides computing its outputs."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import PyTree

from ..sharding import vary
from .interpreter import Run, interpret_call
from .jaxprs import equations, run_jaxpr, with_bodies, with_equations


def _has(jaxpr: Any, *kinds: str) -> list[Any]:
    """JAX keeps the classes of its effects private, so they go by name."""
    return [effect for effect in jaxpr.effects if type(effect).__name__ in kinds]


def named_axes(jaxpr: Any) -> frozenset[Hashable]:
    """The axes of `vmap` or `shard_map` that it refers to by name."""
    return frozenset(effect.name for effect in _has(jaxpr, "NamedAxisEffect"))


def collective_of(jaxpr: Any, count: int) -> str | None:
    """The name of an operation that shares something computed from the last `count` inputs along an axis."""
    reached = set(jaxpr.invars[len(jaxpr.invars) - count :])
    for equation in jaxpr.eqns if named_axes(jaxpr) else ():
        if any(not isinstance(x, Literal) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
            for part in equations(jaxpr.replace(eqns=[equation])):
                if named_axes(part) and part.primitive.name not in ("axis_index", "pvary"):
                    return part.primitive.name
    return None


def writes_to_inputs(jaxpr: Any) -> bool:
    """Whether a jaxpr changes a `jax.Ref` that it did not create."""
    return bool(_has(jaxpr, "WriteEffect", "AccumEffect"))


def without_refs(closed: Any) -> Any:
    """An equivalent closed jaxpr on plain arrays. Custom derivatives cannot hold a `jax.Ref`."""
    if not _has(closed, "InternalMutableArrayEffect", "ReadEffect"):
        return closed
    # This is JAX's one public way to replace Refs: the implementation of `run_state` does so.
    from jax.experimental.pallas import run_state

    types = [getattr(x, "inner_aval", x) for x in closed.in_avals]

    def stateful(*inputs: Any) -> list[Any]:
        def body(results: list[Any]) -> None:
            pairs = zip(inputs, closed.in_avals, strict=True)
            given = [jax.new_ref(x) if hasattr(aval, "inner_aval") else x for x, aval in pairs]
            for result, x in zip(results, run_jaxpr(closed.jaxpr, closed.consts, *given), strict=True):
                result[...] = x

        return run_state(body)([vary(jnp.zeros(x.shape, x.dtype), x.mat.varying) for x in closed.out_avals])

    def rule(equation: Any, given: list[Any], run: Run) -> list[Any]:
        is_stateful = equation.primitive.name == "run_state"
        return equation.primitive.impl(*given, **equation.params) if is_stateful else run(given)

    outer = jax.make_jaxpr(stateful)(*types)
    return jax.make_jaxpr(lambda *xs: interpret_call(outer, xs, lambda x: x, rule))(*types)


def _silenced(jaxpr: Any) -> Any:
    if not jaxpr.effects:
        return jaxpr
    kept = []
    for equation in jaxpr.eqns:
        if equation.effects and any(jaxprs_in_params(equation.params)):
            quiet = with_bodies(equation, _silenced)
            left = {effect for inner in jaxprs_in_params(quiet.params) for effect in inner.effects}
            kept.append(quiet.replace(effects=set(equation.effects) & left))
        elif equation.outvars or not equation.effects:
            kept.append(equation)
    return with_equations(jaxpr, kept, effects={effect for equation in kept for effect in equation.effects})


def run_silently(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)` without its prints and checks, for work that repeats what has already run."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    outputs = run_jaxpr(_silenced(closed.jaxpr), closed.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

"""Which entries of an array a gradient moves, as when fitted parameters are set into an array of fixed ones.

JAX tells a function only which arrays move. But `grad` records the tangent of each as a linear program, and
the last equations of that show where it is zero. Whatever is not understood here counts as moving.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Var
from jaxtyping import Array

from ..arrays import total
from .interpreter import interpret_call
from .jaxprs import is_inexact, is_used
from .primitives import ARITHMETIC, PLACING

JITS = ("jit", "vjp_node[jit]")
DEEPEST = 64
"""How many equations back a tangent is followed."""


class _Constant(NamedTuple):
    """A factor, an index, or a tangent that is zero."""

    value: Any


Entries = _Constant | Array | None
"""An array is positive where the tangent may not be zero. `None` says that any entry may move."""


def _marks(variable: Any, entries: Entries) -> Array:
    aval = variable.aval
    return entries if isinstance(entries, jax.Array) else jnp.full(aval.shape, entries is None, aval.dtype)


def _rule(equation: Any, given: list[Entries], _: Any = None) -> list[Entries]:
    name, outputs, pairs = equation.primitive.name, equation.outvars, zip(equation.invars, given, strict=True)
    if name in JITS:
        return interpret_call(equation.params["jaxpr"], given, _Constant, _rule)
    linear = [x for variable, x in zip(equation.invars, given, strict=True) if is_inexact(variable)]
    unknown: list[Entries] = [None] * len(outputs)
    if all(x is None for x in linear) or not all(map(is_inexact, outputs)):
        return unknown
    if name in ARITHMETIC and all(x is not None for x in linear):
        shape = outputs[0].aval.shape
        return [total([jnp.broadcast_to(_marks(*pair), shape) for pair in pairs])]
    operands = [
        _marks(v, x) if is_inexact(v) else x.value if isinstance(x, _Constant) else None for v, x in pairs
    ]
    if name not in PLACING or any(x is None for x in operands):
        return unknown
    return jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))


def _reader() -> Callable[[Any, int], Entries]:
    """A function from a recorded tangent, and how far back it may be followed, to its entries."""
    found: dict[Any, Entries] = {}

    def read(tangent: Any, depth: int) -> Entries:
        if (constant := tangent.get_const()) is not None:
            return _Constant(constant)
        equation = tangent.parent
        if equation is None or not depth or equation.primitive.name not in (*PLACING, *ARITHMETIC, *JITS):
            return None
        if tangent.val not in found:
            given = [read(x, depth - 1) for x in equation.in_tracers]
            found.update(zip(equation.outvars, _rule(equation, given), strict=True))
        return found[tangent.val]

    return read


def _is_recorded(x: Any) -> bool:
    """Whether `x` is an array on one device, with a tangent that the innermost transformation records."""
    return (
        type(x).__name__ == "LinearizeTracer"
        and all(hasattr(getattr(x, "tangent", None), name) for name in ("get_const", "parent", "val"))
        and x.size > 1
        and jax.typeof(x).sharding.mesh.empty
    )


def holding_fixed_entries(jaxpr: Any, constants: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The jaxpr, reading entries that the gradient does not move from a copy; and what it takes for that.

    `constants` are its first inputs, and the new ones follow them. The copy is the same array as the
    transformations further out see it, so they can still move any entry.
    """
    inputs, read = list(jaxpr.invars), _reader()
    equations: list[Any] = []
    added: list[tuple[Var, Any]] = []
    for i, x in enumerate(constants):
        moving = read(x.tangent, DEEPEST) if _is_recorded(x) and is_used(jaxpr, i) else None
        if isinstance(moving, jax.Array):
            # The mask is no boolean, since that would be compiled in, and it may change from call to call.
            values = x, (moving != 0).astype(jnp.finfo(x.dtype).dtype), x.primal
            pick = jax.make_jaxpr(lambda x, mask, copy: lax.select(mask > 0, x, copy))(*values).jaxpr
            equations += [*pick.eqns[:-1], pick.eqns[-1].replace(outvars=[inputs[i]])]
            inputs[i] = pick.invars[0]
            added += zip(pick.invars[1:], values[1:], strict=True)
    if not added:
        return jaxpr, []
    inputs[len(constants) : len(constants)] = [variable for variable, _ in added]
    return jaxpr.replace(invars=inputs, eqns=[*equations, *jaxpr.eqns]), [value for _, value in added]

"""Move the parts of a traced function that depend only on its constants out of it.

Under `shard_map`, a replicated value that `f` closes over is cast to a varying one where it first meets the
state. The gradient of that cast is a sum over devices. Inside the loop it would hang, since devices take
different numbers of steps; hoisted, it runs once, after the loop.
"""

from contextlib import nullcontext
from typing import Any

import jax
from jax.extend.core import Literal, set_current_trace, take_current_trace

from .jaxprs import run_equation

Value = tuple[Any, bool]
"""A value, and whether it depends on constants only."""


def _evaluate(closed: Any, arguments: list[Value], outside: Any) -> list[Value]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, [(x, True) for x in closed.consts], strict=True))
    values |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Value:
        return (atom.val, True) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], list(map(read, equation.invars)), outside)
        else:
            inputs = list(map(read, equation.invars))
            constant = all(flag for _, flag in inputs) and not equation.effects
            with set_current_trace(outside) if constant else nullcontext():
                found = run_equation(equation, [x for x, _ in inputs], jaxpr.debug_info)
            results = [(x, constant) for x in found]
        values |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def hoist(closed: Any, arguments: list[Any]) -> Any:
    """An equivalent closed jaxpr, whose constants are the hoisted results."""
    with take_current_trace() as outside:
        pass
    return jax.make_jaxpr(lambda *xs: [x for x, _ in _evaluate(closed, [(x, False) for x in xs], outside)])(
        *arguments
    )

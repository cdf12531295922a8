"""Move the parts of a traced function that depend only on its constants out of it.

Under `shard_map`, a replicated value that `f` closes over is cast to a varying one where it first meets the
state. The gradient of that cast is a sum over devices. Inside the loop it would hang, since devices take
different numbers of steps; hoisted, it runs once, after the loop.
"""

from contextlib import nullcontext
from typing import Any

import jax
from jax.extend.core import set_current_trace, take_current_trace
from jaxtyping import Array

from .interpreter import Run, interpret

Value = tuple[Any, bool]
"""A value, and whether it depends on constants only."""


def hoist(closed: Any, arguments: list[Any]) -> Any:
    """An equivalent closed jaxpr, whose constants are the hoisted results."""
    with take_current_trace() as outside:
        pass

    def rule(equation: Any, inputs: list[Value], run: Run) -> list[Value]:
        constant = all(flag for _, flag in inputs) and not equation.effects
        with set_current_trace(outside) if constant else nullcontext():
            return [(x, constant) for x in run([x for x, _ in inputs])]

    def function(*xs: Array) -> list[Array]:
        inputs = [*((x, True) for x in closed.consts), *((x, False) for x in xs)]
        return [x for x, _ in interpret(closed.jaxpr, inputs, lambda x: (x, True), rule)]

    return jax.make_jaxpr(function)(*arguments)

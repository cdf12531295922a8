"""Run a jaxpr one equation at a time, with a rule of one's own."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, Float

from .jaxprs import run_jaxpr

Value = TypeVar("Value")
Run = Callable[[Sequence[Any]], list[Array]]
Rule = Callable[[Any, list[Value], Run], list[Value]]


def run_equation(equation: Any, values: Sequence[Any], debug_info: Any) -> list[Array]:
    """Apply one equation to a value for each of its inputs."""
    pairs = zip(equation.invars, values, strict=True)
    given = {atom: x for atom, x in pairs if not isinstance(atom, Literal)}
    alone = Jaxpr(
        [], list(given), equation.outvars, [equation], equation.effects, debug_info.with_unknown_names()
    )
    return run_jaxpr(alone, [], *given.values())


def run_on(equation: Any, values: Sequence[Any], debug_info: Any) -> list[Array]:
    """`run_equation`, where the values also replace the equation's literals."""
    return run_equation(equation.replace(invars=[Var(x.aval) for x in equation.invars]), values, debug_info)


def interpret(
    jaxpr: Any, inputs: Sequence[Value], lift: Callable[[Any], Value], rule: Rule[Value], opens: bool = True
) -> list[Value]:
    """The outputs, for `inputs` that begin with the constants. It looks into calls of `jit` if it `opens`.

    `lift` makes a `Value` of a literal. `rule(equation, inputs, run)` gives an equation's outputs, and may
    `run` it on plain values.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Value:
        return lift(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        if opens and equation.primitive.name == "jit":
            results = interpret_call(equation.params["jaxpr"], given, lift, rule)
        else:
            results = rule(equation, given, partial(run_equation, equation, debug_info=jaxpr.debug_info))
        values |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def interpret_call(
    closed: Any, inputs: Sequence[Value], lift: Callable[[Any], Value], rule: Rule[Value]
) -> list[Value]:
    """`interpret` for a jaxpr that holds its own constants, if it has any."""
    constants = map(lift, getattr(closed, "consts", ()))
    return interpret(getattr(closed, "jaxpr", closed), [*constants, *inputs], lift, rule)


def run_with_rounding(jaxpr: Any, inputs: Sequence[Any], sizes: Float[Array, " 2"]) -> list[Array]:
    """Run it with every sum and difference off by a share of its terms, as if by rounding.

    `sizes` scale two patterns of such shares. In one of them alone, the errors of two sums could cancel.
    """
    weights = (float(1 + np.sin(k) / 2) * (sizes[0] + (-1) ** k * sizes[1]) for k in count())

    def rule(equation: Any, given: list[Any], run: Run) -> list[Array]:
        found = run(given)
        is_sum = equation.primitive.name in ("add", "sub")
        if not is_sum or not jnp.issubdtype(jnp.result_type(*found), jnp.floating):
            return found
        error = next(weights).astype(found[0].dtype) * (abs(given[0]) + abs(given[1]))
        return [found[0] + error]

    return interpret(jaxpr, inputs, lambda x: x, rule)

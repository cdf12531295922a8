"""Turn the numbers that are written into a jaxpr into inputs."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

from ..reading.interpreter import interpret, run_on
from ..reading.jaxprs import scan_operands, while_operands, with_constants_as_inputs
from ..reading.primitives import KEEP_ZEROS
from ..static import merge
from .fingerprint import bodies, fingerprint, is_free, is_free_operand

Numbers = Sequence[Array | None]
"""What stands for each number of a fingerprint, or `None` if it stays as it is."""


def _applied(equation: Any, given: list[Any], functions: list[Any]) -> Sequence[Array]:
    """An equation whose bodies are replaced by `functions` of their inputs."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return functions[0](*given)
    if name == "cond":
        return lax.switch(given[0], [partial(branch, *given[1:]) for branch in functions])
    if name == "while":
        (test, body), (for_test, for_body, start) = functions, while_operands(equation, given)
        return lax.while_loop(lambda x: test(*for_test, *x)[0], lambda x: body(*for_body, *x), start)
    if name == "scan":
        constants, start, entries = scan_operands(equation, given)

        def step(carry: list[Array], entry: list[Array]) -> tuple[list[Array], list[Array]]:
            found = functions[0](*constants, *carry, *entry)
            return found[: len(start)], found[len(start) :]

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        return jax.tree.leaves(lax.scan(step, start, entries, **options))
    return jax.checkpoint(functions[0], prevent_cse=bool(params["prevent_cse"]), policy=params["policy"])(
        *given
    )


def _bodies(equation: Any, numbers: Iterator[Array | None]) -> list[tuple[Any, Numbers]]:
    """Each body with its share of the numbers."""
    found = jax.tree.leaves([equation.params[name] for name in bodies(equation)])
    return [(body, list(islice(numbers, len(fingerprint(body).numbers)))) for body in found]


def _run(closed: Any, numbers: Numbers, *inputs: Any) -> list[Array]:
    jaxpr, remaining = getattr(closed, "jaxpr", closed), iter(numbers)

    def number(value: Any, free: bool) -> Any:
        return value if not free or (given := next(remaining)) is None else given

    def rule(equation: Any, given: list[Any], _: Any) -> list[Array]:
        free = (
            isinstance(x, Literal) and is_free_operand(equation, i) for i, x in enumerate(equation.invars)
        )
        given, parts = list(map(number, given, free)), _bodies(equation, remaining)
        if all(x is None for _, own in parts for x in own):
            return run_on(equation, given, jaxpr.debug_info)
        with equation.ctx.manager:
            return list(_applied(equation, given, [partial(_run, *part) for part in parts]))

    constants = zip(getattr(closed, "consts", ()), [*jaxpr.constvars, *jaxpr.invars], strict=False)
    start = [*(number(x, is_free(x, v.aval)) for x, v in constants), *inputs]
    found = interpret(jaxpr, start, lambda x: x, rule, opens=False)
    free = (isinstance(x, Literal) and is_free(x.val, x.aval) for x in jaxpr.outvars)
    return list(map(number, found, free))


def with_numbers_as_inputs(jaxpr: Any, chosen: Sequence[bool]) -> Any:
    """A closed jaxpr that first takes the `chosen` numbers of the fingerprint, then the same inputs."""
    numbers = [x for x, flag in zip(fingerprint(jaxpr).numbers, chosen, strict=True) if flag]

    def function(given: list[Array], *inputs: Any) -> list[Array]:
        return _run(jaxpr, merge([None] * len(chosen), chosen, given), *inputs)

    return jax.make_jaxpr(function)(numbers, *(v.aval for v in jaxpr.invars))


def shaping_numbers(jaxpr: Any, known: Sequence[bool], strict: bool) -> set[int]:
    """Which numbers of the fingerprint could make a zero of the Jacobian without being zero themselves.

    An example is `k` in `(jnp.ones(2) - k) * y`. `known` marks the inputs that are compiled in. Unless
    `strict`, only the zeros of arrays count, and not those inside loops and branches.
    """
    count, found = len(fingerprint(jaxpr).numbers), set[int]()
    closed = with_numbers_as_inputs(jaxpr, [True] * count)

    def rule(equation: Any, given: list[frozenset[int] | None], _: Any) -> list[frozenset[int] | None]:
        """A value is the numbers that it is made of, or `None` if it is not known while compiling."""
        numbers, is_known = frozenset[int]().union(*filter(None, given)), None not in given
        if is_known and equation.primitive.name not in KEEP_ZEROS:
            if strict or any(getattr(v.aval, "shape", ()) for v in equation.outvars):
                found.update(numbers)
        elif strict and any(True for _ in jaxprs_in_params(equation.params)):
            found.update(numbers)
        return [numbers if is_known else None] * len(equation.outvars)

    inputs = [
        *(frozenset[int]() for _ in closed.consts),
        *(frozenset([i]) for i in range(count)),
        *(frozenset[int]() if flag else None for flag in known),
    ]
    inputs += [None] * (len(jaxpr.invars) - len(known))
    interpret(with_constants_as_inputs(closed.jaxpr), inputs, lambda _: frozenset(), rule)
    return found

"""Which values of a jaxpr differ between the members of a batch."""

from collections.abc import Sequence
from typing import Any

from ..reading.interpreter import interpret
from ..reading.jaxprs import scan_operands, while_operands


def mapped_results(
    body: Any, constants: Sequence[bool], carry: Sequence[bool], entries: Sequence[bool] = ()
) -> list[bool]:
    """The flags of a loop body's outputs, carry first, once repeating it maps nothing more."""
    while True:
        found = mapped_outputs(body, [*constants, *carry, *entries])
        wider = [a or b for a, b in zip(carry, found, strict=False)]
        if wider == list(carry):
            return wider + found[len(carry) :]
        carry = wider


def mapped_carry(equation: Any, given: list[bool]) -> list[bool] | None:
    """The flags of a `while`'s carry, or `None` if its test is mapped itself."""
    for_test, for_body, start = while_operands(equation, given)
    carry = mapped_results(equation.params["body_jaxpr"].jaxpr, for_body, start)
    return None if mapped_outputs(equation.params["cond_jaxpr"].jaxpr, [*for_test, *carry])[0] else carry


def mapped_branches(equation: Any, given: list[bool]) -> list[bool] | None:
    """The flags of a `cond`'s outputs, or `None` if its index is mapped."""
    if given[0]:
        return None
    each = (mapped_outputs(branch.jaxpr, given[1:]) for branch in equation.params["branches"])
    return list(map(any, zip(*each, strict=True)))


def _rule(equation: Any, given: list[bool], _: Any) -> list[bool]:
    name, count, found = equation.primitive.name, len(equation.outvars), None
    if name == "batch_max" or not any(given):
        found = [False] * count
    elif name == "optimization_barrier":
        found = given
    elif name == "while":
        found = mapped_carry(equation, given)
    elif name == "cond":
        found = mapped_branches(equation, given)
    elif name == "scan":
        found = mapped_results(equation.params["jaxpr"].jaxpr, *scan_operands(equation, given))
    return [True] * count if found is None else found


def mapped_outputs(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may differ between members, if these inputs do."""
    return interpret(jaxpr, [*[False] * len(jaxpr.constvars), *inputs], lambda _: False, _rule)

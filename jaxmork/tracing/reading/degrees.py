"""Whether a jaxpr is affine in some of its inputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from .interpreter import interpret
from .moves import MOVES, applies_function

CONSTANT, AFFINE, OTHER = 0, 1, 2

SUMS = MOVES | frozenset(
    """add add_any complex conj convert_element_type copy cumsum fft imag neg optimization_barrier pvary real
    reduce_sum reshard scatter-add scatter-sub select_n sharding_constraint sub""".split()  # noqa: SIM905
)
PRODUCTS = ("bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated", "dot_general", "mul")


def _degree(equation: Any, degrees: list[int]) -> int:
    name = equation.primitive.name
    if not any(degrees):
        return CONSTANT
    if not all(jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.inexact) for v in equation.outvars):
        return OTHER
    if name in PRODUCTS:
        return min(sum(degrees), OTHER)
    linear = (name in SUMS and not applies_function(equation)) or (name == "div" and not degrees[1])
    return max(degrees) if linear else OTHER


def is_affine(jaxpr: Any, chosen: Sequence[bool]) -> bool:
    """Whether every output is provably affine in the `chosen` inputs."""
    degrees = interpret(
        jaxpr,
        [AFFINE if flag else CONSTANT for flag in chosen],
        lambda _: CONSTANT,
        lambda equation, inputs, _: [_degree(equation, inputs)] * len(equation.outvars),
    )
    return max(degrees) <= AFFINE

"""Primitives that return their first operand, and matter only for how JAX transforms or compiles them."""

from collections.abc import Callable

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def marker(name: str, lowered: Callable[[Array], Array] | None = None) -> Primitive:
    """A marker with no rules for transformations. It computes `lowered`, if that is given."""
    primitive = Primitive(name)
    primitive.def_impl(lowered or (lambda x, *_, **params: x))
    primitive.def_abstract_eval(lambda x, *_, **params: x)
    rule = mlir.lower_fun(lowered, multiple_results=False) if lowered else lambda _, x, *others, **params: [x]
    mlir.register_lowering(primitive, rule)
    return primitive


def linear_marker(name: str, lowered: Callable[[Array], Array] | None = None) -> Primitive:
    """An elementwise marker that JAX takes for linear, so that it marks each tangent and cotangent too."""
    primitive = marker(name, lowered)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    return primitive

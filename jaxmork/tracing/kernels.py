"""Functions of vectors that JAX sees as one primitive, with one form for a CPU and one for other devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .sharding import vary, varying_axes

Kernel = Callable[..., Array]


def batch_last_kernel(
    name: str, on_cpu: Kernel, elsewhere: Kernel, length: Callable[..., int], linear: bool = False
) -> Kernel:
    """The result is like the last operand, with the `length` that the keyword arguments give.

    Each `vmap` adds a last axis, which has the size 1 in an earlier operand that it does not map. A `linear`
    kernel is so in its last operand, and takes the argument `transposed`. No other operand has a derivative.
    """
    primitive = Primitive(name)

    def result(*operands: Any, **params: Any) -> Any:
        return operands[-1].update(shape=(length(**params), *operands[-1].shape[1:]), weak_type=False)

    def batched(axis: Any, operands: list[Array], dims: list[int | None], **params: Any) -> tuple[Array, Any]:
        if all(dim is None for dim in dims):
            return primitive.bind(*operands, **params), None
        last = batching.bdim_at_front(operands[-1], dims[-1], axis.size, axis.explicit_mesh_axis)
        pairs = zip([*operands[:-1], last], [*dims[:-1], 0], strict=True)
        moved = [x[..., None] if dim is None else jnp.moveaxis(x, dim, -1) for x, dim in pairs]
        return primitive.bind(*moved, **params), last.ndim - 1

    def pushed(operands: list[Array], tangents: list[Array], **params: Any) -> tuple[Array, Array]:
        tangent = ad.instantiate_zeros(tangents[-1])
        return primitive.bind(*operands, **params), primitive.bind(*operands[:-1], tangent, **params)

    def pulled(bar: Any, *operands: Any, transposed: bool, **params: Any) -> list[Any]:
        found = primitive.bind(*operands[:-1], ad.instantiate_zeros(bar), transposed=not transposed, **params)
        return [*[None] * (len(operands) - 1), found]

    primitive.def_impl(lambda *xs, **params: _compiled(primitive, tuple(params.items()), *xs))
    primitive.def_abstract_eval(result)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = batched
    if linear:
        ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = pushed, pulled
    return lambda *xs, **params: primitive.bind(*vary(xs, varying_axes(xs)), **params)


def _compiled(primitive: Primitive, params: tuple[tuple[str, Any], ...], *operands: Array) -> Array:
    with jax.disable_jit(False):
        return _jitted(primitive, params, *operands)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(primitive: Primitive, params: tuple[tuple[str, Any], ...], *operands: Array) -> Array:
    return primitive.bind(*operands, **dict(params))

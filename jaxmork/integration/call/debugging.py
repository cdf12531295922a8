"""Under `jax.debug_nans`, find the call of `f` that made a solve fail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...tracing.arrays import is_finite
from ...tracing.control_flow import if_any
from ..status import Status

UNDEFINED = (Status.NON_FINITE, Status.STAGES_DIVERGED)
"""The failures that a NaN from `f` can cause."""


def raise_from_inside(
    f: Callable[..., PyTree], args: PyTree, solve: Callable[[Callable[..., PyTree]], Any]
) -> None:
    """Solve again, and repeat the last undefined call outside `jit`, where JAX raises at the very operation.

    Earlier ones belong to rejected steps, and did no harm.
    """
    calls: list[tuple[PyTree, ...]] = []

    def note(undefined: Any, *point: PyTree) -> None:
        if undefined:
            calls[:] = [point]

    def watched(*inputs: PyTree) -> PyTree:
        slope, point = f(*inputs), inputs[:-1]
        undefined = is_finite(point) & ~is_finite(slope)
        if_any(undefined, lambda: jax.debug.callback(note, undefined, *point), lambda: None)
        return slope

    jax.block_until_ready(solve(watched))
    jax.effects_barrier()
    for point in jax.tree.map(jnp.asarray, calls):
        f(*point, args)

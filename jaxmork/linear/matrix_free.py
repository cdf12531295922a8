"""Systems that are known only by their products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .dense import magnitude


def lineax_solver(
    linear_solver: Any, operator: Callable[[Array], Array], like: Array
) -> Callable[[Array], Array]:
    """The inverse of `operator` by a Lineax solver, which sees only its products. NaN if it fails."""
    import lineax as lx  # Slow to import, and only needed by those who already have.

    system = lx.FunctionLinearOperator(operator, jax.ShapeDtypeStruct(like.shape, like.dtype))
    state = linear_solver.init(system, {})

    def solve(vector: Array) -> Array:
        # Scaling makes the solver's absolute tolerance relative: Newton's right-hand sides tend to zero.
        scale = jax.lax.stop_gradient(jnp.max(magnitude(vector)))
        scale = jnp.where(scale > 0, scale, 1).astype(vector.dtype)
        solution = lx.linear_solve(system, vector / scale, linear_solver, state=state, throw=False)
        return jnp.where(solution.result == lx.RESULTS.successful, solution.value * scale, jnp.nan)

    return solve

"""The true error of `solve` on a batch of problems, as an objective."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..integration.call.solve import solve
from ..tableau.method import Method, positive_int
from .objectives import Norm


def _in_float64(tree: PyTree) -> PyTree:
    def widen(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, dtype=complex if np.iscomplexobj(leaf) else float)

    return jax.tree.map(lambda leaf: widen(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


class GlobalError(Norm):
    """The root mean square error of the final state of `solve`, over a batch of problems.

    The mean is over the problems and over every entry of the state, derivatives included.

    Args:
        f: As for `solve`.
        t_span: As for `solve`; the same for every problem.
        y0: The initial states.
        args: The parameters.
        steps: The number of equal steps that the method takes.
        in_axes: The batch axes of `y0` and of `args`, as for `jax.vmap`. `None` marks what all the problems
            share. Leaves that are not arrays are always shared.
        reference: The true final states, batched along the first axis. By default they are computed once,
            with `solve` at a tolerance of 1e-13.
    """

    def __init__(
        self,
        f: Callable[..., PyTree],
        t_span: tuple[float, float],
        y0: PyTree,
        args: PyTree = None,
        *,
        steps: int,
        in_axes: tuple[Any, Any] = (0, 0),
        reference: PyTree = None,
    ) -> None:
        steps, problems = positive_int(steps, "steps"), _in_float64((y0, args))
        axes = tuple(eqx.if_array(axis) if isinstance(axis, int) else axis for axis in in_axes)

        def ends(**options: Any) -> PyTree:
            def end(y0: PyTree, args: PyTree) -> PyTree:
                return solve(f, t_span, y0, args, throw=False, **options).y

            return eqx.filter_vmap(end, in_axes=axes)(*problems)

        if reference is None:
            with jax.enable_x64(True):
                reference = _in_float64(ends(rtol=1e-13, atol=1e-13))
        exact = [np.asarray(leaf) for leaf in jax.tree.leaves(reference)]
        if not all(np.isfinite(leaf).all() for leaf in exact):
            raise ValueError(
                "The reference is not finite for every problem. Solve each with jm.solve to see why, or pass "
                "the true final states as reference=."
            )

        def vector(method: Method) -> Array:
            found = jax.tree.leaves(ends(method=method, steps=steps))
            if (shapes := [leaf.shape for leaf in found]) != [leaf.shape for leaf in exact]:
                raise ValueError(
                    f"reference must be a batch of final states, with leaves of shapes {shapes}."
                )
            error = jnp.concatenate([(a - b).ravel() for a, b in zip(found, exact, strict=True)])
            parts = jnp.concatenate([error.real, error.imag]) if jnp.iscomplexobj(error) else error
            return parts / error.size**0.5

        super().__init__(vector)

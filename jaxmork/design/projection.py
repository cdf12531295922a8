"""Damped least squares: onto the set where the order conditions hold, and along it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float

Vector = Float[Array, " unknowns"]
Residuals = Callable[[Vector], Float[Array, " conditions"]]

POLISHED = 4e-15
TRIALS = 5


class Fit(NamedTuple):
    """The state of a Levenberg-Marquardt iteration."""

    x: Vector
    residuals: Float[Array, " conditions"]
    damping: Float[Array, ""]


def largest(residuals: Float[Array, "... conditions"]) -> Float[Array, "..."]:
    """The largest residual in size; `inf` if any is NaN."""
    return jnp.where(jnp.isnan(residuals), jnp.inf, jnp.abs(residuals)).max(axis=-1, initial=0.0)


def _triangle(matrix: Float[Array, "conditions columns"], damping: Array, unknowns: int) -> Array:
    # QR, not the normal equations: order conditions are as ill-conditioned as a Vandermonde matrix.
    ridge = damping * jnp.eye(unknowns, matrix.shape[1], dtype=matrix.dtype)
    return jnp.linalg.qr(jnp.concatenate([matrix, ridge]), mode="r")[:unknowns]


def improve(function: Residuals, x: Vector, damping: Array) -> Fit:
    """One Levenberg-Marquardt step, kept only if it lowers the sum of squares.

    The solutions lie along narrow curved valleys, which a straight step leaves. So the step is corrected a
    few times, with the same factorisation, towards the residuals that the linear model promised.
    """
    jacobian, residuals = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    factor = _triangle(jnp.column_stack([jacobian, residuals]), damping, x.size)
    upper = factor[:, :-1]
    step = -solve_triangular(upper, factor[:, -1])
    promised = residuals + jacobian @ step

    def correct(_: Array, carry: tuple[Vector, Fit]) -> tuple[Vector, Fit]:
        trial, best = carry
        new = function(trial)
        better = jnp.sum(new**2) < jnp.sum(best.residuals**2)
        best = jax.tree.map(partial(jnp.where, better), Fit(trial, new, 0.5 * damping), best)
        return trial - cho_solve((upper, False), (new - promised) @ jacobian), best

    _, best = jax.lax.fori_loop(0, TRIALS, correct, (x + step, Fit(x, residuals, 2.5 * damping)))
    return best._replace(damping=jnp.clip(best.damping, jnp.finfo(x.dtype).eps ** 0.75, 1e6))


def project(function: Residuals, x: Vector, *, tolerance: float, damping: ArrayLike, steps: ArrayLike) -> Fit:
    """Move `x` a short way, to where no residual exceeds `tolerance`, in at most `steps` steps."""

    def unfinished(carry: tuple[int, Fit]) -> Array:
        return jnp.less(carry[0], steps) & (largest(carry[1].residuals) > tolerance)

    def advance(carry: tuple[int, Fit]) -> tuple[int, Fit]:
        return carry[0] + 1, improve(function, carry[1].x, carry[1].damping)

    # The first step finds the residuals: evaluating them here would compile them once more.
    unknown = jnp.full_like(jax.eval_shape(function, x), jnp.inf)
    return jax.lax.while_loop(unfinished, advance, (0, Fit(x, unknown, jnp.asarray(damping, x.dtype))))[1]


def tangent_projector(function: Residuals, x: Vector) -> Float[Array, "unknowns unknowns"]:
    """The orthogonal projection on the directions that leave the residuals unchanged, to first order."""
    # Conditions are often redundant, so singular values under this count as zero.
    cutoff = jnp.asarray(10 * jnp.finfo(x.dtype).eps ** 0.5, x.dtype)
    upper = _triangle(jax.jacfwd(function)(x), cutoff, x.size)
    root = solve_triangular(upper, cutoff * jnp.eye(x.size, dtype=x.dtype))
    return root @ root.T

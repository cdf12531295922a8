"""One step on a linear problem: the resolvent, the stability matrix and its spectral radius (IV.2)."""

from math import factorial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..tableau.arrays import is_traced, namespace
from ..tableau.digraph import Block, levels
from ..tableau.formulas import extension
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from .arguments import contract, precision, tableau

Form = Literal["roots", "coefficients"]


class LinearStep(NamedTuple):
    """What a linear problem sees of a method."""

    main: Any
    secondary: Any
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, method: Method) -> "LinearStep":
        groups = levels(np.asarray(method.pattern[:, :-1].any(axis=0)))
        return cls(*tableau(method)[1:], tuple(block for group in groups for block in group))


def shortest(method: AnyMethod, n: int, tol: float | None = None) -> Method:
    """The method at length `n`, or at length 1 if it is the extension of that classical method."""
    if isinstance(method, Method) and method.length == 1:
        return method
    fitted = at_length(method, n)
    if is_traced(fitted):
        return fitted
    _, main, secondary = tableau(fitted)
    first = main[:1], secondary[:1, :1]
    sizes = extension(np.abs(first[0]), np.abs(first[1]), n)
    pairs = zip((main, secondary), extension(*first, n), sizes, strict=True)
    tol = tol or 64 * precision(method)
    extended = all((np.abs(a - b) <= tol * size).all() for a, b, size in pairs)
    return fitted.truncate(1) if extended else fitted


def as_points(z: ArrayLike) -> Any:
    """`z` as an inexact array whose last axis is the ranks: in NumPy and double precision, unless traced."""
    points = namespace(z).asarray(z)
    if not jnp.issubdtype(points.dtype, jnp.number):
        raise TypeError(f"z must hold real or complex numbers, but it is {z!r}.")
    if points.ndim == 0 or points.shape[-1] == 0:
        raise ValueError(
            f"z must hold one number for each rank along its last axis, but its shape is {points.shape}. "
            "For a first-order problem pass [z]."
        )
    if is_traced(points):
        return points * 1.0
    if not np.isfinite(points).all():
        raise ValueError("z must be finite, but it holds NaN or infinity.")
    return points.astype(np.result_type(points, np.float64))


def checked_form(form: Form) -> Form:
    if form not in ("roots", "coefficients"):
        raise ValueError(f'form must be "roots" or "coefficients", but it is {form!r}.')
    return form


def coefficients_of(z: Any, form: Form = "roots") -> Any:
    """The coefficients `h^N α_N` of the problem whose characteristic roots are `−z / h` (Vieta)."""
    if checked_form(form) == "coefficients":
        return z
    xp = namespace(z)
    symmetric, zero = xp.ones_like(z[..., :1]), xp.zeros_like(z[..., :1])
    for k in range(z.shape[-1]):
        shifted = xp.concatenate([zero, z[..., k : k + 1] * symmetric], axis=-1)
        symmetric = xp.concatenate([symmetric, zero], axis=-1) + shifted
    return -symmetric[..., 1:]


def _plus(constant: Any, batch: Any) -> Any:
    return namespace(constant, batch).broadcast_to(constant, batch.shape) + batch


def _integrals(step: LinearStep) -> Any:
    return step.main / np.array([float(factorial(k + 1)) for k in range(len(step.main))])[:, None, None]


def _resolvent(step: LinearStep, alpha: Any) -> Any:
    stages = _integrals(step)[:, :-1]
    return _plus(np.eye(stages.shape[1]), -contract("...n,nji->...ji", alpha, stages))


def _solve_block(matrix: Any, right: Any) -> Any:
    if matrix.shape[-1] == 1:
        return right / matrix
    if is_traced((matrix, right)):
        return jnp.linalg.solve(matrix, right)
    # NumPy would raise for the whole batch at one pole.
    singular = (np.linalg.slogdet(matrix).sign == 0)[..., None, None]
    return np.where(
        singular, np.nan, np.linalg.solve(np.where(singular, np.eye(matrix.shape[-1]), matrix), right)
    )


def _increment(step: LinearStep, alpha: Any) -> Any:
    """`R − I`. Blocks are solved in order (IV.2.23): pivoting across them loses digits when `z` is large."""
    xp, n = namespace(step.main, alpha), alpha.shape[-1]
    order = np.concatenate(step.blocks)
    q = _resolvent(step, alpha)[..., order, :][..., order]
    right = contract("...n,nkj->...jk", alpha, step.secondary[:, :, order])
    evaluations, start = right[..., :0, :], 0
    for block in step.blocks:
        own = slice(start, start + len(block))
        known = right[..., own, :] - contract("...ji,...ik->...jk", q[..., own, :start], evaluations)
        evaluations = xp.concatenate([evaluations, _solve_block(q[..., own, own], known)], axis=-2)
        start = own.stop
    change = contract("nj,...jk->...nk", _integrals(step)[:, -1, order], evaluations)
    return _plus(step.secondary[:, :, -1] - np.eye(n), change)


def shifted_eigenvalues(step: LinearStep, z: Any, form: Form = "roots") -> Any:
    """The eigenvalues of `R − I`, NaN at a pole. For a classical method `z` may have any length."""
    n = len(step.main)
    with np.errstate(all="ignore"):
        if n == 1:
            return _increment(step, coefficients_of(z[..., None], form))[..., 0, 0]
        alpha = coefficients_of(z, form)
        xp, ranks = namespace(step.main, alpha), np.arange(n)
        # Near z = 0, R is close to a Jordan block, whose eigenvalues move by ε^(1/n) of its size. Without
        # the identity, and in units of the largest root, that size is |z| instead of 1.
        sizes = xp.abs(jax.lax.stop_gradient(alpha) if is_traced(alpha) else alpha)
        unit = (sizes ** xp.broadcast_to(1 / (ranks + 1), sizes.shape)).max(axis=-1)[..., None, None]
        increment = _increment(step, alpha)
        below = xp.broadcast_to(ranks[:, None] - ranks, increment.shape)
        half = xp.where(unit > 0, unit, 1.0) ** (below / 2)  # Applied twice, so it cannot overflow alone.
        balanced = increment * half * half
        finite = xp.isfinite(balanced).all(axis=-1).all(axis=-1)[..., None]
        return xp.where(finite, xp.linalg.eigvals(xp.where(finite[..., None], balanced, 0.0)), np.nan)


def resolvent(method: AnyMethod, z: ArrayLike, *, form: Form = "roots") -> Inexact[Array, "*batch s s"]:
    """The resolvent `Q_n(z)` of IV.2.8. The arguments are those of `stability_matrix`."""
    z = as_points(z)
    return _resolvent(LinearStep.of(at_length(method, z.shape[-1])), coefficients_of(z, form))


def stability_matrix(
    method: AnyMethod, z: ArrayLike, *, form: Form = "roots"
) -> Inexact[Array, "*batch n n"]:
    """`R_n(z)` of IV.2.8: one step on a linear problem multiplies `(y^(n−1), y^(n−2)/h, …, y/h^(n−1))` by it.

    It is differentiable in the method and in `z`, and not finite at a pole.

    Args:
        method: Any method. It is truncated or extended to the length of `z`.
        z: Shape `(..., n)`, real or complex. Leading axes are a batch.
        form: With `"roots"`, `z` is `−h` times the characteristic roots, so decay is `Re z > 0`. With
            `"coefficients"`, `z[N - 1]` is `h^N α_N` for the problem `y^(n) = Σ α_N y^(n−N)` (IV.2.7).
    """
    z = as_points(z)
    step = LinearStep.of(at_length(method, z.shape[-1]))
    with np.errstate(all="ignore"):
        return _plus(np.eye(z.shape[-1]), _increment(step, coefficients_of(z, form)))


def spectral_radius(method: AnyMethod, z: ArrayLike, *, form: Form = "roots") -> Float[Array, "*batch"]:
    """The spectral radius of `stability_matrix(method, z)`; `inf` at a pole.

    It is far more accurate at repeated roots than the eigenvalues of that matrix are. It has first
    derivatives wherever the largest eigenvalue is simple.
    """
    z = as_points(z)
    fitted = (shortest if form == "roots" else at_length)(method, z.shape[-1])
    shifted = shifted_eigenvalues(LinearStep.of(fitted), z, form)
    xp = namespace(shifted)
    radius = xp.abs(1 + shifted).max(axis=-1)
    valid = xp.isfinite(z).all(axis=-1) & xp.stack([xp.isfinite(a).all() for a in tableau(fitted)]).all()
    return xp.where(xp.isnan(radius) & valid, np.inf, radius)[()]

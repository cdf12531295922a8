"""Newton's iteration on the levels, one after the other, and the derivatives of its result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linear.krylov import norm
from ...tracing.control_flow import select, while_any
from ..implicit.shifted import Vector, magnitudes
from .levels import Corrections, Levels, Table, columns_of
from .matrices import Square, jacobians

FROM_A_GUESS = 400
"""From above an exponential, as in a diode, each iteration comes down by only one of its lengths."""
FROM_A_STEP = 20


class Projection(NamedTuple):
    """The corrections that make a table consistent. All of it is held constant."""

    t: Float[Array, ""]
    table: Table
    u: Corrections
    square: Square
    converged: Bool[Array, ""]
    entry: Int[Array, ""]
    """If not, the equation that was furthest from it."""


class _Iterate(NamedTuple):
    u: Corrections
    level: Int[Array, ""]
    """The one being solved, or -1 when all are."""
    step: Vector
    """The last change of that level."""
    weight: Vector
    size: Float[Array, ""]
    """The norm of its equations before that change, with this `weight`. Infinite at first."""
    iterations: Int[Array, ""]
    entry: Int[Array, ""]


def square_at(levels: Levels, t: Float[Array, ""], table: Table) -> Square:
    matrices = jacobians(levels.storage, levels.structure, levels.field, t, columns_of(table, levels.like))
    return Square.of(levels.storage, levels.structure, matrices, levels.lag)


def _without_noise(levels: Levels, square: Square, table: Table, level: Array, residual: Vector) -> Vector:
    """Zero for the equations that hold as well as rounding lets them."""
    plain = True if levels.lag is not None else levels.structure.differentiations.astype(np.int32) == level
    terms = jnp.where(
        plain,
        magnitudes(levels.storage, square.matrices, table),
        levels.storage.apply(abs(square.matrix), abs(levels.unknowns(table)[level])),
    )
    return jnp.where(abs(residual) <= 2 * jnp.finfo(residual.dtype).eps * terms, 0, residual)


def project(
    levels: Levels, t: Float[Array, ""], table: Table, allowed: Table, rtol: Array, *, from_guess: bool
) -> Projection:
    """Correct a table until no entry changes by more than a share of what is `allowed`, plus `rtol`.

    From a guess the iteration is damped, and renews its matrix. The result of a step needs neither.
    """
    levels = levels._replace(field=lax.stop_gradient(levels.field))
    t, table, allowed, rtol = lax.stop_gradient((t, table, allowed, rtol))
    kept, bounds = None if from_guess else square_at(levels, t, table), levels.unknowns(allowed)
    bounds = jnp.where(bounds > 0, bounds, jnp.inf)
    limit = FROM_A_GUESS if from_guess else FROM_A_STEP

    def running(c: tuple[_Iterate, Square | None]) -> Bool[Array, ""]:
        return (c[0].level >= 0) & (c[0].iterations < limit)

    def body(carry: tuple[_Iterate, Square | None]) -> tuple[_Iterate, Square | None]:
        c, point = carry[0], levels.point(table, carry[0].u)
        square, level = kept or square_at(levels, t, point), jnp.maximum(c.level, 0)
        residual = levels.equations(t, table, c.u, square.matrix)[level]
        residual = _without_noise(levels, square, point, level, residual)
        step = -levels.storage.solve(square.factors, residual)
        ratios = abs(step) / (bounds[level] + rtol * abs(levels.unknowns(point)[level]))
        stalls = ~(norm(c.weight * residual) < c.size)
        done = (ratios <= jnp.where(stalls, 1, 0.01)).all()
        rows = levels.storage.apply(abs(square.matrix), jnp.ones_like(step))
        weight, entry = 1 / rows, jnp.argmax(abs(residual / rows)).astype(jnp.int32)
        new = c._replace(step=step, weight=weight, size=norm(weight * residual), entry=entry)
        undefined = ~jnp.isfinite(step).all()
        if from_guess:
            # Go back by half of the last change, if that made things worse.
            back = (stalls | undefined) & ~done & (c.size < jnp.inf)
            step = jnp.where(back, -c.step / 2, step)
            new, undefined = select(back, c._replace(step=c.step / 2), new), undefined & ~back
        here = (jnp.arange(levels.number, dtype=jnp.int32) == level) & ~undefined
        new = new._replace(
            u=jnp.where(here[:, None], c.u + step[None], c.u),
            level=c.level - done.astype(jnp.int32),
            size=jnp.where(done, jnp.inf, new.size),
            iterations=jnp.where(undefined, limit, c.iterations + 1),
        )
        return select(running(carry), (new, square if from_guess else None), carry)

    zero, none = jnp.zeros_like(table[0]), jnp.int32(0)
    start = _Iterate(
        jnp.zeros_like(bounds), none + levels.number - 1, zero, zero, t * 0 + jnp.inf, none, none
    )
    shapes = jax.eval_shape(partial(square_at, levels), t, table) if from_guess else None
    end, square = while_any(
        running, body, (start, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    )
    return Projection(t, table, end.u, kept or square, end.level < 0, end.entry)  # type: ignore[arg-type]


def _solve_levels(
    levels: Levels, square: Square, operator: Callable[[Corrections], Corrections], vector: Corrections
) -> Corrections:
    """The system is block triangular, so each sweep settles one more level. The last one refines."""
    inverse = jax.vmap(partial(levels.storage.solve, square.factors))

    def sweeps(inverse: Callable[[Array], Array], product: Callable[[Array], Array], b: Array) -> Array:
        def sweep(x: Array, _: None) -> tuple[Array, None]:
            return x + inverse(b - product(x)), None

        return lax.scan(sweep, jnp.zeros_like(b), length=levels.number + 1)[0]

    def transposed(b: Array) -> Array:
        return jax.linear_transpose(inverse, b)(b)[0]

    return lax.custom_linear_solve(operator, vector, partial(sweeps, inverse), partial(sweeps, transposed))


def corrections(levels: Levels, found: Projection, t: Float[Array, ""], table: Table) -> Corrections:
    """`found.u`, as a differentiable function of the time and the table that it was found for."""
    equations = partial(levels.equations, t, table)
    return lax.custom_root(equations, found.u, lambda _, u: u, partial(_solve_levels, levels, found.square))


def consistent_change(levels: Levels, found: Projection, dt: Float[Array, ""] | None, change: Table) -> Table:
    """What a small change of the table, and of the time, comes to once it is made consistent."""
    levels = levels._replace(field=lax.stop_gradient(levels.field))

    def equations(table: Table, u: Corrections, t: Array = found.t) -> Corrections:
        return levels.equations(t, table, u, found.square.matrix)

    def sweep(du: Corrections, _: None) -> tuple[Corrections, None]:
        pairs = [(found.table, change), (found.u, du), *([] if dt is None else [(found.t, dt)])]
        primals, tangents = zip(*pairs, strict=True)
        residual = jax.jvp(equations, primals, tangents)[1]
        return du - jax.vmap(partial(levels.storage.solve, found.square.factors))(residual), None

    return levels.corrected(change, lax.scan(sweep, jnp.zeros_like(found.u), length=levels.number)[0])

"""Newton's system for the stages of an implicit equation, and the derivatives of its solution.

Each equation has a scale of its own, which the user chose. So only corrections are measured, never residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linear.dense import finite_or_zero
from ...linear.krylov import conjugate_residual, norm
from ...problem.structure import Structure
from ...tracing.control_flow import select, while_any
from ...tracing.sharding import vary, varying_axes
from ..implicit.iteration import Unknowns
from ..implicit.shifted import Shifted, Vector
from ..implicit.simplified import FADED, PROBES
from ..implicit.splitting import Splitting
from ..implicit.tangents import refined_tangent
from ..stages import Root
from .levels import Table
from .matrices import signs_like

KINKS = 8
"""The most iterations across a kink. Each changes the branch of some stage."""


class ResidualSystem(NamedTuple):
    """The equation `residual(x) = 0`, which is held constant, and an approximate Jacobian for it."""

    residual: Callable[[Unknowns], Unknowns]
    splitting: Splitting
    systems: Shifted
    structure: Structure
    table: Table
    scale: Table
    """The state at the start, and its tolerance."""

    @property
    def alternates(self) -> bool:
        return self.structure.depth > 0

    def correction(self, residual: Unknowns) -> Unknowns:
        return self.splitting.solve(self.systems, residual)

    def least(self, goal: Float[Array, ""]) -> Vector:
        """The change of the unknowns that rounding causes, or a constraint that is met to its tolerance.

        An unknown of index `k` answers to the second as `h^(1−k)` does. So this scales the test by the index,
        and in the problem's own units.
        """
        errors = (8 * jnp.finfo(goal.dtype).eps / goal) * self.systems.bound(self.table)
        if self.structure.depth:
            errors = errors + jnp.where(
                self.structure.differentiations > 0, self.systems.bound(self.scale), 0
            )
        signs = signs_like(jnp.broadcast_to(errors, (2, len(errors))))
        return finite_or_zero(abs(jax.vmap(self.systems.solves[0])(signs * errors[None])).max(axis=0))

    def is_trustworthy(
        self, value: Unknowns, residual: Unknowns, weight: Vector, asked: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether the iteration shrinks an error in any direction: a matrix that is too stiff does not."""

        def running(c: tuple[Unknowns, Array]) -> Bool[Array, ""]:
            return asked & (abs(c[0]).max() > FADED) & (c[1] < PROBES)

        def body(c: tuple[Unknowns, Array]) -> tuple[Unknowns, Array]:
            change = finite_or_zero(jax.jvp(self.residual, (value,), (c[0] / weight[None],))[1])
            return select(running(c), (c[0] + self.correction(change) * weight[None], c[1] + 1), c)

        start = vary((signs_like(value), jnp.int32(0)), varying_axes(value))
        return abs(while_any(running, body, start)[0]).max() <= FADED


def across_kink(system: ResidualSystem, steady: Unknowns, weight: Vector, asked: Bool[Array, ""]) -> Root:
    """Newton's iteration with each stage's own Jacobian, for a step that is too short to need an estimate.

    Across a kink in a constraint no one matrix serves, however short the step. The result counts only if it
    is within tolerance of Euler's step, whose unknowns are `steady`. So it cannot leap to another branch.
    """

    def running(c: tuple[Unknowns, Array, Array]) -> Bool[Array, ""]:
        return asked & (c[1] > 0.01) & (c[2] < KINKS)

    def body(c: tuple[Unknowns, Array, Array]) -> tuple[Unknowns, Array, Array]:
        residual, jacobian = jax.linearize(system.residual, c[0])
        step = conjugate_residual(
            lambda x: -weight[None] * system.correction(finite_or_zero(jacobian(x / weight[None]))),
            lambda x: x,
            jnp.where(running(c), weight[None] * system.correction(residual), 0),
            lambda b, _, left: norm(left) <= jnp.finfo(b.dtype).eps ** 0.75 * norm(b),
        )
        size = jnp.where(c[2] == 0, 1, abs(step).max())
        return select(running(c), (c[0] + step / weight[None], size, c[2] + 1), c)

    value, size, iterations = while_any(running, body, (steady, jnp.ones_like(weight[0]), jnp.int32(0)))
    near = abs((value - steady) * weight[None]).max() <= 1
    return Root(value, asked & (size <= 0.01) & near, iterations * len(value), jnp.ones_like(size))


def differentiable(
    residual: Callable[[Unknowns], Unknowns],
    root: Unknowns,
    inverse: Callable[[Unknowns], Unknowns],
    sizes: Vector,
    accuracy: Float[Array, ""],
) -> Unknowns:
    """`root`, with its derivatives. `inverse` is about minus that of the residual's Jacobian."""

    def tangent(operator: Callable[[Unknowns], Unknowns], vector: Unknowns) -> Unknowns:
        return refined_tangent(
            lambda x: x, sizes, accuracy, lambda x: -inverse(operator(x)), -inverse(vector)
        )

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, found: found, tangent)
